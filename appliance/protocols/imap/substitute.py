"""Answers FETCH items from a plain-text message that takes the place of the server's."""

import re

from appliance.protocols.imap.fetch import SECTION, Ranges, Response, range_key

FIELD = re.compile(rb"([^:]+): ([^\r]*(?:\r\n [^\r]*)*)\r\n")
MAILBOX = re.compile(rb"(.*) <(.*)@(.*)>")
PREVIEW_LENGTH = 200


class Substitute:
    """The message is in ASCII and not encoded, has CRLF, and names no address but its author's."""

    def __init__(self, raw: bytes) -> None:
        self._raw = raw
        header, blank, self._text = raw.partition(b"\r\n\r\n")
        self._header = header + blank
        self._fields = {found[1].upper(): found for found in FIELD.finditer(self._header)}

    def answer(self, response: Response, ranges: Ranges) -> bytes:
        """Flags, UID, date of arrival and the like stay as they are."""
        values = []
        for item in response.items:
            value = self._value(item.name, ranges)
            if item.name in (b"PREVIEW", b"SNIPPET"):
                value = _quoted(b" ".join(self._text.split())[:PREVIEW_LENGTH])
                if response.data.startswith(b"(", item.value_start):  # As in the drafts.
                    value = b"(FUZZY %b)" % value
            if value is not None:
                values.append((item, value))
        return response.replacing(values)

    def _value(self, name: bytes, ranges: Ranges) -> bytes | None:
        if found := SECTION.fullmatch(name):
            kind, section, start = found.groups()
            data = self._section(section)
            if kind == b"BINARY.SIZE":
                return b"%d" % len(data)
            if start:
                data = data[int(start) :][: ranges.get(range_key(kind, section, int(start)))]
            return _literal(data)
        match name:
            case b"RFC822" | b"RFC822.HEADER" | b"RFC822.TEXT":
                return _literal(self._section(name.partition(b".")[2]))
            case b"RFC822.SIZE":
                return b"%d" % len(self._raw)
            case b"ENVELOPE":
                return self._envelope()
            case b"BODY" | b"BODYSTRUCTURE":
                sizes = b"%d %d" % (len(self._text), self._text.count(b"\n"))
                more = b"" if name == b"BODY" else b" NIL NIL NIL NIL"
                return b'("text" "plain" ("charset" "us-ascii") NIL NIL "7bit" %b%b)' % (
                    sizes,
                    more,
                )
        return None

    def _section(self, section: bytes) -> bytes:
        kind, *names = re.findall(rb'[^\s()"]+', section) or [b""]
        if kind == b"1.MIME":
            kind, names = b"HEADER.FIELDS", [b"CONTENT-TYPE", b"CONTENT-TRANSFER-ENCODING"]
        if kind in (b"HEADER.FIELDS", b"HEADER.FIELDS.NOT"):
            is_named = kind == b"HEADER.FIELDS"
            chosen = [
                field[0] for name, field in self._fields.items() if (name in names) == is_named
            ]
            return b"".join(chosen) + b"\r\n"
        parts = {b"": self._raw, b"HEADER": self._header, b"TEXT": self._text, b"1": self._text}
        return parts.get(kind, b"")

    def _envelope(self) -> bytes:
        date, subject, identifier = (
            _quoted(self._fields[name][2].replace(b"\r\n", b"")) if name in self._fields else b"NIL"
            for name in (b"DATE", b"SUBJECT", b"MESSAGE-ID")
        )
        mailbox = MAILBOX.fullmatch(self._fields[b"FROM"][2])
        author = b"((%b NIL %b %b))" % tuple(map(_quoted, mailbox.groups())) if mailbox else b"NIL"
        # The author also stands for the sender, and for whom to reply to.
        return b"(%b)" % b" ".join((date, subject, *[author] * 3, *[b"NIL"] * 4, identifier))


def _literal(data: bytes) -> bytes:
    return b"{%d}\r\n%b" % (len(data), data)


def _quoted(text: bytes) -> bytes:
    return b'"%b"' % text.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
