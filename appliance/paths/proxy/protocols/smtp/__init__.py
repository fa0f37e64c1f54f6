"""SMTP, filtered before the queue: a 250 for a message is the upstream's, or the quarantine's."""

from appliance.paths.proxy.call import Call
from appliance.paths.proxy.protocols.smtp.dialogue import Dialogue

BUSY = b"421 4.3.2 Too many connections, try again later\r\n"


async def serve(call: Call) -> None:
    await Dialogue(call).run()
