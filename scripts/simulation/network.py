"""Plays senders side by side on a simulated clock, and notes what the gateway did to each."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count

from appliance._native.refusal import Segment
from appliance.demo.story import START
from appliance.gateway.core import Gateway
from appliance.lscdb.entries import packed_address
from appliance.lscdb.store import Store
from appliance.paths.bypass.conntrack import Route
from appliance.paths.bypass.injector import build_packet
from appliance.paths.inspector import Inspector
from appliance.paths.networks import InsideNetworks
from appliance.settings import Settings
from scripts.simulation.talk import Line

FIN, SYN, RST, ACK = 1, 2, 4, 16
DROP, HOLD = 1, 2
SEGMENT = 32000
ROUND_TRIP = 0.03

Process = Iterator[float]  # Yields the seconds to wait.


@dataclass
class Host:
    kind: str
    address: str
    mac: bytes
    sessions: int = 0
    delivered: int = 0
    refusals: int = 0
    delays: int = 0
    # At its first refusal, that session included.
    stopped_at_session: int | None = None
    stopped_at_message: int | None = None


class Network:
    def __init__(self, settings: Settings, store: Store) -> None:
        gateway, direction_of = Gateway(settings, store), InsideNetworks().direction_of
        inspector = Inspector(gateway, settings, direction_of, lambda event: None)
        self._engine = inspector.engine(enforcing=True, replaying=False, strict=True)
        self._numbers = count()
        self.now = START

    def run(self, processes: Iterable[Process], seconds: float) -> None:
        end = self.now + seconds
        due = [(self.now, next(self._numbers), process) for process in processes]
        while due and due[0][0] < end:
            self.now, _, process = heapq.heappop(due)
            self._engine.tick(self.now)
            self._engine.outbox.clear()
            if (wait := next(process, None)) is not None:
                heapq.heappush(due, (self.now + wait, next(self._numbers), process))

    def session(self, host: Host, server: str, port: int, lines: Iterable[Line] | None) -> Process:
        """With no lines, the server never answers. A delayed reply is counted, but slows nobody."""
        number = next(self._numbers)
        route = Route(
            packed_address(host.address), 1024 + number % 60000, packed_address(server), port
        )
        ways = {True: route, False: route.reversed()}
        sent = {True: number * 7919 % 2**31, False: number * 104729 % 2**31}

        def passes(from_client: bool, flags: int, data: bytes = b"") -> bool:
            segment = Segment(False, sent[from_client], sent[not from_client], flags, None, data)
            sent[from_client] += len(data) + bool(flags & (SYN | FIN))
            packet = build_packet(ways[from_client], segment)
            decision = self._engine.feed(packet, self.now, host.mac if from_client else None)
            if decision == HOLD:
                host.delays += 1
                self._engine.hold(None)
            elif decision == DROP:
                host.refusals += 1
                if host.refusals == 1:
                    host.stopped_at_session, host.stopped_at_message = host.sessions, host.delivered
            return decision != DROP

        host.sessions += 1
        passes(True, SYN)
        if lines is None or not (passes(False, SYN | ACK) and passes(True, ACK)):
            return
        for line in lines:
            if line.from_client:
                yield ROUND_TRIP + line.pause
            for at in range(0, len(line.data), SEGMENT):
                if not passes(line.from_client, ACK, line.data[at : at + SEGMENT]):
                    return
            host.delivered += line.ends_message
        passes(False, FIN | ACK)
        passes(True, FIN | ACK)
