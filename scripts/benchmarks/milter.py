"""Postfix's messages a second: alone, with igcs as its milter, and with rspamd."""

import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from email.message import EmailMessage
from importlib import import_module
from pathlib import Path
from pydoc_data.topics import topics
from statistics import median

from tabulate import tabulate

from appliance.demo.lab import Lab
from appliance.errors import IgcsError

ROUNDS, MESSAGES, CLIENTS = 5, 500, 8
ALONE, IGCS, RSPAMD = "Postfix alone", "with igcs", "with rspamd"
PORTS = {IGCS: 8891, RSPAMD: 11332}
# Neither filter has a network here, so rspamd must not wait for one.
ONLINE_MODULES = (
    "arc asn dkim dkim_signing dmarc fuzzy_check greylist hfilter mx_check rbl spf surbl"
)
RSPAMD_SETTINGS = {
    "worker-proxy.inc": 'count = 2; upstream "local" { self_scan = yes; }',
    "worker-normal.inc": "enabled = false;",
    "worker-controller.inc": "enabled = false;",
    "options.inc": 'dns { nameserver = ["127.0.0.1"]; }',
    "phishing.conf": "phishtank_enabled = false;",
    "logging.inc": 'level = "silent";',  # One line a message.
    **{f"{module}.conf": "enabled = false;" for module in ONLINE_MODULES.split()},
}


def _letter() -> bytes:
    """About 8 kB: English from Python's manual, as text and as HTML, with a few links."""
    words = [word for word in topics["execmodel"].split() if word.isalpha()][:600]
    links = [f"https://www.example.org/{word}" for word in random.Random(0).sample(words, 4)]
    lines = [" ".join(words[at : at + 10]) for at in range(0, len(words), 10)]
    message = EmailMessage()
    message["From"], message["To"] = "Ann <a@example.org>", "Bob <b@example.net>"
    message["Subject"], message["Message-ID"] = "Notes on names", "<1@example.org>"
    message["Date"] = time.strftime("%a, %d %b %Y %H:%M:%S +0000", time.gmtime())
    message.set_content("\n".join(lines + links))
    marked = [f"<p>{line}</p>" for line in lines] + [f'<a href="{to}">more</a>' for to in links]
    message.add_alternative("\n".join(["<html><body>", *marked, "</body></html>"]), "html")
    return message.as_bytes()


@contextmanager
def _listening(lab: Lab, port: int, words: list[str], output: Path) -> Iterator[int]:
    with output.open("w") as out:
        process = subprocess.Popen(lab.command("server", *words), stdout=out, stderr=out)
    try:
        while f":{port}" not in lab.run("server", "ss", "-Hltn"):
            if process.poll() is not None:
                raise IgcsError(f"{words[0]} did not start: {output.read_text()}")
            time.sleep(0.2)
        yield process.pid
    finally:
        process.terminate()
        process.wait()


def _rspamd_words(folder: Path) -> list[str]:
    (folder / "override.d").mkdir(parents=True)
    shutil.chown(folder, "nobody")
    for name, text in RSPAMD_SETTINGS.items():
        (folder / "override.d" / name).write_text(text + "\n")
    places = [f"--var={name}={folder}" for name in ("LOCAL_CONFDIR", "DBDIR", "RUNDIR", "LOGDIR")]
    return ["rspamd", "-f", "-u", "nobody", "-g", "nogroup", *places]


def _family(pid: int) -> list[int]:
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for task in tasks for child in task.read_text().split()]
    return [pid, *(member for child in children for member in _family(child))]


def _processor_seconds(pid: int) -> float:
    stats = (Path(f"/proc/{member}/stat").read_text() for member in _family(pid))
    return sum(int(n) for stat in stats for n in stat.rpartition(")")[2].split()[11:13]) / 100


def _wait_until_idle(pid: int) -> None:
    """rspamd compiles its patterns after it has begun to listen."""
    before = -1.0
    while (now := _processor_seconds(pid)) - before > 0.05:
        before = now
        time.sleep(3)


def _rate(lab: Lab, name: str, letter: Path) -> float:
    lines = f"smtpd_milters = inet:127.0.0.1:{PORTS[name]}" if name in PORTS else ""
    # The tests' private Postfix, which has no types.
    with import_module("tests.support.serving").TunedPostfix(lab, lines) as postfix:

        def send(count: int) -> float:
            words = f"smtp-source -s {CLIENTS} -m {count} -F {letter} -M pc.example.org"
            began = time.perf_counter()
            lab.run("server", *words.split(), "-fa@example.org", "-tb@example.net", "127.0.0.1")
            return count / (time.perf_counter() - began)

        send(MESSAGES // 10)
        postfix.stored(MESSAGES // 10)
        rate = send(MESSAGES)
        postfix.stored(MESSAGES + MESSAGES // 10)
        return rate


def milter() -> bool:
    for program in ("rspamd", "smtp-source"):
        if shutil.which(program) is None:
            raise IgcsError(f"the milter benchmark needs {program}")
    rates = defaultdict(list)
    with ExitStack() as stack:
        lab = stack.enter_context(Lab())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (letter := folder / "letter").write_bytes(_letter())
        igcs = [sys.executable, "-m", "appliance", f"--state={folder}/state", "--config=/dev/null"]
        igcs += ["milter", f"--listen=127.0.0.1:{PORTS[IGCS]}", "--json"]
        pids = {
            name: stack.enter_context(_listening(lab, PORTS[name], words, folder / f"{name}.out"))
            for name, words in ((IGCS, igcs), (RSPAMD, _rspamd_words(folder / "rspamd")))
        }
        _wait_until_idle(pids[RSPAMD])
        before = {name: _processor_seconds(pid) for name, pid in pids.items()}
        for name in (ALONE, IGCS, RSPAMD) * ROUNDS:
            rates[name].append(_rate(lab, name, letter))
        sent = ROUNDS * (MESSAGES + MESSAGES // 10)
        costs = {n: (_processor_seconds(pid) - before[n]) / sent * 1000 for n, pid in pids.items()}
        judged = (folder / f"{IGCS}.out").read_text().count('"event": "message"')
        scanned = (folder / "rspamd/rspamd.log").read_text().count("dns req: 0,")
        if (judged, scanned) != (sent, sent):
            raise IgcsError(f"of {sent} messages, igcs judged {judged} and rspamd {scanned}")
    alone, ours, theirs = (median(rates[name]) for name in (ALONE, IGCS, RSPAMD))
    rows = [(n, median(r), min(r), max(r), costs.get(n)) for n, r in rates.items()]
    headers = (f"{CLIENTS} clients", "messages/s", "least", "most", "filter's CPU ms a message")
    print(tabulate(rows, headers, floatfmt=("", ".0f", ".0f", ".0f", ".2f")))
    print(f"igcs: {ours / theirs:.2f}x rspamd, and {ours / alone:.0%} of Postfix alone")
    print("Target: at least 3x, or 85%\n", flush=True)
    return ours >= 3 * theirs or ours >= 0.85 * alone


BENCHMARKS = (milter,)
