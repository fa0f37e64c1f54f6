"""Whether an address can be the one that servers see this network's mail come from."""

import socket
from contextlib import suppress

from appliance.lscdb.entries import packed_address
from appliance.model import Session
from appliance.paths.networks import InsideNetworks


def may_be_public_address(address: str, session: Session) -> bool:
    """Behind another NAT, or on a bridge, only the servers know it. Nothing is sent."""
    own = _source_towards(session.server)
    if address == session.client or own is None or packed_address(own) in InsideNetworks():
        return True
    return address in (own, _source_towards(address))


def _source_towards(address: str) -> str | None:
    """For one of this machine's own addresses, that is the address itself."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((address, 25))
        return str(probe.getsockname()[0])
    return None
