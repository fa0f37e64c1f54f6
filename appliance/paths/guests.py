"""Joins the packet engine to the readers of protocols other than SMTP, for captures."""

import re
from collections.abc import Callable

from appliance._native.flow import Endpoint, Flow
from appliance._native.tls import Tls
from appliance.filters.ehf import anomaly_reasons
from appliance.gateway.behaviour import Case
from appliance.gateway.core import Gateway
from appliance.gateway.verdicts import score_of
from appliance.model import Direction, Event, MessageEvent, Outcome, SessionEvent, Verdict
from appliance.paths.downloads import as_delivered, settled
from appliance.paths.mail import parse_message
from appliance.paths.sessions import Sessions
from appliance.protocols.reader import Download, Opening, Reader
from appliance.protocols.readers import READERS
from appliance.settings import Settings

MAX_OPENING = 512
MAX_OPENING_TURNS = 4
TLS_RECORD = re.compile(rb"[\x14-\x17](?:\x03|\Z)")
ALPN = re.compile(rb"\x00\x10\x00.\x00.(?:\x04(imap|pop3))", re.S)  # RFC 7301: the first name.
ACCEPTED = Verdict("accept", 0.0, ())


class Guests:
    """The engine calls it for each flow that is not known to be SMTP."""

    def __init__(
        self,
        gateway: Gateway,
        settings: Settings,
        sessions: Sessions,
        direction_of: Callable[[Endpoint, Endpoint], Direction | None],
        emit: Callable[[Event], None],
    ) -> None:
        self.gateway, self.settings, self.sessions = gateway, settings, sessions
        self.direction_of, self.emit = direction_of, emit
        self.room = settings.proxy.buffer_mb << 20
        self.by_tls_port = {port: reader for reader in READERS for port in reader.tls_ports}
        self.ports = frozenset(self.by_tls_port)
        self.client_start = b"|".join(reader.client_start for reader in READERS)
        self.server_start = b"|".join(reader.server_start for reader in READERS)

    def __call__(self, flow: Flow) -> "Guest":
        return Guest(self, flow)


class Guest:
    """One flow: its opening bytes until a reader claims it, and then that reader."""

    def __init__(self, guests: Guests, flow: Flow) -> None:
        self._guests = guests
        self._port = flow.server.port
        self._opening: list[tuple[bool, bytes]] = []
        self._reader: Reader | None = None
        self._tls: Tls | None = None
        self._held = self._messages = 0
        self._anomalies: dict[str, str] = {}
        self.has_claimed = False

    def feed(self, flow: Flow, from_client: bool, data: bytes, now: float) -> bool:
        """False gives the flow up."""
        if self._reader is None:
            return self._recognise(flow, from_client, data, now)
        if self._reader.is_encrypted:
            self._tls = self._tls or Tls()
            self._tls.feed(from_client, data)
            return True
        for download in self._reader.feed(from_client, data):
            self._judge(download, now)
        if self._reader.held != self._held:
            self._account(self._reader)
        return True

    def gap(self, from_client: bool, size: int) -> None:
        assert self._reader
        if self._tls:
            self._tls.feed(from_client, None)
        elif not self._reader.is_encrypted:
            self._reader.gap(from_client, size)
            if not from_client:
                self._anomalies["gap"] = ""

    def close(self, flow: Flow) -> None:
        assert self._reader
        self._guests.room += self._held
        outcome = Outcome(
            time=flow.last_seen,
            tls=self._reader.is_encrypted,
            messages=self._messages,
            anomalies=self._anomalies,
            sent=flow.sent,
            server_name=self._tls.server_name if self._tls else None,
            ja4=self._tls.ja4 if self._tls else None,
        )
        reasons = anomaly_reasons(self._anomalies, self._guests.settings.ehf)
        verdict = Verdict("accept", score_of(reasons), tuple(reasons))
        self._guests.emit(SessionEvent(self._case.session, outcome, verdict, 0.0))

    def _recognise(self, flow: Flow, from_client: bool, data: bytes, now: float) -> bool:
        turns = self._opening
        if turns and turns[-1][0] == from_client:
            data = turns.pop()[1] + data
        turns.append((from_client, data))
        if is_tls := len(turns) == 1 and TLS_RECORD.match(data) is not None:
            found = self._guests.by_tls_port.get(self._port) or _named_by_alpn(data)
        else:
            client, server = (b"".join(d for side, d in turns if side == s) for s in (True, False))
            opening = Opening(client, server, self._port, flow.saw_handshake and not turns[0][0])
            found = next((reader for reader in READERS if reader.recognises(opening)), None)
        if found is None:
            return not is_tls and len(turns) < MAX_OPENING_TURNS and len(data) < MAX_OPENING
        self._reader = found(from_start=flow.saw_handshake)
        self._reader.is_encrypted, self._opening = is_tls, []
        self._claim(flow, found.protocol, now)
        for turn in turns:
            self.feed(flow, *turn, now)
        return True

    def _claim(self, flow: Flow, protocol: str, now: float) -> None:
        sessions = self._guests.sessions
        side = self._guests.direction_of(flow.client, flow.server) or "incoming"
        session = sessions.session(flow, side, sessions.identify(flow, side, now))
        session = session._replace(protocol=protocol, direction="incoming")
        self._case = Case(session, "incoming", ACCEPTED)
        self.has_claimed = True

    def _judge(self, download: Download, now: float) -> None:
        gateway, message = self._guests.gateway, parse_message(download.raw, now)
        delivered = as_delivered(message, None)
        if awaited := gateway.ask_about_download(delivered):
            awaited.wait()
        verdict = settled(gateway.judge_download(self._case, delivered, awaited))
        self._messages += 1
        self._guests.emit(MessageEvent(self._case.session, message, verdict))

    def _account(self, reader: Reader) -> None:
        guests = self._guests
        guests.room += self._held
        if reader.held > min(guests.room, guests.settings.proxy.message_mb << 20):
            reader.gap(False, 0)
            self._anomalies["over_limit"] = "a download past proxy.message_mb or proxy.buffer_mb"
        self._held = reader.held
        guests.room -= self._held


def _named_by_alpn(hello: bytes) -> type[Reader] | None:
    found = ALPN.search(hello)
    return next((r for r in READERS if r.protocol.encode() == found[1]), None) if found else None
