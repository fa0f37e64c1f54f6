"""Mail that igcs itself has sent, so that it is not held when it comes by again.

A released message must stay byte for byte as it was, so nothing in it can vouch for it. Instead
its digest is noted here, where no sender can write.
"""

from collections.abc import Iterable
from hashlib import sha256

from appliance.lscdb.store import Store, pack, records
from appliance.model import Message

PREFIX = b"kp"
DOWNLOADS = ("pop3", "imap")
TRANSIT_SECONDS = 3600


class Passes:
    def __init__(self, store: Store) -> None:
        self._store = store

    def grant(self, message: Message, recipients: Iterable[str], now: float, keep: float) -> None:
        """It passes to these recipients for an hour, and out of a mailbox for `keep` seconds."""
        named = sorted(recipient.lower() for recipient in recipients)
        key = _prefix(message) + sha256(pack([message.sha256, named])).digest()[:12]
        record = {
            "sha256": message.sha256,
            "body": _body_digest(message),
            "recipients": named,
            "time": now,
            "until": now + max(keep, TRANSIT_SECONDS),
        }
        with self._store.transaction(write=True) as transaction:
            transaction.put(key, pack(record))

    def admit(self, message: Message, protocol: str, now: float) -> bool:
        with self._store.transaction() as transaction:
            granted = [record for _, record in records(transaction, _prefix(message))]
        if protocol in DOWNLOADS:
            granted = [record for record in granted if now < record["until"]]
        else:
            granted = [record for record in granted if now < record["time"] + TRANSIT_SECONDS]
        if not granted:
            return False
        body = _body_digest(message)
        same = [r for r in granted if r["sha256"] == message.sha256 or (body and r["body"] == body)]
        if protocol in DOWNLOADS:
            return bool(same)
        named = {recipient for record in same for recipient in record["recipients"]}
        return bool(message.recipients) and named.issuperset(map(str.lower, message.recipients))

    def expire(self, now: float) -> None:
        with self._store.transaction() as transaction:
            old = [key for key, record in records(transaction, PREFIX) if record["until"] <= now]
        if old:
            with self._store.transaction(write=True) as transaction:
                for key in old:
                    transaction.delete(PREFIX + key)


def _prefix(message: Message) -> bytes:
    return PREFIX + sha256((message.subject or "").encode(errors="replace")).digest()[:12]


def _body_digest(message: Message) -> bytes | None:
    """Servers on the way add to the header, and complete its addresses."""
    if message.body.raw is None:
        return None
    body = message.body.raw.replace(b"\r\n", b"\n").partition(b"\n\n")[2].rstrip(b"\n")
    author = (message.author or "").lower().encode(errors="replace")
    return sha256(author + b"\n" + body).digest()
