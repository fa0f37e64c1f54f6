"""Reads a server's refusal that speaks of a blocklist: which list, and which address."""

import re
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

ADDRESS = re.compile(
    r"(?<![\w.])(?:\d{1,3}\.){3}\d{1,3}(?!\.?\w)|[\da-f]{0,4}(?::[\da-f]{0,4}){2,7}", re.I
)
ZONE = re.compile(r"(?:using|listed (?:at|by|in|on)|rbl) +((?:[a-z\d-]+\.)+[a-z]{2,})", re.I)
KNOWN_LISTS = ("Spamhaus", "SpamCop", "Barracuda", "Abusix", "UCEPROTECT", "Proofpoint")


class Listing(NamedTuple):
    blocklist: str | None
    address: str | None


def listing_in(complaint: str, server: str) -> Listing:
    zone = ZONE.search(complaint)
    known = (name for name in KNOWN_LISTS if name.lower() in complaint.lower())
    return Listing(zone[1].lower() if zone else next(known, None), _address_in(complaint, server))


def _address_in(complaint: str, server: str) -> str | None:
    for text in ADDRESS.findall(complaint.replace("IPv6:", "").replace("_", " ")):
        with suppress(ValueError):
            address = ip_address(text)
            # A blocklist answers with a loopback address, which some servers repeat.
            if not (address.is_loopback or address.is_unspecified or str(address) == server):
                return str(address)
    return None
