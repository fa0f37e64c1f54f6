"""Finds the user's name in a SASL exchange, and keeps nothing else of it."""

import binascii
import re

MAX_LOGIN = 255

NAME_PATTERNS = {
    # Someone who logs in on another's behalf reads the other's mail.
    b"PLAIN": re.compile(rb"([^\0]+)\0[^\0]*\0|\0([^\0]+)\0"),
    b"LOGIN": re.compile(rb"(.+)"),
    b"CRAM": re.compile(rb"(.+) [0-9a-fA-F]+$"),
    b"DIGEST": re.compile(rb'(?:.*,)?username="([^"]+)"'),
    b"SCRAM": re.compile(rb"[^,]+,(?:a=([^,]+)|,n=([^,]+))"),
    b"XOAUTH2": re.compile(rb"user=([^\x01]+)\x01"),
    b"OAUTHBEARER": re.compile(rb"[^,]+,a=([^,]+)"),
    b"EXTERNAL": re.compile(rb"(.+)"),
}


def login_text(name: bytes) -> str | None:
    text = name[:MAX_LOGIN].decode(errors="replace").strip()
    return text if text and text.isprintable() else None


def login_in(mechanism: bytes, first_response: bytes) -> str | None:
    """Only for the client's first response: a later one may be a bare password."""
    pattern = NAME_PATTERNS.get(mechanism.upper().partition(b"-")[0])
    try:
        found = pattern and pattern.match(binascii.a2b_base64(first_response))
    except binascii.Error:
        return None
    return login_text(found[found.lastindex or 0]) if found else None
