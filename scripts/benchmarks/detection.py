"""How soon simulated spammers are stopped, and whether simulated honest senders ever are."""

from math import inf
from statistics import median

from tabulate import tabulate

from scripts.simulation.scenarios import HONEST, SPAMMERS, honest_week

SPAMMER_SEEDS = 200
WEEKS = 10


def detection() -> bool:
    rows, met = [], True
    for name, spammer in SPAMMERS.items():
        stops = [spammer.stopped_at(seed) or inf for seed in range(SPAMMER_SEEDS)]
        rows.append(
            (name, spammer.unit + "s", min(stops), median(stops), max(stops), spammer.target)
        )
        met &= max(stops) <= spammer.target
    headers = (f"Stopped, {SPAMMER_SEEDS} seeds", "within", "least", "median", "most", "target")
    print(tabulate(rows, headers) + "\n", flush=True)

    hosts = [host for seed in range(WEEKS) for host in honest_week(seed)]
    counts = ("sessions", "delivered", "refusals", "delays")
    totals = [
        (kind, *(sum(getattr(h, count) for h in hosts if h.kind == kind) for count in counts))
        for kind in HONEST
    ]
    print(tabulate(totals, (f"{WEEKS} weeks of 500 devices", *counts), intfmt=",") + "\n")
    return met and not any(host.refusals or host.delays for host in hosts)


BENCHMARKS = (detection,)
