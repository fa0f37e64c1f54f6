"""The packet loop's clock."""

import time


class Clock:
    """The time of day at the start, plus steady time since: a router's clock jumps by months."""

    def __init__(self) -> None:
        self._start = time.time() - time.monotonic()

    def now(self) -> float:
        return self._start + time.monotonic()

    def error(self) -> float:
        """What to add to get the time of day."""
        return time.time() - self.now()
