"""Spam, its variants, and the ways to forward it."""

from email.message import EmailMessage
from email.policy import SMTP

from tests.support.judging import letter

PITCH = (
    "Our records show that the storage plan of your workshop ends this week. The committee has "
    "set aside a place for you in the new hall by the river, with shelves, heating and a guard at "
    "night. To keep that place, send the yearly fee to our agent before the week is over, and he "
    "will bring the keys and the papers to your door. Many of your neighbours have already done so "
    "and are glad of it."
)
MINUTES = (
    "Here are the minutes of the garden club. We agreed to plant the tulips along the south wall, "
    "to mend the gate before winter, and to ask the school whether the children would like a bed "
    "of their own. The next meeting is in the library, and somebody should bring biscuits."
)


def offer(number=0, text=PITCH, **fields):
    """Each variant has its own sender, subject, greeting and last words."""
    own = {"From": f"agent{number}@host{number}.example", "Message_ID": f"<{number}@offer.example>"}
    body = f"Dear {'abcdefghij'[number % 10] * 4},\n{text}\nYours, agent {'x' * (number + 1)}"
    return letter(body, f"Your storage plan, case {number}", **own | fields)


def minutes(number=0):
    return offer(number, MINUTES, From="club@example.org", Subject="Minutes")


def forward(*messages, author="ann@example.net", feedback=None, kind="message/rfc822"):
    """With `feedback`, in ARF."""
    parts = [b"Content-Type: text/plain\r\n\r\nPlease look at this."]
    if feedback:
        fields = (
            f"Feedback-Type: {feedback}\r\nUser-Agent: t/1\r\nVersion: 1\r\nSource-IP: 192.0.2.9"
        )
        parts.append(b"Content-Type: message/feedback-report\r\n\r\n%b\r\n" % fields.encode())
    parts += [b"Content-Type: %b\r\n\r\n%b" % (kind.encode(), raw) for raw in messages]
    outer = "report; report-type=feedback-report" if feedback else "mixed"
    head = (
        f"From: {author}\r\nTo: spam@example.net\r\nSubject: Fwd\r\nMIME-Version: 1.0\r\n"
        f"Date: Thu, 01 Jan 2026 09:00:00 +0000\r\nMessage-ID: <f@example.net>\r\n"
        f'Content-Type: multipart/{outer}; boundary="fwd"\r\n'
    )
    return head.encode() + b"".join(b"\r\n--fwd\r\n" + part for part in parts) + b"\r\n--fwd--\r\n"


def forward_as_file(raw, name="offer.eml"):
    mail = EmailMessage(SMTP)
    mail["From"], mail["Subject"] = "ann@example.net", "Fwd"
    mail.set_content("See the file.")
    mail.add_attachment(raw, "application", "octet-stream", filename=name)
    return mail.as_bytes()
