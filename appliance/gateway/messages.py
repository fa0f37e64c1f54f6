"""Gathers the evidence on one message. It holds nothing against the sender."""

from collections.abc import Sequence

from appliance.filters.ehf import anomaly_reasons
from appliance.filters.gtube import GTUBE_REASON
from appliance.filters.lists import list_reason
from appliance.gateway.verdicts import verdict_of
from appliance.lscdb.lists import Lists
from appliance.lscdb.store import Store
from appliance.model import Message, Reason, Session, Verdict
from appliance.settings import Settings


class MessageJudge:
    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings = settings
        self._lists = Lists(store)

    def judge(
        self,
        session: Session | None,
        message: Message,
        *,
        behaviour: Sequence[Reason] = (),
        looked_up: Sequence[Reason] = (),
        final: bool = True,
    ) -> Verdict:
        """A stored message has no session. One that is not final may be judged again."""
        evidence = [GTUBE_REASON] if message.has_gtube else []
        if listed := self._listing(session, message):
            evidence.append(listed)
        evidence += anomaly_reasons(message.anomalies, self._settings.ehf)
        evidence += looked_up
        levels = self._settings.levels(session.direction if session else "incoming")
        return verdict_of(levels, evidence, list(behaviour))

    def _listing(self, session: Session | None, message: Message) -> Reason | None:
        """A sender can write any address, so the client's own listing comes first."""
        lists, listed = self._lists, None
        if session:
            listed = list_reason(lists.match_client(session.client, session.mac), "the client")
        if listed is None and message.sender:
            listed = list_reason(lists.match_mailbox(message.sender), "the sender")
        if listed is None and message.author and message.author != message.sender:
            author = list_reason(lists.match_mailbox(message.author), "the From address")
            return author if author and author.code == "block" else None
        return listed
