"""One complete message."""

from collections.abc import Mapping
from typing import NamedTuple


class Message(NamedTuple):
    time: float
    sender: str | None  # None if the envelope was not seen.
    recipients: tuple[str, ...]
    subject: str | None
    author: str | None
    size: int
    sha256: str
    has_gtube: bool
    anomalies: Mapping[str, str]
