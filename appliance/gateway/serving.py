"""The gateway as the proxies and the milter need it: they also see the own host."""

from appliance.gateway.core import Gateway
from appliance.model import Profile, Session


def is_loopback(address: str) -> bool:
    return address.startswith("127.") or address == "::1"


class ServingGateway(Gateway):
    def _profile(self, session: Session, is_declared: bool) -> Profile:
        # What comes over loopback is a mail server's, or that of all this machine's programs.
        return super()._profile(session, is_declared or is_loopback(session.client))
