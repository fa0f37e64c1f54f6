"""`igcs run`"""

import signal
from contextlib import ExitStack

import click

from appliance.cli.context import Context, json_option
from appliance.cli.serving import event_writer, spooled_log, write_output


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
    from appliance.paths.bypass.daemon import Daemon, Options

    options = Options(context.state, inside, observe, driver)
    with spooled_log(), context.open_store() as store, ExitStack() as stack:
        daemon = Daemon(options, context.settings, store, event_writer(as_json))
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: daemon.stop())
        if context.settings.transparent.protocols and not observe:
            from appliance.paths.diversion import diverting

            child = ["appliance.cli.transparent", *["--json"] * as_json]
            stack.enter_context(
                diverting(context.state, context.settings, inside, child, write_output)
            )
        with daemon.started():
            daemon.serve()
