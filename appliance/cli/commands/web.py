"""`igcs web`"""

import click

from appliance.cli.context import Context
from appliance.cli.serving import host_and_port
from appliance.errors import IgcsError

EXTRA = ("bottle", "jinja2", "markupsafe", "waitress")


@click.command("web")
@click.option(
    "--listen",
    default="127.0.0.1:8025",
    show_default=True,
    metavar="HOST:PORT",
    callback=host_and_port,
    help="Where to listen.",
)
@click.option("--json", is_flag=True, hidden=True, expose_value=False)  # As the other servers take.
@click.pass_obj
def command(context: Context, listen: tuple[str, int]) -> None:
    """Serve the pages that users' summaries link to, until SIGTERM or Ctrl-C."""
    from appliance.quarantine import Quarantine

    try:
        from appliance.web.server import serve
        from appliance.web.site import Site
    except ModuleNotFoundError as error:
        if error.name not in EXTRA:
            raise
        raise IgcsError(
            f"`igcs web` needs {error.name}: pip install 'igcs-appliance[web]'"
        ) from error

    settings, state = context.settings, context.state
    with context.open_store() as store, Quarantine(settings, state, store) as quarantine:
        serve(Site(settings, state, store, quarantine), *listen)
