import sys

import click

from appliance.errors import IgcsError
from scripts.benchmarks.live import goodput, others, sessions
from scripts.benchmarks.memory import memory
from scripts.benchmarks.replay import lists, replay

BENCHMARKS = {run.__name__: run for run in (goodput, sessions, others, replay, lists, memory)}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
def main(names: tuple[str, ...]) -> None:
    """Runs the named benchmarks, or all. Exits with 1 if a target is missed."""
    try:
        missed = [name for name in names or BENCHMARKS if not BENCHMARKS[name]()]
    except IgcsError as error:
        raise click.ClickException(str(error)) from error
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)


main(prog_name="scripts/bench")
