"""DNS look-ups and list subscriptions. docs/lookups.md and docs/subscriptions.md explain them."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal

from appliance.settings.kinds import Range

MAX_LISTS = 32


@dataclass(frozen=True)
class Dns:
    pass


@dataclass(frozen=True)
class Subscription:
    name: str = ""
    url: str = ""
    list: Literal["block", "allow"] = "block"
    refresh_hours: Annotated[float, Range(0.01, 8760)] = 12
    private: bool = False


@dataclass(frozen=True)
class Subscriptions:
    lists: tuple[Subscription, ...] = ()
    max_mb: Annotated[int, Range(1, 1024)] = 32
    timeout_seconds: Annotated[float, Range(0.1, 3600)] = 300

    def __post_init__(self) -> None:
        _check_count("lists", len(self.lists))
        names = [entry.name for entry in self.lists]
        for number, entry in enumerate(self.lists, 1):
            if not re.fullmatch(r"\w[\w.-]{0,63}", entry.name):
                raise ValueError(f"list number {number} needs a name of one word")
            if names.count(entry.name) > 1:
                raise ValueError(f"two lists have the name {entry.name}")
            # The address may hold a password, so no message repeats it.
            if not re.fullmatch(r"(?i)https?://(?!/)[!-~]+", entry.url):
                raise ValueError(
                    f"{entry.name} needs a url that starts with https:// or http://, "
                    "in ASCII and without spaces"
                )


def _check_count(key: str, count: int) -> None:
    if count > MAX_LISTS:
        raise ValueError(f"{key} has {count} entries, and the limit is {MAX_LISTS}")
