"""The IMAP proxy. docs/downloads.md says what a client sees."""

from contextlib import aclosing

from appliance.paths.proxy.call import Call
from appliance.paths.proxy.downloads.opening import connect
from appliance.paths.proxy.downloads.screen import Screen
from appliance.paths.proxy.protocols.imap.relay import UNAVAILABLE, Relay

BUSY = b"* BYE [UNAVAILABLE] Too many connections, try again later\r\n"


async def serve(call: Call) -> None:
    async with aclosing(Screen(call)) as screen:
        await Relay(call, await connect(call, UNAVAILABLE), screen).run()
