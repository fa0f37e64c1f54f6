"""A private Dovecot on loopback, the download proxies before it, and captures of either link."""

import imaplib
import itertools
import json
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.network import eventually, require

HOST = "127.0.0.1"
PASSWORD = "correct-horse-9731"
CONFIGURATION = """
base_dir = {root}/run
state_dir = {root}/state
log_path = {root}/log
protocols = imap pop3
listen = {listen}
disable_plaintext_auth = no
ssl_cert = <{root}/certificate.pem
ssl_key = <{root}/key.pem
auth_mechanisms = plain login cram-md5
auth_failure_delay = 0
mail_location = maildir:~/Maildir
mail_fsync = never
mailbox_idle_check_interval = 1s
passdb {{
  driver = static
  args = password={password} nodelay=y
}}
userdb {{
  driver = static
  args = uid=nobody gid=nogroup home={root}/mail/%u
}}
protocol imap {{
  mail_plugins = zlib imap_zlib
}}
service anvil {{
  unix_listener anvil-auth-penalty {{
    mode = 0
  }}
}}
service imap-login {{
  inet_listener imap {{
    port = {imap}
  }}
  inet_listener imaps {{
    port = {imaps}
  }}
}}
service pop3-login {{
  inet_listener pop3 {{
    port = {pop3}
  }}
  inet_listener pop3s {{
    port = {pop3s}
  }}
}}
"""


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Dovecot:
    def __init__(self, listen=HOST, **ports):
        """It lives in the caller's network namespace."""
        require("dovecot", "openssl")
        self.root = Path(tempfile.mkdtemp(prefix="igcs-dovecot-"))
        self.root.chmod(0o755)
        (self.root / "mail").mkdir()
        shutil.chown(self.root / "mail", "nobody")
        self.certificate, self.key = self.root / "certificate.pem", self.root / "key.pem"
        words = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mail"
        )
        words += f" -addext subjectAltName=IP:{HOST} -keyout key.pem -out certificate.pem"
        subprocess.run(words.split(), cwd=self.root, capture_output=True, check=True)
        free = {
            name: socket.create_server((HOST, 0)) for name in ("imap", "imaps", "pop3", "pop3s")
        }
        self.ports = {name: sock.getsockname()[1] for name, sock in free.items()} | ports
        text = CONFIGURATION.format(root=self.root, listen=listen, password=PASSWORD, **self.ports)
        (self.root / "dovecot.conf").write_text(text)
        for sock in free.values():
            sock.close()
        self._process = subprocess.Popen(["dovecot", "-F", "-c", self.root / "dovecot.conf"])
        self._users = itertools.count()
        eventually(lambda: _listens(self.ports["imap"]))

    def close(self):
        self._process.terminate()
        self._process.wait(30)
        shutil.rmtree(self.root, ignore_errors=True)

    def user_with(self, *messages):
        user = f"user{next(self._users)}@example.net"
        self.deliver(user, *messages)
        return user

    def deliver(self, user, *messages):
        with imaplib.IMAP4(HOST, self.ports["imap"], timeout=30) as client:
            client.login(user, PASSWORD)
            for message in messages:
                assert client.append("INBOX", None, None, message)[0] == "OK"


class RunningProxy:
    def __init__(self, igcs, protocol, upstream, *options):
        self._out, self._err = (igcs.state.with_suffix(f".{protocol}{end}") for end in "12")
        where = "--listen", f"{HOST}:0", "--upstream", f"{HOST}:{upstream}"
        words = igcs.words("proxy", protocol, *where, "--json", *options)
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(words, stdout=out, stderr=err)
        eventually(lambda: "ready" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.port = int(self.log.partition(f"{HOST}:")[2].partition(",")[0])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(20) == 0, self.log
        assert "error" not in self.log and "Traceback" not in self.log, self.log
        assert PASSWORD not in self.log + self._out.read_text()

    @property
    def log(self):
        return self._err.read_text()

    def events(self, kind):
        """For after it has ended."""
        events = map(json.loads, self._out.read_text().splitlines())
        return [event for event in events if event["event"] == kind]


@contextmanager
def capturing(path, *ports):
    require("tcpdump")
    with socket.socket(type=socket.SOCK_DGRAM) as marker, path.open("wb") as file:
        marker.bind((HOST, 0))
        wanted = [f"udp port {marker.getsockname()[1]}", *(f"tcp port {port}" for port in ports)]
        words = ["tcpdump", "-i", "lo", "-U", "--immediate-mode", "-B", "65536", "-w", "-"]
        with subprocess.Popen(
            [*words, " or ".join(wanted)], stdout=file, stderr=subprocess.PIPE
        ) as tcpdump:
            try:
                assert b"listening" in tcpdump.stderr.readline()
                yield
                marker.sendto(b"the capture ends here", marker.getsockname())
                eventually(lambda: b"the capture ends here" in path.read_bytes())
            finally:
                tcpdump.terminate()
