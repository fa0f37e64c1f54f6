"""rbldnsd behind Unbound, on loopback. Unbound answers all else itself, and asks nobody."""

import base64
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import nullcontext
from pathlib import Path

import pytest

from tests.support.network import eventually

SOA = "$SOA 60 ns.example admin.example 1 60 60 60 60\n"
UNBOUND_CONF = """
server:
    interface: 127.0.0.1@{port}
    outgoing-interface: 127.0.0.1
    do-ip6: no
    username: ""
    chroot: ""
    directory: "{root}"
    pidfile: ""
    logfile: "{root}/log"
    log-queries: yes
    module-config: "iterator"
    do-not-query-localhost: no
    qname-minimisation: no
    cache-max-ttl: 0
    so-reuseport: no
    local-zone: "." static
    local-zone: "lists.example." transparent
    local-zone: "refused.example." refuse
    local-zone: "silent.example." deny
    {records}
stub-zone:
    name: "lists.example."
    stub-addr: 127.0.0.1@{list_port}
"""


def free_port():
    while True:
        with socket.socket(type=socket.SOCK_DGRAM) as udp, socket.socket() as tcp:
            tcp.bind(("127.0.0.1", 0))
            port = tcp.getsockname()[1]
            try:
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port


def txt(name, text):
    pieces = (f'"{text[start : start + 250]}"' for start in range(0, len(text), 250))
    return f"{name}. TXT {' '.join(pieces)}"


def new_key():
    """A private RSA key for DKIM, and the text of its record."""
    key = subprocess.check_output(["openssl", "genrsa", "2048"])
    words = "openssl", "rsa", "-pubout", "-outform", "DER"
    public = subprocess.check_output(words, input=key, stderr=subprocess.DEVNULL)
    return key, f"v=DKIM1; p={base64.b64encode(public).decode()}"


class NameServers:
    """`lists` maps NAME to the type and data of NAME.lists.example. In a lab, on its gateway."""

    def __init__(self, lists, records=(), lab=None):
        self._lists, self._records, self._lab = lists, records, lab
        self._processes = []

    def __enter__(self):
        for program in ("rbldnsd", "unbound"):
            if shutil.which(program) is None:
                pytest.skip(f"needs {program}; scripts/test installs it")
        self.root = Path(tempfile.mkdtemp(prefix="igcs-dns-"))
        self.root.chmod(0o755)
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()
        shutil.rmtree(self.root)

    @property
    def settings(self):
        return f'[dns]\nresolver = "127.0.0.1"\nport = {self.port}\n'

    def asked(self):
        """Every name that the resolver was asked for."""
        lines = (self.root / "log").read_text().splitlines()
        return [line.split()[-3].rstrip(".") for line in lines if line.endswith(" IN")]

    def change(self, name, data):
        path = self.root / name
        later = path.stat().st_mtime + 1  # rbldnsd compares whole seconds.
        path.write_text(SOA + data)
        os.utime(path, (later, later))
        self._processes[0].send_signal(1)

    def _start(self):
        list_port = self._free_port()
        for name, (_, data) in self._lists.items():
            (self.root / name).write_text(SOA + data)
            (self.root / name).chmod(0o644)
            os.utime(self.root / name, (1e9, 1e9))
        zones = [f"{name}.lists.example:{kind}:{name}" for name, (kind, _) in self._lists.items()]
        user = ["-u", "nobody"] if os.geteuid() == 0 else []
        self._run("rbldnsd", "-n", *user, "-w", self.root, "-b", f"127.0.0.1/{list_port}", *zones)
        eventually(lambda: "started" in (self.root / "rbldnsd.out").read_text())
        self.port = self._free_port()
        records = "\n".join(f"local-data: '{record}'" for record in self._records)
        (self.root / "log").touch()
        (self.root / "unbound.conf").write_text(
            UNBOUND_CONF.format(
                port=self.port, list_port=list_port, root=self.root, records=records
            )
        )
        self._run("unbound", "-d", "-c", self.root / "unbound.conf")
        eventually(lambda: "start of service" in (self.root / "log").read_text())

    def _free_port(self):
        with self._lab.inside("gateway") if self._lab else nullcontext():
            return free_port()

    def _run(self, *words):
        command = [str(word) for word in words]
        if self._lab:
            command = self._lab.command("gateway", *command)
        with (self.root / f"{words[0]}.out").open("w") as out:
            self._processes.append(subprocess.Popen(command, stdout=out, stderr=out))
