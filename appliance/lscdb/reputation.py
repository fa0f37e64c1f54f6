"""Damp coefficients by sender, so that a restart pardons nobody."""

from collections.abc import Mapping
from typing import NamedTuple

from appliance.lscdb.store import Store, pack, records

PREFIX = b"r"


class Reputation(NamedTuple):
    coefficient: float
    time: float  # When it had that value.


def load_reputations(store: Store) -> dict[str, Reputation]:
    with store.transaction() as transaction:
        return {
            source.decode(): Reputation(value["damp"], value["time"])
            for source, value in records(transaction, PREFIX)
        }


def save_reputations(
    store: Store, changes: Mapping[str, Reputation], expired_before: float = 0
) -> None:
    expired = [name for name, old in load_reputations(store).items() if old.time < expired_before]
    if not changes and not expired:
        return
    with store.transaction(write=True) as transaction:
        for source in expired:
            transaction.delete(PREFIX + source.encode())
        for source, (coefficient, time) in changes.items():
            transaction.put(PREFIX + source.encode(), pack({"damp": coefficient, "time": time}))
