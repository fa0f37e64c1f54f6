"""DKIM (RFC 6376), by dkimpy.

A regular expression or a power keeps the interpreter from the packet loop until it ends, so dkimpy
gets nothing on which one of them would be slow.
"""

import asyncio
import base64
import re
from contextlib import suppress
from typing import Any

import dkim
from dkim.util import InvalidTagValueList, parse_tag_value

from appliance.filters.lookups.domains import ascii_domain, registered_domain
from appliance.filters.lookups.findings import Finding, Identity
from appliance.filters.lookups.resolver import NoAnswer, Resolver

MAX_SIGNATURES = 5
MAX_HEADER_BYTES = 128 << 10
MAX_SIGNATURE_BYTES = 8 << 10
MAX_SIGNED_FIELDS = 256
MAX_KEY_BITS, MAX_EXPONENT_BITS = 8192, 64

_LONG_GAP = re.compile(rb"\s{64}")

Tags = dict[bytes, bytes]


async def check_dkim(
    resolver: Resolver, raw: bytes | None, author: str | None
) -> tuple[list[Identity], Finding]:
    if raw is None:
        return [Identity(None, "unknown")], Finding("dkim_unknown", "too large to verify")
    verifier = _verifier(raw)
    signatures = _signatures(verifier.headers)
    if author:  # Only the author's own can satisfy DMARC.
        own = registered_domain(author)
        signatures.sort(key=lambda signature: registered_domain(signature[1]) != own)
    identities = await asyncio.gather(
        *(_check(resolver, verifier, *signature) for signature in signatures[:MAX_SIGNATURES])
    )
    for result, words in (("pass", "signed by"), ("unknown", "cannot tell if it is signed by")):
        if names := sorted({str(each.domain) for each in identities if each.result == result}):
            return identities, Finding(f"dkim_{result}", f"{words} {', '.join(names)}")
    return identities, Finding("dkim_fail", "none of its DKIM signatures is valid")


def _verifier(raw: bytes) -> Any:
    """dkimpy would split the body into lines, at many times its size."""
    verifier = dkim.DKIM()
    if raw.count(b"\n") != raw.count(b"\r\n"):
        raw = raw.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n")
    header, _, verifier.body = raw.partition(b"\r\n\r\n")
    if len(header) <= MAX_HEADER_BYTES:
        with suppress(dkim.MessageFormatError, IndexError):
            verifier.headers = dkim.rfc822_parse(header)[0]
    return verifier


def _signatures(fields: list[list[bytes]]) -> list[tuple[int, str, Tags]]:
    """The well-formed ones, each with its place among all and its domain."""
    found = []
    values = (value for name, value in fields if name.lower() == b"dkim-signature")
    for index, value in enumerate(values):
        if len(value) <= MAX_SIGNATURE_BYTES and not _LONG_GAP.search(value):
            with suppress(InvalidTagValueList, KeyError, UnicodeError):
                tags = parse_tag_value(value)
                domain = ascii_domain(tags[b"d"].decode())
                if domain and tags[b"s"] and tags[b"h"].count(b":") < MAX_SIGNED_FIELDS:
                    found.append((index, domain, tags))
    return found


async def _check(
    resolver: Resolver, verifier: Any, index: int, domain: str, tags: Tags
) -> Identity:
    try:
        keys = await resolver.records(f"{tags[b's'].decode('latin-1')}._domainkey.{domain}", "TXT")
    except NoAnswer:
        return Identity(domain, "unknown")
    key = next((text for text in keys if "p=" in text), "").encode("latin-1")
    try:
        is_valid = _is_modest(key) and _verify(verifier, index, tags, key)
    except dkim.NaClNotFoundError:
        return Identity(domain, "unknown")
    except Exception:  # dkimpy has no one error for a malformed key or signature.
        is_valid = False
    return Identity(domain, "pass" if is_valid else "fail")


def _is_modest(key: bytes) -> bool:
    numbers, bits, kind, _ = dkim.evaluate_pk("", key)
    return kind != b"rsa" or bool(
        bits <= MAX_KEY_BITS and numbers["publicExponent"].bit_length() <= MAX_EXPONENT_BITS
    )


def _verify(verifier: Any, index: int, tags: Tags, key: bytes) -> bool:
    if b"from" not in (name.strip() for name in tags[b"h"].lower().split(b":")):
        return False
    signature, names, fields = verifier.verify_headerprep(index)
    body = canonical_body(verifier.body, is_relaxed=tags.get(b"c", b"").endswith(b"/relaxed"))
    digest = dkim.HASH_ALGORITHMS[tags[b"a"]](body[: int(tags.get(b"l", len(body)))]).digest()
    # Without `bh`, dkimpy checks the header alone.
    return digest == base64.b64decode(signature.pop(b"bh")) and bool(
        verifier.verify_sig(signature, names, fields[index], lambda name, timeout: key)
    )


def canonical_body(body: bytes, *, is_relaxed: bool) -> bytes:
    """RFC 6376, 3.4.3 and 3.4.4. dkimpy's own takes quadratic time over a run of blanks."""
    if is_relaxed:
        body = body.replace(b"\t", b" ")
        while b"  " in body:
            body = body.replace(b"  ", b" ")
        body = body.replace(b" \r\n", b"\r\n")
    body = body.rstrip(b"\r\n")
    return body + b"\r\n" if body or not is_relaxed else b""
