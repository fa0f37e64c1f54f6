"""Devices as a table for people, and as JSON."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from appliance.cli.terminal import printable
from appliance.gateway.standing import Standing

HEADERS = ("State", "Name", "MAC", "Address", "Interface", "Score", "Damp")
COUNTS = ("Sessions", "Messages", "Refused", "Last seen")
MAX_NAME = 32
UNITS = (("d", 86400), ("h", 3600), ("min", 60))


def device_json(standing: Standing, state_folder: Path) -> dict[str, Any]:
    record = standing.record
    return {
        "device": standing.source,
        "name": record.name,
        "mac": standing.mac,
        "addresses": record.addresses,
        "interface": record.interface,
        "direction": record.direction,
        "state": standing.state,
        "enforced": record.enforced,
        "score": standing.score,
        "damp": standing.damp,
        "incidents": standing.incidents,
        "sessions": record.sessions,
        "messages": record.messages,
        "refused": record.refused,
        "first_seen": _iso(record.first_seen),
        "last_seen": _iso(record.last_seen),
        "evidence": evidence_path(standing, state_folder),
    }


def device_table(ranked: Sequence[Standing], now: float) -> str:
    from tabulate import tabulate

    rows = [
        (
            state_words(one),
            printable((one.record.name or "")[:MAX_NAME]),
            one.mac or "",
            one.record.addresses[0] if one.record.addresses else one.source,
            printable(one.record.interface or "")
            if one.record.direction == "outgoing"
            else "(outside)",
            *(one.score, one.damp, one.record.sessions, one.record.messages, one.record.refused),
            ago(one.record.last_seen, now),
        )
        for one in ranked
    ]
    formats = ("",) * 5 + ("g", ".2f")
    return tabulate(
        rows, HEADERS + COUNTS, floatfmt=formats, intfmt=",", disable_numparse=list(range(5))
    )


def state_words(standing: Standing) -> str:
    if standing.state == "quiet":
        done = "stopped" if standing.record.last_refused else "damped"
        return f"{done} earlier" if standing.record.enforced else f"would have been {done}"
    is_supposed = standing.state in ("stopped", "damped") and not standing.record.enforced
    return f"would be {standing.state}" if is_supposed else standing.state


def evidence_path(standing: Standing, state_folder: Path) -> str | None:
    path = state_folder.absolute() / (standing.record.evidence or "")
    return str(path) if path.is_file() else None


def ago(time: float, now: float) -> str:
    return f"{span(max(0, now - time))} ago" if time else ""


def span(seconds: float) -> str:
    for unit, size in UNITS:
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"


def _iso(time: float) -> str | None:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ") if time else None
