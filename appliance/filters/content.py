"""The filters that read a message's tokens: Bayes, heuristics and fingerprints."""

from appliance._native.heuristics import signs_in
from appliance._native.similarity import find_alike
from appliance._native.tokens import Tokens
from appliance.filters.bayes import BayesFilter
from appliance.filters.campaigns import Campaigns
from appliance.lscdb.models import Learned
from appliance.lscdb.store import Store
from appliance.model import Message, Reason, Session
from appliance.settings import Settings

KNOWN_SPAM = "the text is nearly that of a message known as spam"


class ContentFilters:
    def __init__(self, settings: Settings, store: Store, channel: str = "mail") -> None:
        self._settings = settings.content
        self._learned = Learned(store, channel)
        self._learned.refresh()
        self._bayes = BayesFilter(settings.content, self._learned, channel)
        self._campaigns = Campaigns(settings.content)

    def reasons(self, session: Session | None, message: Message, final: bool) -> list[Reason]:
        """Stored messages are judged each on its own, by what was known at the start."""
        settings = self._settings
        if not message.body.parts:  # It was not read.
            return []
        if session:
            self._learned.refresh()
        tokens = Tokens(message.body)
        signs = signs_in(message.body, message.author) if settings.heuristics else {}
        found = self._bayes.reasons(tokens, signs)
        if fingerprint := tokens.fingerprint:
            weight = settings.fingerprint_weight
            if weight and find_alike(fingerprint, self._learned.fingerprints):
                found.append(Reason("fingerprints", "known_spam", weight, KNOWN_SPAM))
            elif session and settings.campaign_weight:
                found += self._campaigns.reasons(session.source, message, fingerprint, final)
        return found
