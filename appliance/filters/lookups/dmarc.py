"""DMARC (RFC 7489): does SPF or DKIM vouch for the domain in the From field?"""

import re

from appliance.filters.lookups.domains import registered_domain
from appliance.filters.lookups.findings import Finding, Identity
from appliance.filters.lookups.resolver import NoAnswer, Resolver

POLICIES = ("none", "quarantine", "reject")
CODES = ("dmarc_fail", "dmarc_quarantine", "dmarc_reject")


def parse_record(text: str) -> dict[str, str] | None:
    if not re.match(r"[vV]\s*=\s*DMARC1\s*(;|$)", text):
        return None
    pairs = (part.partition("=") for part in text.lower().split(";"))
    return {tag.strip(): value.strip() for tag, _, value in pairs}


async def check_dmarc(
    resolver: Resolver, author: str, by_spf: list[Identity], by_dkim: list[Identity]
) -> Finding | None:
    try:
        tags = await _policy_for(resolver, author)
    except NoAnswer as error:
        return Finding("dmarc_unknown", f"DMARC of {author}: {error}")
    if tags is None:
        return None
    results = {
        identity.result
        for identities, mode in ((by_spf, "aspf"), (by_dkim, "adkim"))
        for identity in identities
        if _is_aligned(identity.domain, author, is_strict=tags.get(mode) == "s")
    }
    if "pass" in results:
        return Finding("dmarc_pass", f"it comes from {author}, as its From field says")
    if "unknown" in results:
        return Finding("dmarc_unknown", f"DMARC of {author}: SPF or DKIM could not be checked")
    policy = tags["p"] if tags.get("p") in POLICIES else "none"
    level = POLICIES.index(policy)
    if level and (tags.get("t") == "y" or re.fullmatch(r"\d\d?", tags.get("pct", ""))):
        level -= 1  # The domain is still trying its policy out.
    return Finding(CODES[level], f"nothing shows that it comes from {author} (policy: {policy})")


async def _policy_for(resolver: Resolver, author: str) -> dict[str, str] | None:
    for domain in dict.fromkeys((author, registered_domain(author))):
        texts = await resolver.records(f"_dmarc.{domain}", "TXT")
        if records := [tags for text in texts if (tags := parse_record(text))]:
            tags = records[0]
            if domain != author and "sp" in tags:
                tags["p"] = tags["sp"]
            return tags if len(records) == 1 else None
    return None


def _is_aligned(domain: str | None, author: str, *, is_strict: bool) -> bool:
    if domain in (None, author):
        return True
    return not is_strict and registered_domain(str(domain)) == registered_domain(author)
