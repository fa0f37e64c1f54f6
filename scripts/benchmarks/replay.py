"""`igcs replay` beside tshark, each as a whole process, on simulated sessions."""

import random
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from statistics import median

import dpkt
from tabulate import tabulate

from appliance.demo.conversation import SEGMENT_SIZE, smtp_lines
from appliance.demo.lab import SERVER
from appliance.demo.story import START
from appliance.paths.bypass.conntrack import Route
from scripts.benchmarks.load import message_of
from scripts.benchmarks.memory import opening

SESSIONS = 3000
ROUNDS = 5
TARGET = 2.0
RAW_IP = 101


def _write_capture(path: str) -> None:
    messages = [message_of(size) for size in (1000, 2000, 4000, 8000, 20000)]
    choose = random.Random(0).choice
    with open(path, "wb") as file:
        writer = dpkt.pcap.Writer(file, snaplen=65535, linktype=RAW_IP)
        for index in range(SESSIONS):
            lines = [
                (side, data[at : at + SEGMENT_SIZE])
                for side, data in smtp_lines(
                    "pc", "a@example.org", "b@example.net", choose(messages)
                )
                for at in range(0, len(data), SEGMENT_SIZE)
            ]
            client = (0x0A000001 + index % 250).to_bytes(4)
            route = Route(client, 20000 + index, socket.inet_aton(SERVER), 25)
            for step, (_, packet) in enumerate(opening(route, lines)):
                writer.writepkt(packet, START + index + step / 1000)


def replay() -> bool:
    seconds = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        _write_capture(capture := f"{folder}/sessions.pcap")
        igcs = [sys.executable, "-m", "appliance", "--state", folder, "replay", "--json", capture]
        tshark = ["tshark", "-n", "-r", capture, "-Y", "imf"]
        for name, command, mark in (
            ("igcs", igcs, b'"sha256"'),
            ("tshark", tshark, b"IMF"),
        ) * ROUNDS:
            began = time.perf_counter()
            output = subprocess.run(command, capture_output=True, check=True).stdout
            seconds[name].append(time.perf_counter() - began)
            if output.count(mark) != SESSIONS:
                raise RuntimeError(f"{name} found {output.count(mark)} of {SESSIONS} messages")
    base = median(seconds["tshark"])
    rows = [(name, median(times), base / median(times)) for name, times in seconds.items()]
    print(tabulate(rows, (f"Replay of {SESSIONS:,} sessions", "s", "x tshark"), floatfmt=".2f"))
    print(f"Target for igcs: at least {TARGET}x\n", flush=True)
    return base / median(seconds["igcs"]) >= TARGET
