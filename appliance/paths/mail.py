"""Turns what the parsers read into a Message."""

from collections.abc import Mapping

from appliance._native.envelope import Mail
from appliance.model import Message


def message_of(mail: Mail, session_anomalies: Mapping[str, str], now: float) -> Message:
    return Message(
        time=now,
        sender=mail.sender,
        recipients=mail.recipients,
        subject=mail.subject,
        author=mail.author,
        size=mail.content.size,
        sha256=mail.content.sha256,
        has_gtube=mail.content.has_gtube,
        anomalies={**session_anomalies, **mail.anomalies},
    )
