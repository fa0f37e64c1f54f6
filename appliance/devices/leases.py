"""Reads the lease files of dnsmasq, odhcpd and Kea."""

import logging
import re
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from appliance.errors import IgcsError
from appliance.textfile import read_text

log = logging.getLogger(__name__)

DEFAULT_PATHS = (
    "/var/lib/misc/dnsmasq.leases",
    "/var/lib/kea/kea-leases4.csv",
    "/var/lib/kea/kea-leases6.csv",
    "/tmp/dhcp.leases",  # OpenWrt's dnsmasq.
    "/tmp/hosts/odhcpd",
    "/tmp/odhcpd.leases",
)
# Kea moves its leases into these, oldest first, whenever it compacts its journal.
KEA_SUFFIXES = (".2", ".1", ".completed")
KEA_FOREVER = 0xFFFFFFFF
MAX_BYTES = 16 << 20
MAX_LEASES = 100_000
MAX_NAME = 253
MAC = re.compile(r"[0-9a-f]{1,2}([:-][0-9a-f]{1,2}){5}", re.I)
# What stands before the MAC in a DUID-LLT and a DUID-LL, for Ethernet or IEEE 802.
DUID_WITH_MAC = re.compile(rb"(?:\0\x01\0[\x01\x06].{4}|\0\x03\0[\x01\x06])(.{6})", re.S)


class Lease(NamedTuple):
    address: str
    mac: str | None
    name: str | None
    expires: float | None  # Seconds since 1970. None is never, or not known.


# A line's addresses, each with its lease, or with None if the line ends the lease.
Changes = list[tuple[str, Lease | None]]


def read_leases(paths: Iterable[str | Path]) -> list[Lease]:
    """One lease an address, expired or not. A file that does not exist holds none."""
    leases: dict[str, Lease] = {}
    for path in map(Path, paths):
        for address, lease in _leases_in(path).items():
            if address not in leases or _end(lease) >= _end(leases[address]):
                leases[address] = lease
    return list(leases.values())


def mac_from(octets: bytes) -> str | None:
    return octets.hex(":") if len(octets) == 6 and any(octets) else None


def mac_in_duid(duid: bytes) -> str | None:
    found = DUID_WITH_MAC.fullmatch(duid)
    return mac_from(found[1]) if found else None


def host_name(text: str) -> str | None:
    """Clients choose their names, so what cannot be printed is replaced."""
    text = text.strip("\0 ").rstrip(".")[:MAX_NAME]
    if not text.isprintable():
        text = "".join(char if char.isprintable() else "?" for char in text)
    return None if text in ("", "*", "-") else text


def _end(lease: Lease) -> float:
    return float("inf") if lease.expires is None else lease.expires


def _leases_in(path: Path) -> dict[str, Lease]:
    leases: dict[str, Lease] = {}
    text = _text_of(path)
    parts = KEA_SUFFIXES if _kea_columns(text[:1000].strip().partition("\n")[0]) else ()
    for part in (*(Path(f"{path}{suffix}") for suffix in parts), path):
        for address, lease in _changes_in(part, text if part is path else _text_of(part)):
            if lease is None:
                leases.pop(address, None)
            elif len(leases) < MAX_LEASES or address in leases:
                leases[address] = lease
            else:
                _warn(f"{path}: only its first {MAX_LEASES:,} leases are read")
    return leases


def _text_of(path: Path) -> str:
    try:
        if stat.S_ISREG(path.stat().st_mode):
            return read_text(path.absolute(), MAX_BYTES)
        _warn(f"{path}: not a lease file, nor any regular file")
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        _warn(f"{path}: cannot be read: {error.strerror}")
    except IgcsError as error:
        _warn(str(error))
    return ""


@lru_cache(64)  # The files are read again and again.
def _warn(text: str) -> None:
    log.warning("%s", text)


def _changes_in(path: Path, text: str) -> Iterator[tuple[str, Lease | None]]:
    read_line: Callable[[str], Changes] = _spaced_line
    first_bad, bad = 0, 0
    for number, found in enumerate(re.finditer(r"^.*$", text, re.M), 1):
        line = found[0].strip()
        if columns := _kea_columns(line):
            read_line = partial(_kea_line, columns)
        elif line.strip(","):
            try:
                yield from read_line(line)
            except (ValueError, OverflowError):
                first_bad, bad = first_bad or number, bad + 1
    if bad:
        others = f", with {bad - 1:,} more" if bad > 1 else ""
        _warn(f"{path}, line {first_bad}: not a lease of dnsmasq, odhcpd or Kea; skipped{others}")


def _address(text: str) -> str:
    return str(ip_address(text))


def _octets(text: str) -> bytes:
    if MAC.fullmatch(text):
        return bytes(int(part, 16) for part in re.split("[:-]", text))
    return bytes.fromhex(re.sub("[:*-]", "", text))


def _spaced_line(line: str) -> Changes:
    words = line.split(maxsplit=64)
    if words[0] == "#" and len(words) >= 8 and words[7].isdigit():
        return _odhcpd_line(words)
    if line[0] == "#" or words[0].lower() in ("duid", "vendorclass", "agent-info"):
        return []
    if not words[0].isdigit() and len(words) > 1:
        with suppress(ValueError):
            _address(words[0])
            return []  # odhcpd's file is a hosts file too.
    expiry, hardware, address, name, client_id = words
    address = _address(address)
    mac = mac_in_duid(_octets(client_id)) if ":" in address else mac_from(_octets(hardware))
    return [(address, Lease(address, mac, host_name(name), float(int(expiry)) or None))]


def _odhcpd_line(words: list[str]) -> Changes:
    _, _, client, kind, name, expiry, _, _, *prefixes = words
    mac = (mac_from if kind.lower() == "ipv4" else mac_in_duid)(_octets(client))
    expires = None if int(expiry) < 0 else float(int(expiry))
    changes: Changes = []
    for prefix in prefixes:
        address, length = prefix.split("/")
        address = _address(address)
        if length == ("128" if ":" in address else "32"):  # Not a delegated prefix.
            lease = Lease(address, mac, host_name(name.removeprefix(r"broken\x20")), expires)
            changes.append((address, lease))
    return changes


def _kea_columns(line: str) -> list[str]:
    if "valid_lifetime" not in line.lower():
        return []
    columns = [column.strip(' "') for column in line.lower().split(",")]
    return columns if {"address", "valid_lifetime", "expire"} <= set(columns) else []


def _kea_line(columns: list[str], line: str) -> Changes:
    """The file is a journal: the last row for an address stands. Kea quotes nothing."""
    row = dict(zip(columns, (cell.strip(' "') for cell in line.split(",")), strict=True))
    address, lifetime = _address(row["address"]), int(row["valid_lifetime"])
    if row.get("lease_type") == "2":  # A delegated prefix.
        return []
    if lifetime == 0 or row.get("state", "0") in ("1", "2", "3"):  # Declined, reclaimed, released.
        return [(address, None)]
    mac = mac_from(_octets(row.get("hwaddr", ""))) or mac_in_duid(_octets(row.get("duid", "")))
    name = host_name(row.get("hostname", "").replace("&#x2c", ","))
    expires = None if lifetime == KEA_FOREVER else float(int(row["expire"]))
    return [(address, Lease(address, mac, name, expires))]
