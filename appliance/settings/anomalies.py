"""Every anomaly that the parsers name: its default weight, and what it means to an operator.

Sloppy scripts, printers and phones make the light ones, so even together those stay below `warn`.
"""

ANOMALIES: dict[str, tuple[float, str]] = {
    "early_talker": (2.5, "the client spoke before the server's greeting"),
    "out_of_order": (1.0, "a command came out of order"),
    "improper_pipelining": (1.5, "the client did not wait for a reply where it must"),
    "early_data": (1.0, "the client sent the message before the server asked for it"),
    "unknown_command": (0.5, "the client sent a line that is no SMTP command"),
    "address_probing": (1.0, "the client asked whether addresses exist"),
    "bad_helo": (0.5, "the HELO name is neither a host name nor an address literal"),
    "forged_helo": (2.0, "the HELO name belongs to the server or to another address"),
    "bare_lf": (0.5, "a line ends in LF without CR"),
    "bare_cr": (0.5, "a CR has no LF behind it"),
    "ambiguous_end": (2.5, "a lone dot that only some servers take for the end of the message"),
    "missing_from": (0.75, "the message has no From field"),
    "malformed_from": (0.75, "the From field holds no address"),
    "missing_date": (0.25, "the message has no Date field"),
    "malformed_date": (0.5, "the Date field holds no date"),
    "missing_message_id": (0.25, "the message has no Message-ID field"),
    "malformed_message_id": (0.5, "the Message-ID field is not of the form <id@host>"),
    "malformed_header": (0.25, "a line of the header is no field"),
    "duplicate_header": (1.0, "a field that may appear once appears again"),
    "sender_mismatch": (0.25, "the From field names another domain than the envelope"),
    "malformed_received": (0.25, "a Received field has no date"),
    "forged_received": (2.0, "a Received field names an address that cannot exist"),
    "received_out_of_order": (1.0, "time runs backwards along the Received fields"),
    "received_in_future": (0.5, "a Received field is dated in the future"),
    "forged_resent": (1.0, "Resent fields lack a valid Resent-From or Resent-Date"),
    "too_many_hops": (1.5, "the message has passed more than 30 servers"),
    "too_many_recipients": (1.0, "the message has more than 100 recipients"),
    "conflicting_retransmission": (3.0, "the same part of the stream was sent with other bytes"),
    "gap": (0.0, "part of the stream was not seen, so it was not inspected"),
    "over_limit": (0.0, "a limit was reached, and the excess was not inspected"),
}
