"""Turns what the parsers read into a Message."""

from collections.abc import Iterable, Mapping

from appliance._native.envelope import Mail, stored_mail
from appliance.model import Message


def message_of(mail: Mail, session_anomalies: Mapping[str, str], now: float) -> Message:
    return Message(
        time=now,
        sender=mail.sender,
        recipients=mail.recipients,
        subject=mail.subject,
        author=mail.author,
        size=mail.content.length,
        sha256=mail.content.sha256,
        has_gtube=mail.content.has_gtube or mail.body.has_gtube,
        anomalies={**session_anomalies, **mail.anomalies},
        body=mail.body,
    )


def parse_message(
    raw: bytes, now: float, sender: str | None = None, recipients: Iterable[str] = ()
) -> Message:
    """A whole message, with LF or CRLF. No bytes are an error."""
    return message_of(stored_mail(raw, now, sender, tuple(recipients)), {}, now)
