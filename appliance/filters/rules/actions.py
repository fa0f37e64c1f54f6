"""What a rule may choose (X.1241, 9.3.2), and which of two rules comes first (8.2.2)."""

from appliance.model.rule import Rule

# These only add to the verdict. Any other settles it, and the rules behind are not read.
ADDING = ("score", "report", "tag", "strip")
# At equal priority, the mildest comes first.
ACTIONS = (*ADDING, "accept", "limit", "defer", "quarantine", "reject", "discard")


def precedence(number: int, rule: Rule) -> tuple[int, int, int]:
    rank = ACTIONS.index(rule.action) if rule.action in ACTIONS else len(ACTIONS)
    return -rule.priority, rank, number
