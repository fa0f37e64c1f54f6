"""`igcs list`"""

import json
import logging
import sys
from pathlib import Path

import click

from appliance.cli.context import Context, json_option
from appliance.cli.terminal import counted, printable
from appliance.errors import IgcsError
from appliance.lscdb.entries import entry_of
from appliance.lscdb.lists import NAMES, Lists, key_for

log = logging.getLogger(__name__)

list_argument = click.argument("name", type=click.Choice(NAMES, case_sensitive=False))


@click.group("list")
def command() -> None:
    """Keep the block, allow and mailserver lists. Changes apply at once."""


@command.command()
@list_argument
@click.argument("value")
@click.pass_obj
def add(context: Context, name: str, value: str) -> None:
    """Add an address, network, MAC, mailbox, domain or phone number."""
    key = _key(name, value)
    with context.open_store() as store:
        lists = Lists(store)
        added = lists.add(name, [key])
        holders = lists.holding(key)
    kind, shown = entry_of(key)
    said = f"Added the {kind} {shown} to" if added else f"The {kind} {shown} is already on"
    click.echo(printable(f"{said} the {name} list."))
    if "allow" in holders and "block" in holders:
        log.warning("%s is on both the allow and the block list, and allow wins", shown)


@command.command()
@list_argument
@click.argument("value")
@click.pass_obj
def remove(context: Context, name: str, value: str) -> None:
    """Remove an entry."""
    key = _key(name, value)
    shown = entry_of(key).value
    with context.open_store() as store:
        if not Lists(store).remove(name, key):
            raise IgcsError(f"{shown} is not on the {name} list")
    click.echo(printable(f"Removed {shown} from the {name} list."))


@command.command("import")
@list_argument
@click.argument("file", type=click.Path(path_type=Path, allow_dash=True))
@click.pass_obj
def import_(context: Context, name: str, file: Path) -> None:
    """Add every entry of a file, or none if one is wrong. '#' or ' ;' starts a comment."""
    from appliance.lscdb.listfile import read_list_file

    keys, titles = read_list_file(file, name)
    for number in titles:
        log.warning("%s, line %d: skipped as a title", file, number)
    with context.open_store() as store:
        added = Lists(store).add(name, keys)
    known = f"; {len(keys) - added:,} already there" if added < len(keys) else ""
    click.echo(f"Added {counted(added, 'entry', 'entries')} to the {name} list{known}.")


@command.command()
@json_option
@click.pass_obj
def show(context: Context, as_json: bool) -> None:
    """Show every entry."""
    shown = 0
    with context.open_store() as store:
        for name, (kind, value) in Lists(store):
            if as_json:
                print(json.dumps({"list": name, "kind": kind, "value": value}))
            else:
                heading = "" if shown else f"{'List':10}  {'Kind':7}  Value\n"
                print(f"{heading}{name:10}  {kind:7}  {printable(value)}")
            shown += 1
    if not shown and not as_json:
        print("The lists are empty.")
    sys.stdout.flush()


def _key(name: str, value: str) -> bytes:
    try:
        return key_for(name, value)
    except ValueError as error:
        raise click.BadParameter(printable(str(error)), param_hint="VALUE") from error
