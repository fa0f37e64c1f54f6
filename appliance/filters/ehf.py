"""The e-mail header filter (X.1243, 7.2.6): weighs the anomalies that the parsers name."""

from collections.abc import Mapping

from appliance.model import Reason
from appliance.settings.anomalies import ANOMALIES

MAX_EVIDENCE = 80


def anomaly_reasons(anomalies: Mapping[str, str], weights: Mapping[str, float]) -> list[Reason]:
    return [
        Reason("ehf", code, weights[code], _detail(code, evidence))
        for code, evidence in sorted(anomalies.items())
    ]


def _detail(code: str, evidence: str) -> str:
    meaning = ANOMALIES[code][1]
    return f"{meaning}: {evidence[:MAX_EVIDENCE]}" if evidence else meaning
