"""The global options, and what they open."""

import os
from functools import cached_property
from pathlib import Path

import click

from appliance.lscdb.store import Store
from appliance.settings import Settings, load_settings

json_option = click.option("--json", "as_json", is_flag=True, help="One JSON object a line.")


def default_state() -> Path:
    if os.geteuid() == 0:
        return Path("/var/lib/igcs")
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "igcs"


class Context:
    def __init__(self, state: Path | None, config: Path | None) -> None:
        self._state = state
        self.config = config

    @cached_property
    def settings(self) -> Settings:
        return load_settings(self.config)

    @cached_property
    def state(self) -> Path:
        return self._state or Path(self.settings.storage.state or default_state())

    def open_store(self) -> Store:
        snapshot = self.settings.storage.snapshot_of(self.state)
        return Store(self.state, self.settings.limits.store_mb, snapshot)
