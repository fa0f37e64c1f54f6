"""Every setting, with its type, range and default. docs/settings.md explains them."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from appliance.model import Direction
from appliance.settings.anomalies import ANOMALIES
from appliance.settings.content import Content
from appliance.settings.kinds import Amount, Fraction, Port, Range, Span
from appliance.settings.lookups import Dns, Subscriptions
from appliance.settings.multimodal import Multimodal
from appliance.settings.rules import Plugins, Rules
from appliance.settings.storage import Storage


@dataclass(frozen=True)
class Ports:
    direct: tuple[Port, ...] = (25,)
    submission: tuple[Port, ...] = (587,)
    implicit_tls: tuple[Port, ...] = (465,)

    @property
    def all(self) -> list[int]:
        return sorted({*self.direct, *self.submission, *self.implicit_tls})


@dataclass(frozen=True)
class Levels:
    """The score from which each action is taken."""

    warn: Amount = 5
    defer: Amount = 8
    reject: Amount = 15


@dataclass(frozen=True)
class Parameter:
    threshold: Amount
    weight: Amount


@dataclass(frozen=True)
class Parameters:
    sessions: Parameter
    servers: Parameter
    attempts: Parameter
    period: Parameter
    rate: Parameter
    failures: Parameter


def _parameters(*pairs: tuple[float, float]) -> Parameters:
    return Parameters(*(Parameter(*pair) for pair in pairs))


@dataclass(frozen=True)
class Wpf:
    window_seconds: Span = 3600
    direct: Parameters = field(
        default=_parameters((15, 1), (15, 6.5), (30, 0.5), (90, 0.5), (20, 0.5), (0.5, 1.5))
    )
    submission: Parameters = field(
        default=_parameters((150, 2), (50, 6.5), (150, 4), (10, 0.5), (20, 1.5), (0.5, 1.5))
    )
    mailserver: Parameters = field(
        default=_parameters((20000, 1), (2000, 2), (50000, 1), (0.01, 0.5), (5000, 1), (0.8, 3))
    )
    incoming: Parameters = field(
        default=_parameters((600, 1), (20, 4), (2000, 1), (1, 0.5), (300, 1), (0.8, 3))
    )


@dataclass(frozen=True)
class Damp:
    step: Fraction = 0.1
    onset: Fraction = 0.25
    cycle_seconds: Span = 1800
    reply_delay_seconds: Annotated[float, Range(0, 60)] = 5
    session_gap_seconds: Amount = 60


@dataclass(frozen=True)
class Limits:
    flows: Annotated[int, Range(16, 1 << 24)] = 65536
    senders: Annotated[int, Range(16, 1 << 24)] = 8192
    buffer_mb: Annotated[int, Range(1, 2047)] = 32
    store_mb: Annotated[int, Range(1, 1 << 20)] = 512


@dataclass(frozen=True)
class Bypass:
    queue: Annotated[int, Range(0, 65535)] = 1243
    firewall: Literal["auto", "nftables", "iptables"] = "auto"


@dataclass(frozen=True)
class Settings:
    ports: Ports = field(default=Ports())
    outgoing: Levels = field(default=Levels())
    incoming: Levels = field(default=Levels())
    ehf: dict[str, Amount] = field(
        default_factory=lambda: {code: weight for code, (weight, _) in ANOMALIES.items()}
    )
    wpf: Wpf = field(default=Wpf())
    damp: Damp = field(default=Damp())
    limits: Limits = field(default=Limits())
    bypass: Bypass = field(default=Bypass())
    content: Content = field(default=Content())
    rules: Rules = field(default=Rules())
    plugins: Plugins = field(default=Plugins())
    multimodal: Multimodal = field(default=Multimodal())
    dns: Dns = field(default=Dns())
    subscriptions: Subscriptions = field(default=Subscriptions())
    storage: Storage = field(default=Storage())

    def levels(self, direction: Direction) -> Levels:
        return self.outgoing if direction == "outgoing" else self.incoming
