"""The gateway as the proxies and the milter need it: they also see downloads, and the own host."""

from appliance.filters.lookups.inquiry import ANSWERED
from appliance.gateway import NO_WORK, Case, Gateway
from appliance.gateway.awaited import Awaited
from appliance.model import Message, Profile, Session, Verdict


def is_loopback(address: str) -> bool:
    return address.startswith("127.") or address == "::1"


class ServingGateway(Gateway):
    def ask_about_download(self, message: Message) -> Awaited | None:
        work, inquiry = self._judge.begin(None, message), self._lookups.begin(None, message)
        if work is None and inquiry is ANSWERED:
            return None
        return Awaited(inquiry, work, message.time, self._settings.dns.deadline_seconds)

    def judge_download(self, case: Case, message: Message, awaited: Awaited | None) -> Verdict:
        """As a stored message: the client did not send it, so nothing about the client counts."""
        verdict = self._judge.judge(
            None,
            message,
            looked_up=awaited.inquiry.reasons() if awaited else (),
            work=(awaited and awaited.work) or NO_WORK,
        )
        return self._unless_released(case, message, verdict)

    def _profile(self, session: Session, is_declared: bool) -> Profile:
        # What comes over loopback is a mail server's, or that of all this machine's programs.
        return super()._profile(session, is_declared or is_loopback(session.client))
