"""What the filters found, and what is to be done."""

from typing import Literal, NamedTuple

Action = Literal["accept", "warn", "defer", "quarantine", "reject"]


class Reason(NamedTuple):
    filter: str
    code: str
    weight: float
    detail: str


class Verdict(NamedTuple):
    action: Action
    score: float
    reasons: tuple[Reason, ...]

    @property
    def refuses(self) -> bool:
        return self.action not in ("accept", "warn")
