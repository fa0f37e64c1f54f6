"""A socket in the state folder, on which the running gateway tells its counters."""

import json
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from appliance.errors import IgcsError

NAME = "status.sock"
TIMEOUT = 5


@contextmanager
def _address(state: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, so it goes by way of the open folder."""
    folder = os.open(state, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{NAME}"
    finally:
        os.close(folder)


def read_status(state: Path) -> dict[str, Any]:
    try:
        with socket.socket(socket.AF_UNIX) as link, _address(state) as address:
            link.settimeout(TIMEOUT)
            link.connect(address)
            status: dict[str, Any] = json.load(link.makefile("rb"))
            return status
    except (FileNotFoundError, ConnectionRefusedError) as error:
        raise IgcsError(f"the gateway is not running with the state folder {state}") from error
    except (OSError, ValueError) as error:
        raise IgcsError(f"{state / NAME}: the gateway does not answer: {error}") from error


@contextmanager
def serving_status(state: Path, status: Callable[[], dict[str, Any]]) -> Iterator[None]:
    with socket.socket(socket.AF_UNIX) as server, _address(state) as address:
        (state / NAME).unlink(missing_ok=True)
        server.bind(address)
        os.chmod(address, 0o600)
        server.listen()
        threading.Thread(target=_answer, args=(server, status), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown(socket.SHUT_RDWR)
            (state / NAME).unlink(missing_ok=True)


def _answer(server: socket.socket, status: Callable[[], dict[str, Any]]) -> None:
    while True:
        try:
            link, _ = server.accept()
        except OSError:
            return
        with link, suppress(OSError):
            link.sendall(json.dumps(status()).encode())
