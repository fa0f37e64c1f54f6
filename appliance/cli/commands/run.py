"""`igcs run`"""

import os
import signal
import sys

import click

from appliance.cli.context import Context, json_option
from appliance.cli.events import json_line, table_row
from appliance.cli.terminal import send_log_to
from appliance.model import Event


@click.command("run")
@click.option(
    "--inside",
    multiple=True,
    required=True,
    metavar="IFACE",
    help="The interface or bridge port that faces your users; may be repeated.",
)
@click.option("--observe", is_flag=True, help="Inspect and report, but enforce nothing.")
@click.option(
    "--driver",
    type=click.Choice(["native", "netfilterqueue"]),
    default="native",
    show_default=True,
    help="How to read the kernel's queue.",
)
@json_option
@click.pass_obj
def command(
    context: Context, inside: tuple[str, ...], observe: bool, driver: str, as_json: bool
) -> None:
    """Filter the mail that this machine forwards, until SIGTERM or Ctrl-C. Needs root."""
    from appliance.paths.bypass.background import Spool
    from appliance.paths.bypass.daemon import Daemon, Options

    line_of = json_line if as_json else table_row

    def write_events(events: list[Event], clock_error: float) -> None:
        _write(sys.stdout.fileno(), "".join(line_of(event, clock_error) for event in events))

    def write_log(lines: list[str]) -> None:
        _write(sys.stderr.fileno(), "".join(lines))

    options = Options(context.state, inside, observe, driver)
    with Spool(write_log) as log, context.open_store() as store:
        send_log_to(log.put)
        daemon = Daemon(options, context.settings, store, write_events)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: daemon.stop())
        with daemon.started():
            daemon.serve()


def _write(fd: int, text: str) -> None:
    """Unbuffered: a thread stuck in a buffered write would keep the process from exiting."""
    data = text.encode(sys.stdout.encoding, "backslashreplace")
    while data:
        data = data[os.write(fd, data) :]
