"""`igcs tune`, on simulated captures."""

import pytest

from tests.support.wire import HELLO, QUIT, Connection, pcap, transaction


def capture(path, *senders):
    """Each sender is an address, a port, its sessions and its servers."""
    links = [
        Connection(client, f"192.0.2.{1 + index % servers}", port, 1024 + index)
        for client, port, sessions, servers in senders
        for index in range(sessions)
    ]
    lines = [*HELLO, *transaction(), *QUIT]
    path.write_bytes(pcap([packet for link in links for packet in link.whole(lines)], step=0.1))
    return path


def stopped(igcs, *paths):
    events = [event for path in paths for event in igcs.json("replay", path)]
    return {event["client"] for event in events if event["action"] != "accept"}


@pytest.fixture
def ham(tmp_path):
    """By default the first is taken for a bot."""
    return capture(tmp_path / "ham.pcap", ("10.0.0.5", 25, 30, 24), ("10.0.0.6", 587, 10, 1))


def test_tuning_spares_the_honest_stops_the_spammers_and_keeps_other_settings(igcs, ham, tmp_path):
    spam = capture(tmp_path / "spam.pcap", ("10.0.0.66", 25, 90, 90), ("10.0.0.67", 587, 80, 1))
    igcs.configure('damp.step = 0.2\ndevices.leases = ["/a \\"b\\""]')
    assert stopped(igcs, ham, spam) == {"10.0.0.5", "10.0.0.66"}
    shown = igcs("tune", "--ham", ham, "--spam", spam, "--output", tmp_path / "tuned.toml").stdout
    rows = [line.split() for line in shown.splitlines()]
    assert ["damped", "or", "stopped", "1", "0"] in rows and ["stopped", "1", "2"] in rows
    igcs.config = tmp_path / "tuned.toml"
    assert stopped(igcs, ham, spam) == {"10.0.0.66", "10.0.0.67"}
    assert "damp.step = 0.2\n" in igcs.config.read_text()
    # Other traffic of the same kinds, which the fit has not seen.
    unseen = ("10.0.0.7", 25, 28, 26), ("10.0.0.8", 587, 12, 1), ("10.0.0.68", 25, 70, 60)
    assert stopped(igcs, capture(tmp_path / "new.pcap", *unseen)) == {"10.0.0.68"}


def test_settings_that_fit_are_left_alone(igcs, tmp_path):
    mixed = capture(tmp_path / "mixed.pcap", ("10.0.0.5", 25, 5, 2), ("10.0.0.66", 25, 90, 90))
    assert "No setting changes" in igcs("tune", "--ham", mixed, "--spammer", "10.0.0.66").stdout


def test_mistakes_are_explained(igcs, ham, tmp_path):
    assert "--ham" in igcs("tune", "--spam", ham, status=2).stderr
    assert "no such sender" in igcs("tune", "--ham", ham, "--spammer", "tv", status=1).stderr
    assert "exists already" in igcs("tune", "--ham", ham, "--output", ham, status=1).stderr
    assert "no SMTP session" in igcs("tune", "--ham", capture(tmp_path / "none"), status=1).stderr
