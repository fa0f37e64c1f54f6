"""Keeps the proxy's process alive. One that hangs is killed, since a dead one diverts nothing."""

import logging
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

from appliance.errors import IgcsError
from appliance.settings import Settings

log = logging.getLogger(__name__)

START_SECONDS = 120
SILENT_SECONDS = 8
STOP_SECONDS = 10
POLL_SECONDS = 0.25
FIRST_PAUSE, LONGEST_PAUSE = 2, 300


class Orders(NamedTuple):
    """The child reads them from its standard input, and ends when that does."""

    state: Path
    settings: Settings
    interfaces: Sequence[str]


class Child:
    def __init__(self, module: Sequence[str], orders: Orders, write: Callable[[str], None]) -> None:
        self._module = module
        self._orders = orders
        self._write = write
        self._stopping = threading.Event()
        # It reports as it would to systemd.
        self._beats = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._beats.bind("")
        self._beats.settimeout(POLL_SECONDS)
        if not self._start():
            self._end()
            raise IgcsError("the transparent proxy did not start")
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def close(self) -> None:
        self._stopping.set()
        self._watcher.join()
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_SECONDS)
        self._end()
        self._beats.close()

    def _start(self) -> bool:
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", *self._module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the gateway, which removes the rules first.
            env={
                **os.environ,
                "NOTIFY_SOCKET": "@" + self._beats.getsockname()[1:].decode(),
                "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            },
        )
        self._reader = threading.Thread(
            target=self._pass_events, args=[process.stdout], daemon=True
        )
        self._reader.start()
        assert process.stdin
        with suppress(BrokenPipeError):
            pickle.dump(self._orders, process.stdin)
            process.stdin.flush()
        return self._hears_within(START_SECONDS)

    def _watch(self) -> None:
        pause = FIRST_PAUSE
        while True:
            began = time.monotonic()
            while self._hears_within(SILENT_SECONDS):
                pass
            if self._stopping.is_set():
                return
            fate = "hung" if self._process.poll() is None else "died"
            self._end()
            log.warning("the transparent proxy %s; mail takes the packet path meanwhile", fate)
            if time.monotonic() - began > LONGEST_PAUSE:
                pause = FIRST_PAUSE
            if self._stopping.wait(pause):
                return
            pause = min(2 * pause, LONGEST_PAUSE)
            with suppress(OSError):
                if self._start():
                    log.info("the transparent proxy is back")

    def _hears_within(self, seconds: float) -> bool:
        for _ in range(round(seconds / POLL_SECONDS)):
            if self._stopping.is_set() or self._process.poll() is not None:
                break
            with suppress(TimeoutError):
                return bool(self._beats.recv(64))
        return False

    def _end(self) -> None:
        self._process.kill()
        self._process.wait()
        self._reader.join(1)
        with suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()

    def _pass_events(self, events: IO[bytes]) -> None:
        with events:
            for line in events:
                if line.endswith(b"\n"):
                    with suppress(OSError):
                        self._write(line.decode(errors="replace"))
