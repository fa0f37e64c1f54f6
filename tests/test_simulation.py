"""The defaults, on simulated senders. `scripts/bench detection` runs many more seeds."""

import pytest

from scripts.simulation.scenarios import HONEST, SPAMMERS, honest_week


@pytest.mark.parametrize("name", SPAMMERS)
def test_a_spammer_is_stopped_in_time(name):
    spammer = SPAMMERS[name]
    stops = [spammer.stopped_at(seed) for seed in range(8)]
    assert None not in stops and max(stops) <= spammer.target


def test_no_honest_device_of_500_is_refused_or_slowed_in_a_week():
    hosts = honest_week(seed=0)
    assert len(hosts) == 500
    assert {host.kind for host in hosts if host.delivered} == set(HONEST)
    assert [host for host in hosts if host.refusals or host.delays] == []
