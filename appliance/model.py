"""The immutable values that pass between the paths, the gateway and the filters."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple

Action = Literal["accept", "warn", "defer", "quarantine", "reject"]
Direction = Literal["outgoing", "incoming"]
Profile = Literal["direct", "submission", "mailserver", "incoming"]


class Reason(NamedTuple):
    filter: str
    code: str
    weight: float
    detail: str


class Verdict(NamedTuple):
    action: Action
    score: float
    reasons: tuple[Reason, ...]

    @property
    def refuses(self) -> bool:
        return self.action not in ("accept", "warn")


class Session(NamedTuple):
    """What is known when a connection opens."""

    time: float
    protocol: str
    direction: Direction
    client: str
    client_port: int
    server: str
    server_port: int
    mac: str | None  # Of an inside client, or of the router in front of it.
    source: str  # Whose behaviour it counts as.


class Outcome(NamedTuple):
    """What is known when it ends."""

    time: float
    answered: bool = True
    tls: bool = False
    helo: str | None = None
    messages: int = 0
    attempts: int = 0
    refusals: int = 0
    deliveries: int = 0
    anomalies: Mapping[str, str] = MappingProxyType({})


class Message(NamedTuple):
    time: float
    sender: str | None  # None if the envelope was not seen.
    recipients: tuple[str, ...]
    subject: str | None
    author: str | None
    size: int
    sha256: str
    has_gtube: bool
    anomalies: Mapping[str, str]


class MessageEvent(NamedTuple):
    session: Session
    message: Message
    verdict: Verdict


class SessionEvent(NamedTuple):
    session: Session
    outcome: Outcome
    verdict: Verdict
    damp: float


Event = MessageEvent | SessionEvent
