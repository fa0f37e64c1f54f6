"""The GTUBE test string, with which an operator proves that the gateway refuses."""

from appliance.model import Reason

GTUBE_REASON = Reason("gtube", "gtube", 10000.0, "the message holds the GTUBE test string")
