"""Every protocol that captures are searched for. The first to recognise a connection has it."""

from appliance.protocols.imap.reader import ImapReader
from appliance.protocols.pop3 import Pop3Reader
from appliance.protocols.reader import Reader

READERS: tuple[type[Reader], ...] = (Pop3Reader, ImapReader)
