"""The short message that a client gets in place of a spam.

It is the same each time, since a client may fetch it in pieces over several connections. It is
plain ASCII and has no word of the original's body.
"""

import re
from email.header import Header
from email.utils import format_datetime, parsedate_to_datetime

from appliance.model import Message
from appliance.quarantine.quoting import quoted

MAX_QUOTED = 60
PLAIN_MAILBOX = re.compile(r"[\w.+-]+@[\w.-]+", re.ASCII)


def notice_for(message: Message, id: str, mail_from: str, link: str | None) -> bytes:
    author = mail_from if PLAIN_MAILBOX.fullmatch(mail_from) else "postmaster@localhost"
    subject = "[Held as spam] " + quoted(message.subject, MAX_QUOTED).replace("=?", "= ?")
    if not subject.isascii():
        subject = Header(subject, "utf-8", header_name="Subject").encode(linesep="\r\n")
    lines = [
        f"From: Mail gateway <{author}>",
        f"Subject: {subject.strip()}",
        *_date_of(message),
        f"Message-ID: <{id}@igcs.invalid>",
        "Auto-Submitted: auto-generated",
        "MIME-Version: 1.0",
        "Content-Type: text/plain; charset=us-ascii",
        "",
        "The network's mail gateway (igcs) holds this message in quarantine as spam.",
        f"From: {quoted(message.author, MAX_QUOTED) or 'unknown'}",
        f"Size: {message.size:,} bytes",
        f"Id:   {id}",
        f"To get it: {link}" if link else "To get it, give that id to the network's operator.",
    ]
    return "".join(line + "\r\n" for line in lines).encode("ascii", "replace")


def _date_of(message: Message) -> list[str]:
    """The original's, so that the notice is sorted where that would have been."""
    try:
        return [f"Date: {format_datetime(parsedate_to_datetime(message.body.header('Date')[0]))}"]
    except (IndexError, ValueError, OverflowError):
        return []
