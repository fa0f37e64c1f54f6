"""Suspects and the journal as JSON, for the command line and the API."""

from datetime import UTC, datetime
from typing import Any

from appliance.lscdb.arrivals import Arrival
from appliance.reports.records import Entry
from appliance.reports.suspect import Suspect
from appliance.reports.voting import Trust, weights

Row = dict[str, Any]


def suspect_row(suspect: Suspect, trust: Trust) -> Row:
    return {
        "id": suspect.id,
        "state": suspect.state,
        "time": _moment(suspect.time),
        "until": _moment(suspect.until),
        "votes": sum(weights(suspect, True, trust)),
        "dangerous": suspect.is_dangerous,
        "messages": [
            {"from": sample.author, "subject": sample.subject, "arrival": _seen(sample.arrival)}
            for sample in suspect.samples
        ],
        "reports": [
            {
                "reporter": vote.reporter or None,
                "role": vote.role,
                "says": "spam" if vote.is_spam else "ham",
                "time": _moment(vote.time),
            }
            for vote in suspect.votes
        ],
    }


def entry_row(number: int, entry: Entry) -> Row:
    return {
        "number": number,
        "kind": entry.kind,
        "time": _moment(entry.time),
        "suspect": entry.suspect,
        "message": entry.identity.hex(),
        "from": entry.author,
        "fingerprint": entry.fingerprint and entry.fingerprint.hex(),
        "arrival": _seen(entry.arrival),
    }


def _seen(arrival: Arrival | None) -> Row | None:
    if arrival is None:
        return None
    shown = "client", "client_port", "server", "server_port", "sender"
    return {"time": _moment(arrival.time)} | {key: getattr(arrival, key) for key in shown}


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")[:-6] + "Z"
