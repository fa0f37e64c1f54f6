"""The milter protocol, versions 2 to 6: frames, and what the two sides agree on."""

import struct
from collections.abc import Iterator

VERSION = 6
MAX_FRAME = 1 << 21
MAX_BODY_CHUNK = 65535

ADD_HEADERS, CHANGE_BODY, DELETE_RECIPIENTS, CHANGE_HEADERS, CHOOSE_MACROS = 1, 2, 8, 0x10, 0x100
ACTIONS = ADD_HEADERS | CHANGE_BODY | DELETE_RECIPIENTS | CHANGE_HEADERS | CHOOSE_MACROS

SKIP_END_OF_HEADER, SKIP_UNKNOWN, SKIP_DATA, LEADING_SPACE = 0x40, 0x100, 0x200, 0x100000
# Every round trip that is saved is time that the mail server does not wait.
NO_REPLY = {b"C": 0x1000, b"H": 0x2000, b"R": 0x8000, b"L": 0x80, b"B": 0x80000}
OPTIONS = SKIP_END_OF_HEADER | SKIP_UNKNOWN | SKIP_DATA | LEADING_SPACE | sum(NO_REPLY.values())
# By stage: at the connection, and at MAIL.
MACROS = {0: b"{daemon_addr} {daemon_port}", 2: b"{auth_authen} {tls_version}"}


class Garbled(ConnectionError):
    """What came is not the milter protocol."""


def frame(command: bytes, data: bytes = b"") -> bytes:
    return (len(data) + 1).to_bytes(4) + command + data


def frames(buffer: bytearray) -> Iterator[tuple[bytes, bytes]]:
    """Takes the complete ones out of the buffer."""
    while len(buffer) >= 4:
        end = 4 + int.from_bytes(buffer[:4])
        if not 4 < end <= MAX_FRAME:
            raise Garbled(f"a frame of {end - 4} bytes")
        if len(buffer) < end:
            return
        whole = bytes(buffer[:end])
        del buffer[:end]
        yield whole[4:5], whole[5:]


def negotiate(offer: bytes) -> tuple[int, int, bytes]:
    """The actions and options to use, and the answer that says so."""
    if len(offer) < 12:
        raise Garbled("a short offer")
    version, actions, options = struct.unpack_from(">III", offer)
    actions, options = actions & ACTIONS, options & OPTIONS
    answer = struct.pack(">III", min(version, VERSION), actions, options)
    if actions & CHOOSE_MACROS:
        answer += b"".join(stage.to_bytes(4) + names + b"\0" for stage, names in MACROS.items())
    return actions, options, frame(b"O", answer)


def refusal(reply: bytes) -> bytes:
    return frame(b"y", reply.rstrip().replace(b"%", b"%%") + b"\0")
