"""The sender and receiver gateway functions (X.1243, 6.1): reasons to level to action."""

from typing import NamedTuple

from appliance.filters.damp import DampFilter
from appliance.filters.ehf import anomaly_reasons
from appliance.filters.lists import list_reason
from appliance.filters.wpf import WeightedParameterFilter
from appliance.gateway.messages import MessageJudge
from appliance.gateway.verdicts import score_of, verdict_of
from appliance.lscdb.lists import Lists
from appliance.lscdb.reputation import Reputation, load_reputations, save_reputations
from appliance.lscdb.store import Store
from appliance.model import (
    Message,
    Outcome,
    Profile,
    Session,
    SessionEvent,
    Verdict,
)
from appliance.model import Reason as Reason
from appliance.settings.schema import Levels as Levels
from appliance.settings.schema import Settings


class Case(NamedTuple):
    """An open session, and what was decided about it."""

    session: Session
    profile: Profile
    verdict: Verdict


class Gateway:
    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings = settings
        self._store = store
        self._lists = Lists(store)
        self._judge = MessageJudge(settings, store)
        self._saved = load_reputations(store)
        self._wpf = WeightedParameterFilter(settings.wpf, settings.limits.senders)
        self._damp = DampFilter(settings.damp, settings.limits.senders, self._saved)

    def open_session(self, session: Session, now: float, *, is_new: bool) -> Case:
        """A session that is not new was picked up in mid-stream, as after a restart."""
        levels, source = self._settings.levels(session.direction), session.source
        matches = self._lists.match_client(session.client, session.mac)
        profile = self._profile(session, any("mailserver" in match.names for match in matches))
        if listed := list_reason(matches, "the client"):
            return Case(session, profile, verdict_of(levels, [listed], []))

        activity = self._wpf.activity(profile, source)
        activity.add_session(session.server, now)
        reasons = self._wpf.reasons(profile, activity, now)
        if score_of(reasons) >= levels.warn:
            self._damp.penalise(source, now)
        if is_new:
            reasons += self._damp.reasons(source, now, levels.defer)
        verdict = verdict_of(levels, [], reasons)
        if not verdict.refuses:
            self._damp.admit(source, now)
        return Case(session, profile, verdict)

    def preview_message(self, case: Case, message: Message, *, final: bool = False) -> Verdict:
        """The verdict, with nothing held against the sender."""
        session, profile = case.session, case.profile
        activity = self._wpf.activity(profile, session.source)
        behaviour = self._wpf.reasons(profile, activity, message.time)
        behaviour += [reason for reason in case.verdict.reasons if reason.filter == "damp"]
        return self._judge.judge(session, message, behaviour=behaviour, final=final)

    def judge_message(self, case: Case, message: Message) -> Verdict:
        source = case.session.source
        self._wpf.activity(case.profile, source).add_attempts(1, message.time)
        verdict = self.preview_message(case, message, final=True)
        # A server relays for many people, so one bad message says little about its next.
        if verdict.refuses and case.profile in ("direct", "submission"):
            filters = {reason.filter for reason in verdict.reasons}
            if not filters & {"gtube", "lists", "damp"}:
                self._damp.penalise(source, message.time)
        return verdict

    def close_session(self, case: Case, outcome: Outcome, now: float) -> SessionEvent:
        session, opening = case.session, case.verdict
        activity = self._wpf.activity(case.profile, session.source)
        activity.add_attempts(max(0, outcome.attempts - outcome.messages), now)
        if not opening.refuses:  # Our own refusal is no failure of the sender's.
            refused = outcome.refusals > 0 and outcome.deliveries == 0
            activity.add_outcome(refused or not outcome.answered, now)
        reasons = (*opening.reasons, *anomaly_reasons(outcome.anomalies, self._settings.ehf))
        score, action = score_of(reasons), opening.action
        if action == "accept" and score >= self._settings.levels(session.direction).warn:
            action = "warn"
        damp = self._damp.coefficient(session.source, outcome.time)
        return SessionEvent(session, outcome, Verdict(action, score, reasons), damp)

    def reply_delay(self, case: Case, now: float) -> float:
        if any(reason.filter == "lists" for reason in case.verdict.reasons):
            return 0.0
        return self._damp.reply_delay(case.session.source, now)

    def save(self, clock_error: float = 0, now: float | None = None) -> None:
        """Stores changed reputations, and given `now` drops spent ones. Safe on another thread."""
        current = self._damp.reputations()
        changes = {
            source: Reputation(reputation.coefficient, reputation.time + clock_error)
            for source, reputation in current.items()
            if self._saved.get(source) != reputation
        }
        expired_before = 0 if now is None else now + clock_error - self._settings.damp.cycle_seconds
        save_reputations(self._store, changes, expired_before)
        self._saved = current

    def _profile(self, session: Session, is_declared: bool) -> Profile:
        if session.direction == "incoming":
            return "incoming"
        if is_declared:
            return "mailserver"
        return "direct" if session.server_port in self._settings.ports.direct else "submission"
