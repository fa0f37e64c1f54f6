"""One line to syslog: in the traditional form to a local socket, after RFC 5424 to a host."""

import errno
import json
import os
import socket

from appliance.alerts.alert import Alert, one_line
from appliance.alerts.channel import parts_of
from appliance.settings.alerts import SYSLOG, Alerts

DAEMON_WARNING = "<28>"
MAX_BYTES = 2000  # RFC 5424 asks receivers to take 2,048.
PORT = 514


def send(settings: Alerts, alert: Alert) -> None:
    if settings.syslog.startswith("/"):
        line = _line(f"{DAEMON_WARNING}igcs[{os.getpid()}]:", alert)
        try:
            _write(settings, socket.AF_UNIX, socket.SOCK_DGRAM, settings.syslog, line)
        except OSError as error:
            if error.errno != errno.EPROTOTYPE:
                raise
            _write(settings, socket.AF_UNIX, socket.SOCK_STREAM, settings.syslog, line + b"\n")
        return
    parts = parts_of(SYSLOG, settings.syslog)
    place = (parts["host"], int(parts["port"] or PORT))
    origin = f"{alert.moment:%Y-%m-%dT%H:%M:%SZ} {socket.gethostname()} igcs {os.getpid()}"
    line = _line(f"{DAEMON_WARNING}1 {origin} - -", alert)
    if parts["scheme"].lower() == "tcp":
        with socket.create_connection(place, settings.timeout_seconds) as connection:
            connection.sendall(line + b"\n")
    else:
        family, kind, _, _, address = socket.getaddrinfo(*place, type=socket.SOCK_DGRAM)[0]
        _write(settings, family, kind, address, line)


def _line(header: str, alert: Alert) -> bytes:
    facts = json.dumps(dict(alert.facts), default=str)
    words = f"{header} {alert.kind}: {one_line(alert.title)} {facts} {alert.text}"
    return one_line(words, MAX_BYTES).encode("ascii", "backslashreplace")[:MAX_BYTES]


def _write(
    settings: Alerts, family: int, kind: int, address: str | tuple[object, ...], line: bytes
) -> None:
    with socket.socket(family, kind) as connection:
        connection.settimeout(settings.timeout_seconds)
        connection.connect(address)
        connection.sendall(line)
