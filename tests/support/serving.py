"""A running proxy or milter, and servers to put behind it."""

import asyncio
import os
import re
import signal
import smtplib
import socket
import subprocess
import threading
import uuid

from aiosmtpd.smtp import SMTP, AuthResult

from tests.support.network import Postfix, RunningGateway, eventually
from tests.support.wire import LETTER


class Serving(RunningGateway):
    """`inside` is a lab's host, as (lab, name)."""

    def __init__(self, igcs, *words, listen="127.0.0.1:0", inside=None, warning=""):
        self._warning = warning
        self._out = igcs.state.with_name(f"{uuid.uuid4().hex}.out")
        self._err = self._out.with_suffix(".err")
        words = igcs.words(*words, "--listen", listen, "--json")
        if inside:
            words = inside[0].command(inside[1], *words)
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(words, stdout=out, stderr=err)
        eventually(lambda: "ready" in self.log or self.process.poll() is not None, 60)
        assert self.process.poll() is None, self.log
        self.port = int(re.search(r" on \S+:(\d+)", self.log)[1])

    def kill(self):
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()

    def client(self, source="127.0.0.1"):
        return smtplib.SMTP("127.0.0.1", self.port, "pc.example.org", 60, (source, 0))


def smtp_proxy(igcs, port, *options, **more):
    return Serving(igcs, "proxy", "smtp", "--upstream", f"127.0.0.1:{port}", *options, **more)


def code_of(client, message=LETTER, to="b@example.net"):
    try:
        client.sendmail("a@example.org", to, message)
    except smtplib.SMTPRecipientsRefused as error:
        return next(iter(error.recipients.values()))[0]
    except smtplib.SMTPResponseException as error:
        return error.smtp_code
    return 250


def codes_after(client, data, count):
    client.send(data)
    return [client.getreply()[0] for _ in range(count)]


class Upstream:
    """aiosmtpd on loopback. It relays for anybody, as a server does for the proxy's address."""

    def __init__(self, implicit_tls=None, **options):
        self.envelopes, self.sessions = [], []
        self.answer = "250 Stored"
        self.may_answer = threading.Event()
        self.may_answer.set()
        self._loop = asyncio.new_event_loop()
        options = {"auth_require_tls": False, "data_size_limit": None, **options}

        class Server(SMTP):
            line_length_limit = 1 << 20

        def server():
            return Server(self, hostname="mx.example.net", authenticator=_check, **options)

        listener = socket.create_server(("127.0.0.1", 0))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = listener.getsockname()[1]
        starting = self._loop.create_server(server, sock=listener, ssl=implicit_tls)
        self._server = self._loop.run_until_complete(starting)
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._server.close)

    @property
    def messages(self):
        return [envelope.original_content for envelope in self.envelopes]

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address.startswith("nobody"):
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 Ok"

    async def handle_DATA(self, server, session, envelope):
        if not self.may_answer.is_set():
            await asyncio.to_thread(self.may_answer.wait, 30)
        if self.answer.startswith("250"):
            self.envelopes.append(envelope)
            self.sessions.append(session)
        return self.answer

    async def handle_PROXY(self, server, session, envelope, proxy_data):
        return True


def _check(server, session, envelope, mechanism, login):
    return AuthResult(success=login.password == b"opensesame", handled=False)


class TunedPostfix(Postfix):
    """With more lines in main.cf, which each of its programs reads as it starts."""

    def __init__(self, lab, lines):
        super().__init__(lab)
        with (path := self.root / "etc/main.cf").open("a") as main:
            main.write(f"{lines}\n")
        os.utime(path, (0, 0))


def make_certificate(folder, name):
    """Gives the paths of a self-signed certificate and of its key."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    words = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
    more = ["-addext", f"subjectAltName=DNS:{name}", "-keyout", key, "-out", certificate]
    subprocess.run([*words.split(), *more], check=True, capture_output=True)
    return certificate, key
