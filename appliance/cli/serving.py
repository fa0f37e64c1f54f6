"""What `igcs proxy` and `igcs milter` share."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from appliance.cli.context import Context
from appliance.cli.events import json_line, table_row
from appliance.cli.terminal import send_log_to
from appliance.model import Event

if TYPE_CHECKING:
    from appliance.paths.proxy.station import Station


def host_and_port(_: click.Context, __: click.Parameter, text: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:\[([\w:.%-]+)\]|([\w.-]+)):([0-9]{1,5})", text.strip())
    if not found or int(found[3]) > 65535:
        raise click.BadParameter(f"{text!r} is not HOST:PORT, such as 127.0.0.1:25 or [::1]:25")
    return found[1] or found[2], int(found[3])


listen_option = click.option(
    "--listen", required=True, metavar="HOST:PORT", callback=host_and_port, help="Where to listen."
)


@contextmanager
def open_station(context: Context, as_json: bool) -> Iterator["Station"]:
    from appliance.paths.bypass.background import Spool
    from appliance.paths.proxy.station import Station

    line_of = json_line if as_json else table_row

    def write_events(events: list[Event], clock_error: float) -> None:
        write(sys.stdout.fileno(), "".join(line_of(event, clock_error) for event in events))

    def write_log(lines: list[str]) -> None:
        write(sys.stderr.fileno(), "".join(lines))

    with Spool(write_log) as log, context.open_store() as store:
        send_log_to(log.put)
        yield Station(context.state, context.settings, store, write_events)


def write(fd: int, text: str) -> None:
    """Unbuffered: a thread stuck in a buffered write would keep the process from exiting."""
    data = text.encode(sys.stdout.encoding, "backslashreplace")
    while data:
        data = data[os.write(fd, data) :]
