"""`igcs downloads`"""

import json

import click

from appliance.cli.context import Context, json_option

LABELS = {
    "replaced": "Replies with a notice in place of spam",
    "spam_bytes": "Bytes that the server sent in them",
    "notice_bytes": "Bytes sent on instead",
    "saved_bytes": "Bytes kept off the air",
    "not_held": "Spam passed, since it could not be held",
    "not_judged": "Messages passed unjudged, past a limit",
}


@click.command("downloads")
@json_option
@click.pass_obj
def command(context: Context, as_json: bool) -> None:
    """Show what the POP3 and IMAP proxies have kept off the air."""
    from tabulate import tabulate

    from appliance.lscdb.downloads import read_counts

    with context.open_store() as store:
        counts = read_counts(store)
    if as_json:
        for protocol, record in counts.items():
            click.echo(json.dumps({"protocol": protocol, **record}))
        return
    rows = [(label, *(row[key] for row in counts.values())) for key, label in LABELS.items()]
    click.echo(tabulate(rows, ("", *map(str.upper, counts)), intfmt=","))
