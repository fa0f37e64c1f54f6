"""Protocols other than SMTP: bytes in, events out, with no sockets and no clock."""
