"""Joins the packet engine to the gateway: flows become sessions, verdicts become SMTP replies."""

import logging
from collections.abc import Callable
from functools import lru_cache

from appliance._native.engine import Engine
from appliance._native.envelope import Mail
from appliance._native.flow import Endpoint, Flow
from appliance.gateway import Case, Gateway
from appliance.lscdb.entries import address_text
from appliance.model import Direction, Event, MessageEvent, Outcome, Session, Verdict
from appliance.paths.mail import message_of
from appliance.settings import Settings

log = logging.getLogger(__name__)

# None is for a flow that is not the gateway's business.
DirectionOf = Callable[[Endpoint, Endpoint], Direction | None]

SESSION_REPLIES = {
    "defer": b"421 4.7.0 Too much mail from this device, try again later (igcs: %b)\r\n",
    "reject": b"554 5.7.1 Connection refused by the network's mail gateway (igcs: %b)\r\n",
}
MESSAGE_REPLIES = {
    "defer": b"451 4.7.1 Message deferred by the network's mail gateway (igcs: %b)\r\n",
    "reject": b"550 5.7.1 Message refused by the network's mail gateway (igcs: %b)\r\n",
}
MAX_LOGGED_FAILURES = 20


class Inspector:
    def __init__(
        self,
        gateway: Gateway,
        settings: Settings,
        direction_of: DirectionOf,
        emit: Callable[[Event], None],
    ) -> None:
        self._gateway = gateway
        self._settings = settings
        self._direction_of = direction_of
        self._emit = emit
        self._failures = 0

    def engine(self, *, enforcing: bool, replaying: bool, strict: bool = False) -> Engine:
        return Engine(
            self,
            ports=self._settings.ports.all,
            enforcing=enforcing,
            replaying=replaying,
            max_flows=self._settings.limits.flows,
            memory=self._settings.limits.buffer_mb << 20,
            strict=strict,
        )

    def session_opened(self, flow: Flow, now: float) -> bytes | None:
        direction = self._direction_of(flow.client, flow.server)
        if direction is None:
            flow.ignored = True
            return None
        session = _session(flow, direction)
        case = self._gateway.open_session(session, now, is_new=flow.saw_handshake)
        # With tens of thousands of flows open, keeping each one's Session would fill a router.
        flow.context = _shared((direction, case.profile, case.verdict))
        flow.reply_delay = self._gateway.reply_delay(case, now)
        if case.verdict.refuses and self._is_implicit_tls(session):
            return b""
        return _reply(SESSION_REPLIES, case.verdict)

    def would_refuse(self, flow: Flow, mail: Mail, now: float) -> bool:
        return self._gateway.preview_message(
            _case(flow), message_of(mail, flow.anomalies, now)
        ).refuses

    def message_ended(self, flow: Flow, mail: Mail, now: float) -> bytes | None:
        case = _case(flow)
        message = message_of(mail, flow.anomalies, now)
        verdict = self._gateway.judge_message(case, message)
        flow.reply_delay = self._gateway.reply_delay(case, now)
        self._emit(MessageEvent(case.session, message, verdict))
        return _reply(MESSAGE_REPLIES, verdict)

    def session_closed(self, flow: Flow, now: float) -> None:
        case = _case(flow)
        flow.context = None
        attempts, refusals, deliveries = flow.tally
        outcome = Outcome(
            time=flow.last_seen,
            answered=flow.answered,
            tls=flow.encrypted or (not flow.helo and self._is_implicit_tls(case.session)),
            helo=flow.helo,
            messages=flow.messages,
            attempts=attempts,
            refusals=refusals,
            deliveries=deliveries,
            anomalies=flow.anomalies,
        )
        self._emit(self._gateway.close_session(case, outcome, now))

    def failed(self, error: Exception) -> None:
        self._failures += 1
        if self._failures <= MAX_LOGGED_FAILURES:
            log.warning("a session passes uninspected after an error: %r", error)

    def _is_implicit_tls(self, session: Session) -> bool:
        return session.server_port in self._settings.ports.implicit_tls


@lru_cache(maxsize=64)
def _shared(value: object) -> object:
    """Equal values become one object."""
    return value


def _case(flow: Flow) -> Case:
    direction, profile, verdict = flow.context
    return Case(_session(flow, direction), profile, verdict)


def _session(flow: Flow, direction: Direction) -> Session:
    client, server = flow.client, flow.server
    address = source = address_text(client.address)
    if direction == "incoming" and len(client.address) == 16:
        source = address_text(client.address[:8] + bytes(8)) + "/64"
    return Session(
        time=flow.started,
        protocol="smtp",
        direction=direction,
        client=address,
        client_port=client.port,
        server=address_text(server.address),
        server_port=server.port,
        mac=client.mac.hex(":") if client.mac and direction == "outgoing" else None,
        source=source,
    )


def _reply(templates: dict[str, bytes], verdict: Verdict) -> bytes | None:
    if not verdict.refuses:
        return None
    weightiest = max(verdict.reasons, key=lambda reason: reason.weight)
    return templates[verdict.action] % weightiest.code.encode()
