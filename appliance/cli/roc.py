"""How well scores part spam from ham: the receiver operating characteristic."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

WIDTH, HEIGHT, MARGIN = 640, 420, 60
DECADES = 4  # Of false alarms, drawn on a logarithmic axis.


class Point(NamedTuple):
    """The shares of ham and of spam that score at least so much."""

    false_alarms: float
    recall: float
    score: float


def curve(ham: Sequence[float], spam: Sequence[float]) -> list[Point]:
    hams, spams = Counter(ham), Counter(spam)
    points, alarms, caught = [Point(0, 0, math.inf)], 0, 0
    for score in sorted(hams | spams, reverse=True):
        alarms, caught = alarms + hams[score], caught + spams[score]
        points.append(Point(alarms / len(ham), caught / len(spam), score))
    return points


def best_within(points: Sequence[Point], false_alarms: float) -> Point:
    allowed = (point for point in points if point.false_alarms <= false_alarms)
    return max(allowed, key=lambda point: point.recall)


def area_above(points: Sequence[Point]) -> float:
    """1-AUC: how often a ham outscores a spam, a tie counting half."""
    return sum(
        (two.false_alarms - one.false_alarms) * (1 - (one.recall + two.recall) / 2)
        for one, two in pairwise(points)
    )


def svg(points: Sequence[Point]) -> str:
    right, bottom = WIDTH - MARGIN, HEIGHT - MARGIN

    def x(share: float) -> float:
        return right + math.log10(max(share, 10**-DECADES)) / DECADES * (right - MARGIN)

    def y(share: float) -> float:
        return bottom - share * (bottom - MARGIN)

    def text(left: float, top: float, words: str) -> str:
        return f'<text x="{left:.0f}" y="{top:.0f}">{words}</text>'

    shapes = [text(WIDTH / 2, HEIGHT - 15, "False alarms"), text(MARGIN, MARGIN - 20, "Recall")]
    for share in (10.0**-decade for decade in range(DECADES + 1)):
        shapes.append(f'<path d="M{x(share):.0f} {MARGIN}V{bottom}" stroke="#ccc"/>')
        shapes.append(text(x(share), bottom + 20, f"{share * 100:g}%"))
    for share in (step / 10 for step in range(11)):
        shapes.append(f'<path d="M{MARGIN} {y(share):.0f}H{right}" stroke="#ccc"/>')
        shapes.append(text(MARGIN - 25, y(share) + 4, f"{share:.0%}"))
    corners = dict.fromkeys(f"{x(p.false_alarms):.1f},{y(p.recall):.1f}" for p in points)
    line = " ".join(corners)
    shapes.append(f'<polyline points="{line}" fill="none" stroke="#05a" stroke-width="2"/>')
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" '
        'font-family="sans-serif" font-size="13" text-anchor="middle">\n<title>ROC curve</title>\n'
        '<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(shapes) + "\n</svg>\n"
    )
