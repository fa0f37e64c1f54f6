"""`igcs tune`"""

import os
import re
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

import click

from appliance.cli.commands.replay import inside_option
from appliance.cli.context import Context
from appliance.cli.terminal import printable
from appliance.errors import IgcsError
from appliance.settings import Settings
from appliance.settings.dump import differences, toml_value

if TYPE_CHECKING:
    from appliance.tuning.trial import Sender

CAPTURE = click.Path(exists=True, dir_okay=False)
MAX_NAMED = 10
FEW_HONEST = 20
OUTCOMES = (
    "Honest senders",
    "  damped or stopped",
    "Spammers",
    "  stopped",
    "  median sessions before that",
)


@click.command("tune")
@click.option("--ham", multiple=True, type=CAPTURE, help="A capture of honest senders; repeats.")
@click.option("--spam", multiple=True, type=CAPTURE, help="A capture of spammers; repeats.")
@click.option(
    "--spammer",
    multiple=True,
    metavar="DEVICE",
    help="A spammer's MAC, host name or address; repeats. All other senders are then honest.",
)
@inside_option
@click.option(
    "--output", type=click.Path(path_type=Path), metavar="FILE", help="A new file for the settings."
)
@click.pass_obj
def command(
    context: Context,
    ham: tuple[str, ...],
    spam: tuple[str, ...],
    spammer: tuple[str, ...],
    inside: tuple[IPv4Network | IPv6Network, ...],
    output: Path | None,
) -> None:
    """Fit the behaviour filter's thresholds and weights to your own labelled captures."""
    from tabulate import tabulate

    from appliance.paths.networks import InsideNetworks
    from appliance.tuning.fit import fitted
    from appliance.tuning.trial import Capture, Trials

    if not (ham or (spam and spammer)):
        raise click.UsageError("Give honest senders too: --ham, or --spam with --spammer.")
    if output and output.exists():
        raise IgcsError(f"{output}: exists already; name a new file")
    captures = [Capture(path, False) for path in ham] + [Capture(path, True) for path in spam]
    with context.open_store() as store:
        old, trials = context.settings, Trials(store, captures, spammer, InsideNetworks(inside))
        new = fitted(old, trials.run(old, tracing=True))
        before, after = trials.run(old), trials.run(new)
    rows = zip(OUTCOMES, _outcomes(before), _outcomes(after), strict=True)
    click.echo(tabulate(rows, ("On these captures", "Before", "After"), missingval="-") + "\n")
    changes = list(differences(old, new))
    click.echo(tabulate(changes, ("Setting", "Was", "Is")) if changes else "No setting changes.")
    for what, left in (
        ("Honest, but still damped", [s for s in after if s.is_warned and not s.is_spammer]),
        ("Still not stopped", [s for s in after if s.is_spammer and s.stopped_after is None]),
    ):
        if left:
            names = ", ".join(sender.label for sender in left[:MAX_NAMED])
            click.echo(printable(f"{what}: {names}{', ...' * (len(left) > MAX_NAMED)}"))
    honest = sum(not sender.is_spammer for sender in after)
    if changes and honest < FEW_HONEST:
        click.echo(f"With only {honest} honest senders to go on, others may be stopped.", err=True)
    if output:
        _write(output, new)
        click.echo(f"\nTry them: igcs --config {output} run --inside IFACE --observe")
    elif changes:
        click.echo("\nTo keep them, add --output FILE.")


def _outcomes(senders: "list[Sender]") -> list[float | None]:
    honest = [sender.is_warned for sender in senders if not sender.is_spammer]
    spammers = [sender.stopped_after for sender in senders if sender.is_spammer]
    stops = [sessions for sessions in spammers if sessions is not None]
    return [len(honest), sum(honest), len(spammers), len(stops), median(stops) if stops else None]


def _write(path: Path, settings: Settings) -> None:
    changed = {key: new for key, _, new in differences(Settings(), settings)}
    for profile in {key.split(".")[1] for key in changed if re.match(r"wpf\.\w+\.", key)}:
        # A parameter that is left out could follow another: see settings/wpf.py.
        for name, parameter in vars(getattr(settings.wpf, profile)).items():
            changed |= {f"wpf.{profile}.{name}.{k}": v for k, v in vars(parameter).items()}
    lines = [f"{key} = {toml_value(value)}\n" for key, value in sorted(changed.items())]
    try:
        # Private, since settings may hold a webhook's token.
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write("".join(["# Written by igcs tune.\n", *lines]).encode())
    except OSError as error:
        raise IgcsError(f"{path}: cannot be written: {error.strerror}") from error
