"""The milter protocol, versions 2 to 6: frames, and what the two sides agree on."""

import struct
from functools import lru_cache

VERSION = 6
LENGTH = struct.Struct(">I")
MAX_FRAME = 1 << 21
MAX_BODY_CHUNK = 65535

ADD_HEADERS, CHANGE_BODY, DELETE_RECIPIENTS, CHANGE_HEADERS, CHOOSE_MACROS = 1, 2, 8, 0x10, 0x100
EDITS = ADD_HEADERS | CHANGE_BODY | DELETE_RECIPIENTS | CHANGE_HEADERS

SKIP_END_OF_HEADER, SKIP_UNKNOWN, SKIP_DATA, LEADING_SPACE = 0x40, 0x100, 0x200, 0x100000
UNANSWERED = b"ADKQ"
# Every round trip that is saved is time that the mail server does not wait.
NO_REPLY = {b"C": 0x1000, b"H": 0x2000, b"R": 0x8000, b"L": 0x80, b"B": 0x80000}
OPTIONS = SKIP_END_OF_HEADER | SKIP_UNKNOWN | SKIP_DATA | LEADING_SPACE | sum(NO_REPLY.values())
# By stage: at the connection, and at MAIL. The other five would get the server's defaults.
MACROS = {0: b"{daemon_addr} {daemon_port}", 2: b"{auth_authen} {tls_version}"}
MACRO_LISTS = b"".join(stage.to_bytes(4) + MACROS.get(stage, b"") + b"\0" for stage in range(7))


class Garbled(ConnectionError):
    """What came is not the milter protocol."""


def frame(command: bytes, data: bytes = b"") -> bytes:
    return (len(data) + 1).to_bytes(4) + command + data


def frames(buffer: bytearray) -> list[tuple[bytes, bytes]]:
    """Takes the complete ones out of the buffer."""
    data, start, found = bytes(buffer), 0, []
    while start + 4 <= len(data):
        (size,) = LENGTH.unpack_from(data, start)
        if not 0 < size <= MAX_FRAME:
            raise Garbled(f"a frame of {size} bytes")
        if (end := start + 4 + size) > len(data):
            break
        found.append((data[start + 4 : start + 5], data[start + 5 : end]))
        start = end
    del buffer[:start]
    return found


@lru_cache(maxsize=1)
def negotiate(offer: bytes) -> tuple[int, int, bytes, bytes]:
    """The actions and options to use, the commands that get no answer, and the answer to this."""
    if len(offer) < 12:
        raise Garbled("a short offer")
    version, actions, options = struct.unpack_from(">III", offer)
    actions, options = actions & (EDITS | CHOOSE_MACROS), options & OPTIONS
    answer = struct.pack(">III", min(version, VERSION), actions, options)
    if actions & CHOOSE_MACROS:
        answer += MACRO_LISTS
    spared = b"".join(command for command, bit in NO_REPLY.items() if options & bit)
    return actions, options, UNANSWERED + spared, frame(b"O", answer)


def refusal(reply: bytes) -> bytes:
    return frame(b"y", reply.rstrip().replace(b"%", b"%%") + b"\0")
