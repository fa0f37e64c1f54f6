"""Reads a list file: one entry a line, or a spreadsheet's first column."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from appliance.errors import IgcsError
from appliance.lscdb.entries import PHONE
from appliance.lscdb.lists import key_for
from appliance.textfile import read_text

MAX_BYTES = 256 << 20
MAX_TITLE_LINES = 3

_COMMENT = re.compile(r"#|\s;|^;")
_CELL_BREAK = re.compile(r"[,;\t|]")
# Words, and nothing that looks like an attempt at an address or a name.
_TITLE = re.compile(r"(?!.*(?:@|\S\.\S|\w:\w+:))[^\W\d].*")


class ListFile(NamedTuple):
    keys: list[bytes]
    skipped_titles: list[int]


def read_list_file(path: Path, name: str) -> ListFile:
    titles: list[int] = []
    keys = list(keys_in(read_text(path, MAX_BYTES).split("\n"), name, str(path), titles))
    return ListFile(keys, titles)


def keys_in(lines: Iterable[str], name: str, origin: str, titles: list[int]) -> Iterator[bytes]:
    """The keys for the list of that name. The numbers of title lines are added to `titles`."""
    has_begun = False
    for number, line in enumerate(lines, 1):
        cells = _cells(line)
        if not cells:
            continue
        try:
            key = key_for(name, cells[0])
        except ValueError as error:
            if has_begun or len(titles) == MAX_TITLE_LINES or not _is_title(name, cells):
                said = f"{origin}, line {number}: {error}. Nothing was imported"
                raise IgcsError(said) from error
            titles.append(number)
            continue
        if len(cells) > 1 and _holds_entry(name, cells[1:]):
            raise IgcsError(
                f"{origin}, line {number}: more than one entry; put each on a line of its own, "
                "and '#' before a comment. Nothing was imported"
            )
        has_begun = True
        yield key
    if titles and not has_begun:
        raise IgcsError(f"{origin}, line {titles[0]}: not an entry, and none follows it")


def _cells(line: str) -> list[str]:
    if "#" in line or ";" in line:
        line = _COMMENT.split(line, 1)[0]
    return [text for cell in _CELL_BREAK.split(line) if (text := cell.strip().strip("\"'").strip())]


def _is_title(name: str, cells: list[str]) -> bool:
    return bool(_TITLE.fullmatch(cells[0])) and not _holds_entry(name, cells)


def _holds_entry(name: str, cells: list[str]) -> bool:
    for cell in cells:
        try:
            # A date or a count in a later column would pass for a phone number.
            if key_for(name, cell)[:1] != PHONE or cell.startswith("+"):
                return True
        except ValueError:
            continue
    return False
