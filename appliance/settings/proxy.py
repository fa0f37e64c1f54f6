"""The proxies and the milter. docs/proxy.md explains each key."""

from dataclasses import dataclass
from ipaddress import ip_network
from typing import Annotated

from appliance.settings.kinds import Range

LOOPBACK = ("127.0.0.0/8", "::1/128")
PRIVATE = (
    "10.0.0.0/8",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "100.64.0.0/10",
    "fc00::/7",
    "fe80::/10",
)


def _check_networks(name: str, networks: tuple[str, ...]) -> None:
    for network in networks:
        try:
            ip_network(network, strict=False)
        except ValueError:
            raise ValueError(f"{name}: {network!r} is no network, such as 10.0.0.0/8") from None


@dataclass(frozen=True)
class Proxy:
    inside: tuple[str, ...] = LOOPBACK + PRIVATE
    certificate: str = ""
    private_key: str = ""
    ca_file: str = ""
    connections: Annotated[int, Range(1, 1 << 20)] = 1024
    connections_per_client: Annotated[int, Range(1, 1 << 20)] = 64
    message_mb: Annotated[int, Range(1, 2047)] = 64
    buffer_mb: Annotated[int, Range(1, 1 << 20)] = 256

    def __post_init__(self) -> None:
        _check_networks("inside", self.inside)
        if self.private_key and not self.certificate:
            raise ValueError("private_key needs certificate")
