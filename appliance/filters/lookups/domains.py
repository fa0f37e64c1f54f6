"""Domains as the DNS spells them, taken from links and mailboxes."""

import re
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING
from urllib.parse import unquote

if TYPE_CHECKING:
    from publicsuffixlist import PublicSuffixList

MAX_NAME = 253

_NAME = re.compile(r"(?:[a-z0-9_-]{1,63}\.)+[a-z][a-z0-9-]{1,62}")
# As browsers read it: any number of slashes of either kind, and the host after the last @.
_AUTHORITY = re.compile(r"(?i)(?:(?:https?|ftp):[/\\]*|//|(?=www\.))([^/\\?#]*)")
# Python's codec would turn these into other letters, and so into somebody else's domain.
_KEPT_SINCE_IDNA_2008 = re.compile("[ßς]")


@cache
def suffix_list() -> "PublicSuffixList":
    from publicsuffixlist import PublicSuffixList

    return PublicSuffixList()


def ascii_domain(text: str) -> str | None:
    """None for an address, a single label, or what the DNS cannot hold."""
    if len(text) > MAX_NAME:
        return None
    try:
        name = ".".join(map(_ascii_label, text.lower().split("."))).removesuffix(".")
    except UnicodeError:
        return None
    return name if len(name) <= MAX_NAME and _NAME.fullmatch(name) else None


def _ascii_label(label: str) -> str:
    if _KEPT_SINCE_IDNA_2008.search(label):
        return "xn--" + label.encode("punycode").decode()
    return label.encode("idna").decode().lower()


def mailbox_domain(mailbox: str | None) -> str | None:
    return ascii_domain(mailbox.rpartition("@")[2]) if mailbox and "@" in mailbox else None


def registered_domain(name: str) -> str:
    return suffix_list().privatesuffix(name) or name


def link_domains(links: Iterable[str], limit: int) -> list[str]:
    """Only the registered part: the rest of a host's name may identify the recipient."""
    found: dict[str, None] = {}
    for link in links:
        if authority := _AUTHORITY.match(link.strip()):
            host = unquote(authority[1].rpartition("@")[2].partition(":")[0])
            if name := ascii_domain(host):
                found[registered_domain(name)] = None
        if len(found) == limit:
            break
    return list(found)
