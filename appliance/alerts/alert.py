"""An alert, and its words made safe to show."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

MAX_LINE = 500
MAX_LINES = 50


def one_line(text: object, limit: int = MAX_LINE) -> str:
    return "".join(char if char.isprintable() else " " for char in str(text)[:limit])


class Alert(NamedTuple):
    kind: str
    time: float
    title: str
    text: str
    facts: Mapping[str, object]

    @property
    def moment(self) -> datetime:
        return datetime.fromtimestamp(int(self.time), UTC)

    @property
    def text_lines(self) -> list[str]:
        return [one_line(line) for line in self.text.split("\n")[:MAX_LINES]]

    @property
    def fact_lines(self) -> list[str]:
        return [one_line(f"{key}: {value}") for key, value in self.facts.items()][:MAX_LINES]
