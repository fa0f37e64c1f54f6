"""Who is on the simulated network, and what each device sends. All addresses are reserved ones."""

from email.utils import formatdate
from typing import NamedTuple

START = 1_767_258_000.0  # 2026-01-01 09:00 UTC


class Device(NamedTuple):
    name: str
    address: str
    mac: str


class Delivery(NamedTuple):
    second: float
    device: Device
    server: str
    port: int
    helo: str
    sender: str
    recipient: str
    message: bytes


PHONE = Device("phone", "192.168.1.21", "02:00:00:00:00:21")
PRINTER = Device("printer", "192.168.1.30", "02:00:00:00:00:30")
TABLET = Device("tablet", "192.168.1.44", "02:00:00:00:00:44")
LAPTOP = Device("laptop", "192.168.1.66", "02:00:00:00:00:66")
DEVICES = (PHONE, PRINTER, TABLET, LAPTOP)
PROVIDER = "203.0.113.10"
VICTIMS = [f"203.0.113.{host}" for host in range(101, 125)]


def letter(sender: str, recipient: str, subject: str, body: str = "Hello.") -> bytes:
    return (
        f"From: <{sender}>\r\nTo: <{recipient}>\r\nSubject: {subject}\r\n"
        f"Date: {formatdate(START)}\r\nMessage-ID: <{subject.encode().hex()[:24]}@example.org>\r\n"
        f"\r\n{body}\r\n"
    ).encode()


def deliveries() -> list[Delivery]:
    """The infected laptop's mail is well formed: only its behaviour gives it away."""

    def honest(second: float, device: Device, port: int, subject: str) -> Delivery:
        sender, recipient = f"{device.name}@example.org", "desk@example.net"
        message = letter(sender, recipient, subject)
        helo = f"[{device.address}]"
        return Delivery(second, device, PROVIDER, port, helo, sender, recipient, message)

    def spam(index: int, server: str) -> Delivery:
        sender, recipient = f"prize{index}@example.com", f"user{index}@example.net"
        message = letter(sender, recipient, "You have won")
        return Delivery(10 + 2 * index, LAPTOP, server, 25, "laptop", sender, recipient, message)

    return sorted(
        [
            honest(0, PHONE, 587, "Arrived safely"),
            honest(5, PRINTER, 25, "Scan 0001"),
            honest(35, TABLET, 587, "Tomorrow's agenda"),
            honest(51, PRINTER, 25, "Scan 0002"),
            honest(60, PHONE, 587, "Dinner at eight?"),
            *(spam(index, server) for index, server in enumerate(VICTIMS)),
        ]
    )
