"""The peers: a netfilterqueue callback that accepts packets unread, or after decoding them."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

from netfilterqueue import NetfilterQueue

QUEUE = 7


def unread(packet: Any) -> None:
    packet.accept()


def decoding_with(library: str) -> Callable[[Any], None]:
    if library == "dpkt":
        from dpkt.ip import IP as decode
    else:
        from scapy.layers.inet import IP as decode

    def callback(packet: Any) -> None:
        decode(packet.get_payload())
        packet.accept()

    return callback


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    queue = NetfilterQueue()
    callback = unread if sys.argv[1] == "unread" else decoding_with(sys.argv[1])
    # The queue and buffer that igcs asks for, so that the peer loses nothing to drops.
    queue.bind(QUEUE, callback, max_len=16384, sock_len=16 << 20)
    print("ready", file=sys.stderr, flush=True)
    queue.run()
