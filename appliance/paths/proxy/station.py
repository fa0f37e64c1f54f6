"""What all connections of one proxy or milter share: the gateway, its records and its chores."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from ipaddress import ip_network
from pathlib import Path

from appliance.devices.directory import Directory
from appliance.devices.identity import Identities, network_name
from appliance.gateway.serving import ServingGateway
from appliance.lscdb.entries import packed_address
from appliance.lscdb.store import Store
from appliance.lscdb.subscriptions.schedule import Updater
from appliance.model import Direction, Event, Session
from appliance.paths.bypass.background import Spool, repeating
from appliance.paths.bypass.clock import Clock
from appliance.paths.bypass.incidents import Incidents
from appliance.paths.networks import InsideNetworks
from appliance.paths.proxy.connection import Address
from appliance.quarantine import Quarantine
from appliance.reports import Reports
from appliance.settings import Settings

log = logging.getLogger(__name__)

HOUSEKEEPING_SECONDS = 2
QUIET_SECONDS = 60


def networks_of(texts: tuple[str, ...]) -> Callable[[str], bool]:
    """A test of whether an address is in one of them."""
    networks = InsideNetworks(ip_network(text, strict=False) for text in texts)
    return lambda address: bool(texts) and packed_address(address) in networks


class Station:
    def __init__(
        self,
        state: Path,
        settings: Settings,
        store: Store,
        write: Callable[[list[Event], float], None],
    ) -> None:
        self.state = state
        self.settings = settings
        self.store = store
        self.clock = Clock()
        self.gateway = ServingGateway(settings, store)
        self.quarantine = Quarantine(settings, state, store)
        self.reports = Reports(settings, state, store, self.quarantine)
        self.room = settings.proxy.buffer_mb << 20  # What is left for messages in memory.
        self.is_inside = networks_of(settings.proxy.inside)
        self.may_relay = networks_of(settings.proxy.relay_networks)
        self.mac_of: Callable[[str], str | None] = lambda address: None
        self._events: Spool[Event] = Spool(lambda events: write(events, self.clock.error()))
        behaviour = self.gateway.behaviour
        # There are no packets to keep.
        uncaptured = replace(settings, evidence=replace(settings.evidence, kilobytes=0))
        self._incidents = Incidents(uncaptured, state, store, behaviour, self.clock, enforced=True)
        self._directory = Directory()
        self._identities = Identities(
            self._directory, behaviour, settings.devices.ipv6_prefix, settings.limits.senders
        )
        self._warned: dict[str, float] = {}

    @contextmanager
    def started(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(self.gateway)
            stack.enter_context(self.quarantine)
            stack.enter_context(self._events)
            stack.enter_context(self._incidents)
            updater = stack.enter_context(closing(Updater(self.settings, self.store)))
            self._directory.follow(self.settings.devices.leases)
            chores = [self._keep_house, self._incidents.save, updater.poll, self._save_snapshot]
            stack.enter_context(repeating(chores, HOUSEKEEPING_SECONDS))
            yield

    def session(self, protocol: str, client: Address, server: Address) -> Session:
        now, address = self.clock.now(), client.host
        direction: Direction = "outgoing" if self.is_inside(address) else "incoming"
        source, mac, name = network_name(address, 64), None, None
        if direction == "outgoing":
            mac = self.mac_of(address)
            source = self._identities.source_of(address, mac, mac is None, now)
            self.gateway.behaviour.adopt(address, source)
            mac = mac or self._directory.holder_of(address, now)
            name = self._directory.name_of(source, address)
        return Session(now, protocol, direction, *client, *server, mac, source, name)

    def emit(self, event: Event, *, is_senders: bool = True) -> None:
        """What a sender did also goes into its device's record."""
        if is_senders:
            self._incidents.note(event)
        self._events.put(event)

    def warn(self, template: str, *values: object) -> None:
        """Each template is logged at most once a minute."""
        now = time.monotonic()
        if now >= self._warned.get(template, 0):
            self._warned[template] = now + QUIET_SECONDS
            log.warning(template, *values)

    def _keep_house(self) -> None:
        self._directory.follow(self.settings.devices.leases)
        self.store.forget_dead_readers()
        self.quarantine.keep_house()
        self.gateway.keep_house(self.clock.error())
        self.gateway.save(self.clock.error(), self.clock.now())

    def _save_snapshot(self) -> None:
        self.store.save_snapshot(unless_within=self.settings.storage.snapshot_seconds)
