"""`igcs demo`"""

import tempfile
from pathlib import Path

import click

from appliance.cli.context import Context
from appliance.cli.events import HEADING, table_row
from appliance.cli.summary import Summary
from appliance.model import Event


@click.command("demo")
@click.option("--live", is_flag=True, help="Use network namespaces and the real queue. Needs root.")
@click.pass_obj
def command(context: Context, live: bool) -> None:
    """Stop an infected laptop on a simulated guest network. Your lscDB is not touched."""
    settings, summary = context.settings, Summary()
    with tempfile.TemporaryDirectory(prefix="igcs-demo-") as folder:
        events: list[Event]
        if live:
            from appliance.demo.live import play_live

            click.echo("A simulated guest network, sending through the kernel's queue.\n")
            events, remark = play_live(Path(folder), settings)
        else:
            from appliance.demo.offline import play_offline

            click.echo("A simulated guest network, captured and replayed.\n")
            events, remark = play_offline(Path(folder), settings)
    click.echo(HEADING)
    stopped_sessions = set()
    for event in events:
        summary.add(event)
        # A replay reads on where the gateway would have hung up: one row for each is enough.
        if event.session.client_port not in stopped_sessions:
            click.echo(table_row(event), nl=False)
        if event.verdict.refuses:
            stopped_sessions.add(event.session.client_port)
    click.echo(f"\n{summary.text('Stopped')}\n{remark}")
