"""Serves the application with waitress, until SIGTERM or Ctrl-C."""

import logging
import signal
from urllib.parse import urlsplit

from waitress.server import create_server

from appliance.errors import IgcsError
from appliance.paths.bypass.background import repeating
from appliance.web.application import create_application
from appliance.web.site import Site

log = logging.getLogger(__name__)

HOUSEKEEPING_SECONDS = 2
MAX_HEADER = 32 << 10
MAX_BODY = 32 << 20
IDLE_SECONDS = 20


def serve(site: Site, host: str, port: int) -> None:
    host = f"[{host}]" if ":" in host else host
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    application = create_application(site)
    try:
        server = create_server(
            application,
            listen=f"{host}:{port}",
            ident="igcs",
            url_prefix=urlsplit(site.settings.notices.url).path.rstrip("/"),
            max_request_header_size=MAX_HEADER,
            max_request_body_size=MAX_BODY,
            channel_timeout=IDLE_SECONDS,
            cleanup_interval=IDLE_SECONDS // 4,
            connection_limit=500,
            asyncore_use_poll=True,
            log_socket_errors=False,
        )
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise IgcsError(f"cannot listen on {host}:{port}: {cause}") from error

    def keep_house() -> None:
        site.store.forget_dead_readers()
        site.quarantine.keep_house()
        site.store.save_snapshot(unless_within=site.settings.storage.snapshot_seconds)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with repeating([keep_house], HOUSEKEEPING_SECONDS):
        try:
            log.info("ready: web on http://%s:%s/", host, getattr(server, "effective_port", port))
            server.run()
        except KeyboardInterrupt:  # Just before waitress would have caught it.
            pass
