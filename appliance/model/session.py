"""One connection."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple

Direction = Literal["outgoing", "incoming"]
Profile = Literal["direct", "submission", "mailserver", "incoming"]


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
