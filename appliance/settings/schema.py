"""Every setting, with its type, range and default. docs/settings.md explains them."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from appliance.model import Direction
from appliance.settings.alerts import Alerts
from appliance.settings.anomalies import ANOMALIES
from appliance.settings.content import Content
from appliance.settings.kinds import Amount, Fraction, Port, Range, Span
from appliance.settings.lookups import Dns, Subscriptions
from appliance.settings.multimodal import Multimodal
from appliance.settings.proxy import Proxy, Tagging
from appliance.settings.quarantine import Notices, Quarantine
from appliance.settings.rules import Plugins
from appliance.settings.storage import Storage
from appliance.settings.wpf import Wpf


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
    quarantine: Amount = 1e9  # Never.


@dataclass(frozen=True)
class Damp:
    step: Fraction = 0.1
    onset: Fraction = 0.25
    cycle_seconds: Span = 1800
    reply_delay_seconds: Annotated[float, Range(0, 60)] = 5
    session_gap_seconds: Amount = 60
    message_gap_seconds: Amount = 8
    window_bytes: Annotated[int, Range(0, 1 << 30)] = 2048


@dataclass(frozen=True)
class Greylist:
    enabled: bool = False
    delay_seconds: Span = 300
    retry_hours: Span = 48
    keep_days: Span = 35


@dataclass(frozen=True)
class Quota:
    """Zero is no limit."""

    messages: Amount = 0
    recipients: Amount = 0
    megabytes: Amount = 0


@dataclass(frozen=True)
class Volume:
    window_seconds: Span = 86400
    outgoing: Quota = field(default=Quota())
    incoming: Quota = field(default=Quota())


@dataclass(frozen=True)
class Devices:
    leases: tuple[str, ...] = ()
    ipv6_prefix: Annotated[int, Range(32, 128)] = 64
    keep_days: Span = 30


@dataclass(frozen=True)
class Evidence:
    kilobytes: Annotated[int, Range(0, 4096)] = 64
    payload: bool = False
    files: Annotated[int, Range(1, 10000)] = 64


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
    incoming: Levels = field(default=Levels(quarantine=8))
    ehf: dict[str, Amount] = field(
        default_factory=lambda: {code: weight for code, (weight, _) in ANOMALIES.items()}
    )
    wpf: Wpf = field(default=Wpf())
    damp: Damp = field(default=Damp())
    greylist: Greylist = field(default=Greylist())
    volume: Volume = field(default=Volume())
    devices: Devices = field(default=Devices())
    evidence: Evidence = field(default=Evidence())
    alerts: Alerts = field(default=Alerts())
    limits: Limits = field(default=Limits())
    bypass: Bypass = field(default=Bypass())
    content: Content = field(default=Content())
    plugins: Plugins = field(default=Plugins())
    multimodal: Multimodal = field(default=Multimodal())
    dns: Dns = field(default=Dns())
    subscriptions: Subscriptions = field(default=Subscriptions())
    storage: Storage = field(default=Storage())
    quarantine: Quarantine = field(default=Quarantine())
    notices: Notices = field(default=Notices())
    proxy: Proxy = field(default=Proxy())
    tagging: Tagging = field(default=Tagging())

    def levels(self, direction: Direction) -> Levels:
        return self.outgoing if direction == "outgoing" else self.incoming
