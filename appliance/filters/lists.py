"""Block and allow lists (X.1243, 7.2.1). The most specific entry wins, and allow wins a tie."""

from appliance.lscdb.lists import Match
from appliance.model import Reason

WEIGHT = 1000.0


def list_reason(matches: list[Match], what: str) -> Reason | None:
    for names, entry in matches:
        if "allow" in names:
            return Reason("lists", "allow", -WEIGHT, f"{what} is on the allow list: {entry.value}")
        if "block" in names:
            return Reason("lists", "block", WEIGHT, f"{what} is on the block list: {entry.value}")
    return None
