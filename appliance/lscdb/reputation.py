"""Damp coefficients by sender, so that a restart pardons nobody; and the operator's pardons."""

import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from appliance.lscdb.store import Store, pack, records, unpack

PREFIX = b"r"
PARDON = b"i"
PARDON_SECONDS = 60  # Long enough for each process that shares the lscDB to see it.


class Reputation(NamedTuple):
    coefficient: float
    time: float  # When it had that value.
    incidents: int = 0
    is_server: bool = False  # It was earned as a declared mail server.


def load_reputations(store: Store) -> dict[str, Reputation]:
    with store.transaction() as transaction:
        return {
            source.decode(): Reputation(
                value["damp"], value["time"], value.get("incidents", 0), value.get("server", False)
            )
            for source, value in records(transaction, PREFIX)
        }


def save_reputations(
    store: Store, changes: Mapping[str, Reputation], spent: Iterable[str] = ()
) -> None:
    with store.transaction(write=True) as transaction:
        for source in spent:
            transaction.delete(PREFIX + source.encode())
        for source, (coefficient, when, incidents, is_server) in changes.items():
            record = {
                "damp": coefficient,
                "time": when,
                "incidents": incidents,
                "server": is_server,
            }
            transaction.put(PREFIX + source.encode(), pack(record))


def grant_pardon(store: Store, source: str) -> None:
    """Leaves word for a running gateway, which has the sender's counts in its memory."""
    with store.transaction(write=True) as transaction:
        transaction.delete(PREFIX + source.encode())
        transaction.put(PARDON + source.encode(), pack({"time": time.time()}))


class Pardons:
    """Tells of each pardon once. Those from before its making have no counts left to clear."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._told = self._stored()

    def is_new(self, source: str) -> bool:
        with self._store.transaction() as transaction:
            stored = transaction.get(PARDON + source.encode())
        if stored is None or self._told.get(source) == unpack(stored):
            return False
        self._told[source] = unpack(stored)
        return True

    def take_all(self) -> list[str]:
        stored = self._stored()
        new = [source for source in stored if self.is_new(source)]
        old = {k: v for k, v in stored.items() if abs(time.time() - v["time"]) > PARDON_SECONDS}
        if old:
            with self._store.transaction(write=True) as transaction:
                for source, value in old.items():
                    if transaction.get(PARDON + source.encode()) == pack(value):
                        transaction.delete(PARDON + source.encode())
        return new

    def _stored(self) -> dict[str, Any]:
        with self._store.transaction() as transaction:
            return {source.decode(): value for source, value in records(transaction, PARDON)}
