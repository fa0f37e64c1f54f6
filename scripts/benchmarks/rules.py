"""10,000 keyword rules beside ten, on the same mail in the same run."""

import random
import re
import tarfile
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from tabulate import tabulate

from appliance.errors import IgcsError
from appliance.filters.rules.syntax import parse_rule
from appliance.gateway.messages import MessageJudge
from appliance.lscdb.rules import StoredRules
from appliance.lscdb.store import Store
from appliance.paths.mail import parse_message
from appliance.settings import Settings

CORPUS = Path(__file__).resolve().parents[3] / "shared/corpora/mail-train.tar.xz"
COUNTS = (0, 10, 10_000)
MESSAGES = 1000
ROUNDS = 9
TARGET = 1.25


def _mail() -> list[bytes]:
    if not CORPUS.exists():
        raise IgcsError(f"{CORPUS}: the benchmark needs this corpus")
    with tarfile.open(CORPUS) as archive:
        mail = [file.read() for member in archive if (file := archive.extractfile(member))]
    return random.Random(0).sample(mail, MESSAGES)


def _phrases(mail: list[bytes]) -> list[str]:
    """Pairs of the mail's own words, so that the search is led astray as often as can be."""
    text = " ".join(parse_message(raw, 0).body.text for raw in mail)
    words = sorted(set(re.findall(r"\b[a-z]{3,12}\b", text)))
    chance = random.Random(0)
    return [f"{word} {chance.choice(words)}" for word in chance.sample(words, COUNTS[-1])]


def _microseconds(judge: MessageJudge, mail: list[bytes]) -> float:
    began = time.process_time()
    for raw in mail:
        judge.judge(None, parse_message(raw, 0))
    return (time.process_time() - began) / len(mail) * 1e6


def _recompile(judge: MessageJudge, stored: StoredRules) -> None:
    """A thread stands in for the packet loop, and asks for the interpreter all the time."""
    stored.remove([1])
    housekeeper = threading.Thread(target=judge.keep_house)
    began, longest = time.perf_counter(), 0.0
    housekeeper.start()
    while housekeeper.is_alive():
        before = time.perf_counter()
        time.sleep(0)
        longest = max(longest, time.perf_counter() - before)
    print(
        f"A change among {COUNTS[-1]:,} rules compiled in {time.perf_counter() - began:.2f} s, "
        f"and held another thread up for at most {longest * 1e3:.0f} ms.\n"
    )


def rules() -> bool:
    mail = _mail()
    phrases = _phrases(mail)
    with ExitStack() as stack:
        folder, judges = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        for count in COUNTS:
            store = stack.enter_context(Store(folder / str(count)))
            stored = StoredRules(store)
            stored.add(parse_rule(["report", f"keyword={text}"], 0) for text in phrases[:count])
            judges.append(MessageJudge(Settings(), store))
        rounds = [[_microseconds(judge, mail) for judge in judges] for _ in range(ROUNDS)]
        costs: list[float] = [min(column) for column in zip(*rounds, strict=True)]
        rows = [(n, cost, cost / costs[1]) for n, cost in zip(COUNTS, costs, strict=True)]
        headings = ("Keyword rules", "CPU to read and judge a message, µs", "Ratio to ten")
        print(tabulate(rows, headings, floatfmt=("", ".0f", ".2f"), intfmt=","), end="\n\n")
        _recompile(judges[-1], stored)
    return costs[-1] <= TARGET * costs[1]


BENCHMARKS = (rules,)
