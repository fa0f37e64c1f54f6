from typing import Any, NamedTuple

class Endpoint(NamedTuple):
    address: bytes
    port: int
    mac: bytes | None
    device: int
    bridge_port: int

class Flow:
    def keep_messages(self, up_to: int) -> None: ...
    ignored: bool
    reply_delay: float
    context: Any
    ways: Any
    # The rest is read-only.
    client: Endpoint
    server: Endpoint
    saw_handshake: bool
    started: float
    last_seen: float
    messages: int
    answered: bool
    encrypted: bool
    helo: str | None
    tally: tuple[int, int, int]
    anomalies: dict[str, str]
