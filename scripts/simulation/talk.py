"""What is said in a simulated session. TLS is only record headers and sizes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from appliance.demo.story import letter

OK = b"250 2.1.0 Ok\r\n"
GO_AHEAD = b"354 End data with <CR><LF>.<CR><LF>\r\n"
UNKNOWN_USER = b"550 5.1.1 Recipient address rejected: User unknown in local recipient table\r\n"
GREETING = b"220 mx.example.net ESMTP\r\n"
FEATURES = (
    b"250-mx.example.net\r\n250-PIPELINING\r\n250-STARTTLS\r\n250-AUTH PLAIN\r\n250 8BITMIME\r\n"
)
MAX_RECORD = 16384


class Line(NamedTuple):
    from_client: bool
    data: bytes
    ends_message: bool = False
    pause: float = 0  # Before it.


class Letter(NamedTuple):
    size: int = 1500
    recipients: int = 1
    pause: float = 0
    is_refused: bool = False
    is_sloppy: bool = False


def conversation(
    helo: str, letters: Sequence[Letter], security: str, *, pipelines: bool, logs_in: bool
) -> Iterator[Line]:
    """`security` is "plain", "starttls" or "tls"."""
    hello = [Line(True, f"EHLO {helo}\r\n".encode()), Line(False, FEATURES)]
    inner = [Line(False, GREETING)] if security != "starttls" else []
    inner += hello
    if logs_in:
        inner += [Line(True, b"AUTH PLAIN AGFubgBzZWNyZXQ=\r\n"), Line(False, b"235 2.7.0 Ok\r\n")]
    inner += [line for one in letters for line in _transaction(one, pipelines)]
    inner += [Line(True, b"QUIT\r\n"), Line(False, b"221 2.0.0 Bye\r\n")]
    if security == "plain":
        yield from inner
        return
    if security == "starttls":
        yield from [Line(False, GREETING), *hello]
        yield from [Line(True, b"STARTTLS\r\n"), Line(False, b"220 2.0.0 Ready\r\n")]
    yield Line(True, _record(22, 512))
    yield Line(False, _record(22, 122) + _record(20, 1) + _sealed(1200))
    yield Line(True, _record(20, 1) + _sealed(52))
    yield Line(False, _sealed(230))
    yield from (line._replace(data=_sealed(len(line.data))) for line in inner)


def _transaction(one: Letter, pipelines: bool) -> Iterator[Line]:
    commands = [b"MAIL FROM:<ann@example.org>\r\n"]
    commands += [b"RCPT TO:<user%d@example.net>\r\n" % index for index in range(one.recipients)]
    replies = [OK, *[UNKNOWN_USER if one.is_refused else OK] * one.recipients]
    commands.append(b"RSET\r\n" if one.is_refused else b"DATA\r\n")
    replies.append(OK if one.is_refused else GO_AHEAD)
    if pipelines:
        commands, replies = [b"".join(commands)], [b"".join(replies)]
    for index, (command, reply) in enumerate(zip(commands, replies, strict=True)):
        yield Line(True, command, pause=0 if index else one.pause)
        yield Line(False, reply)
    if not one.is_refused:
        body = "\r\n".join(["The minutes of the meeting follow."] * (one.size // 36))
        message = letter("ann@example.org", "user0@example.net", "Minutes", body)
        if one.is_sloppy:
            message = b"Subject: Scan\r\n" + message[message.index(b"\r\n\r\n") + 2 :]
        yield Line(True, message + b".\r\n", ends_message=True)
        yield Line(False, b"250 2.0.0 Ok: queued as 4F2A81C0D3\r\n")


def _record(kind: int, length: int) -> bytes:
    return bytes([kind, 3, 3]) + length.to_bytes(2) + bytes(length)


def _sealed(size: int) -> bytes:
    return b"".join(
        _record(23, min(size - at, MAX_RECORD) + 17) for at in range(0, size, MAX_RECORD)
    )
