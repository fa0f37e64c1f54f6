"""The weighted parameter filter (X.1243, 7.2.7): a parameter past its threshold adds its weight."""

from collections import OrderedDict, defaultdict

from appliance._native.window import Activity
from appliance.model import Profile, Reason
from appliance.settings.schema import Parameter, Parameters, Wpf

# In the order of Activity.measure.
DETAILS = {
    "sessions": "{value} sessions in {minutes:g} min (limit {limit:g})",
    "servers": "{value} different servers in {minutes:g} min (limit {limit:g})",
    "attempts": "{value} messages tried in {minutes:g} min (limit {limit:g})",
    "period": "a new session every {value:.1f} s (limit {limit:g} s)",
    "rate": "{value:.0f} messages a minute (limit {limit:g})",
    "failures": "{value:.0%} of sessions failed (limit {limit:.0%})",
}
MAX_SERVERS = 16384


class WeightedParameterFilter:
    def __init__(self, settings: Wpf, max_senders: int) -> None:
        self._settings = settings
        self._max_senders = max_senders
        # A table for each profile, so that senders outside cannot push out a device inside.
        self._tables: dict[Profile, OrderedDict[str, Activity]] = defaultdict(OrderedDict)

    def activity(self, profile: Profile, source: str) -> Activity:
        """The sender's record, for the caller to add to."""
        table = self._tables[profile]
        activity = table.get(source)
        if activity is not None:
            table.move_to_end(source)
            return activity
        if len(table) >= self._max_senders:
            table.popitem(last=False)
        # Far past the threshold, the exact number of servers changes nothing.
        servers = min(MAX_SERVERS, int(4 * self._parameters(profile).servers.threshold) + 16)
        activity = table[source] = Activity(self._settings.window_seconds, servers)
        return activity

    def reasons(self, profile: Profile, activity: Activity, now: float) -> list[Reason]:
        parameters: dict[str, Parameter] = vars(self._parameters(profile))
        minutes = self._settings.window_seconds / 60
        reasons = []
        for name, value in zip(DETAILS, activity.measure(now), strict=True):
            limit, weight = parameters[name].threshold, parameters[name].weight
            if (
                weight
                and value is not None
                and (value < limit if name == "period" else value > limit)
            ):
                detail = DETAILS[name].format(value=value, limit=limit, minutes=minutes)
                reasons.append(Reason("wpf", name, weight, detail))
        return reasons

    def _parameters(self, profile: Profile) -> Parameters:
        parameters: Parameters = getattr(self._settings, profile)
        return parameters
