from appliance._native.evidence import Evidence
from appliance.settings.schema import Damp

class Damper:
    is_server: bool
    last_session: float
    last_message: float
    evidence: Evidence | None
    # These are read-only.
    peak: float
    time: float
    incidents: int
    def __init__(
        self,
        settings: Damp,
        peak: float = ...,
        time: float = ...,
        incidents: int = ...,
        is_server: bool = ...,
    ) -> None: ...
    def cycle(self) -> float: ...
    def coefficient(self, now: float) -> float: ...
    def force(self, now: float) -> float: ...
    def is_in_incident(self, now: float) -> bool: ...
    def penalise(self, now: float, is_refused: bool) -> bool: ...
    def clear(self) -> None: ...
