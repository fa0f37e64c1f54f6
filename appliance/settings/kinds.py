"""The types of settings' values."""

from typing import Annotated, NamedTuple


class Range(NamedTuple):
    low: float
    high: float


Port = Annotated[int, Range(1, 65535)]
Amount = Annotated[float, Range(0, 1e9)]
Fraction = Annotated[float, Range(0, 1)]
Span = Annotated[float, Range(1, 1e8)]
