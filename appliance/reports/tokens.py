"""Tokens for the API. Only their hashes are stored, and each holder has one at a time."""

import secrets
from hashlib import sha256

from appliance.lscdb.store import Store, pack, records, unpack

PREFIX = b"vt"
OPERATOR = ""


class ApiTokens:
    def __init__(self, store: Store) -> None:
        self._store = store

    def issue(self, holder: str) -> str:
        self.revoke(holder)
        token = "igcs_" + secrets.token_urlsafe(32)
        with self._store.transaction(write=True) as transaction:
            transaction.put(_key(token), pack({"holder": holder}))
        return token

    def revoke(self, holder: str) -> bool:
        with self._store.transaction(write=True) as transaction:
            own = [key for key, token in records(transaction, PREFIX) if token["holder"] == holder]
            for key in own:
                transaction.delete(PREFIX + key)
        return bool(own)

    def holder_of(self, token: str) -> str | None:
        with self._store.transaction() as transaction:
            stored = transaction.get(_key(token))
        return unpack(stored)["holder"] if stored else None


def _key(token: str) -> bytes:
    return PREFIX + sha256(token.encode(errors="replace")).digest()
