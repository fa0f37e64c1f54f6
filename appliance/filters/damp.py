"""The damp filter (X.1243, 7.2.5): one coefficient a sender, from 0 to 1, that slows it down.

The coefficient falls in a straight line, from 1 to 0 in one cycle.
"""

from collections import OrderedDict
from collections.abc import Mapping

from appliance.lscdb.reputation import Reputation
from appliance.model import Reason
from appliance.settings.schema import Damp


class DampFilter:
    def __init__(self, settings: Damp, max_senders: int, known: Mapping[str, Reputation]) -> None:
        self._settings = settings
        self._max_senders = max_senders
        newest_last = sorted(known.items(), key=lambda item: item[1].time)
        self._reputations = OrderedDict(newest_last[-max_senders:])
        self._last_admitted: dict[str, float] = {}

    def coefficient(self, source: str, now: float) -> float:
        reputation = self._reputations.get(source)
        if reputation is None:
            return 0.0
        # A clock that jumps back must not freeze a penalty.
        decay = abs(now - reputation.time) / self._settings.cycle_seconds
        return max(0.0, reputation.coefficient - decay)

    def penalise(self, source: str, now: float) -> None:
        coefficient = min(1.0, self.coefficient(source, now) + self._settings.step)
        self._reputations[source] = Reputation(coefficient, now)
        self._reputations.move_to_end(source)
        if len(self._reputations) > self._max_senders:
            forgotten, _ = self._reputations.popitem(last=False)
            self._last_admitted.pop(forgotten, None)

    def reply_delay(self, source: str, now: float) -> float:
        return self._force(source, now) * self._settings.reply_delay_seconds

    def admit(self, source: str, now: float) -> None:
        if source in self._reputations:
            self._last_admitted[source] = now

    def reasons(self, source: str, now: float, weight: float) -> list[Reason]:
        """Against a new session that follows the last admitted one too soon."""
        gap = self._force(source, now) * self._settings.session_gap_seconds
        last = self._last_admitted.get(source)
        if last is None or not 0 <= now - last < gap:
            return []
        detail = f"the sender is damped to one session every {gap:.0f} s"
        return [Reason("damp", "session_rate", weight, detail)]

    def reputations(self) -> dict[str, Reputation]:
        """A copy, which another thread may take."""
        return dict(dict.items(self._reputations))

    def _force(self, source: str, now: float) -> float:
        coefficient = self.coefficient(source, now)
        return coefficient if coefficient >= self._settings.onset else 0.0
