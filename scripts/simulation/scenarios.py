"""The cases that the default settings must get right."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from appliance.lscdb.lists import Lists, key_for
from appliance.lscdb.store import Store
from appliance.settings import Settings
from scripts.simulation import senders
from scripts.simulation.network import Host, Network, Process

Habit = Callable[[Network, Host, Random], Process]
MAIL_SERVER = "10.0.9.25"


class Spammer(NamedTuple):
    habit: Habit
    unit: str  # "session" or "message"
    target: int

    def stopped_at(self, seed: int) -> int | None:
        host = _host("spammer", 0)
        with _network() as network:
            running = self.habit(network, host, Random(seed))
            network.run([_until_refused(running, host)], 4 * senders.HOUR)
        return host.stopped_at_session if self.unit == "session" else host.stopped_at_message


SPAMMERS = {
    "direct bot, plain": Spammer(
        partial(senders.direct_bot, security="plain", gap=1), "session", 20
    ),
    "direct bot, STARTTLS": Spammer(
        partial(senders.direct_bot, security="starttls", gap=1), "session", 20
    ),
    "a session a minute, plain": Spammer(
        partial(senders.direct_bot, security="plain", gap=60), "session", 30
    ),
    "a session a minute, STARTTLS": Spammer(
        partial(senders.direct_bot, security="starttls", gap=60), "session", 30
    ),
    "stolen login, a session a message": Spammer(
        partial(senders.stolen_login, per_session=1), "message", 200
    ),
    "stolen login, one encrypted session": Spammer(
        partial(senders.stolen_login, per_session=400), "message", 200
    ),
}
HONEST: dict[str, tuple[Habit, int]] = {
    "phones and laptops": (senders.person, 449),
    "mail merges": (partial(senders.person, merges=True), 20),
    "printers": (senders.printer, 15),
    "clients of a dead server": (senders.retrying_client, 15),
    "declared mail server": (senders.mail_server, 1),
}


def honest_week(seed: int) -> list[Host]:
    random = Random(seed)
    kinds = [kind for kind, (_, count) in HONEST.items() for _ in range(count)]
    hosts = [_host(kind, index) for index, kind in enumerate(kinds)]
    hosts[-1].address = MAIL_SERVER
    with _network() as network:
        running = [HONEST[host.kind][0](network, host, Random(random.random())) for host in hosts]
        network.run([*running, senders.new_leases(hosts[:-1], random)], 7 * senders.DAY)
    return hosts


def _host(kind: str, index: int) -> Host:
    return Host(kind, f"10.0.{index // 250}.{1 + index % 250}", b"\2" + (index + 1).to_bytes(5))


def _until_refused(process: Process, host: Host) -> Process:
    while not host.refusals:
        yield next(process)


@contextmanager
def _network() -> Iterator[Network]:
    with tempfile.TemporaryDirectory() as state, Store(Path(state)) as store:
        Lists(store).add("mailserver", [key_for("mailserver", MAIL_SERVER)])
        yield Network(Settings(), store)
