"""A scan that is recognised without click is the same as one that click has parsed."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from appliance.cli import PlainScan, plain_scan


@pytest.mark.parametrize(
    "line",
    ["", "scan", "scan --json", "scan -h", "scan a --sender b", "scan -- a", "train a",
     "--state scan a", "--json scan a", "--state=/ scan a", "--config /missing scan a"],
)  # fmt: skip
def test_all_but_the_plainest_lines_are_left_to_click(line):
    assert plain_scan(line.split()) is None


def test_a_plain_line():
    found = plain_scan(["--state", "/", "--state", ".", "scan", "-", "--json", "scan"])
    assert found == PlainScan(Path("."), None, ["-", "scan"], True)


@pytest.mark.parametrize(
    ("name", "toml", "status"), [("a.eml", "", 0), ("missing", "", 1), ("a.eml", "nonsense", 1)]
)
def test_both_ways_print_the_same(igcs, tmp_path, name, toml, status):
    (tmp_path / "a.eml").write_text("Subject: lunch\n\nAt noon?\n")
    igcs.state.mkdir(exist_ok=True)
    igcs.configure(toml)
    plain = igcs("scan", tmp_path / name, status=status)
    parsed = igcs("scan", "--", tmp_path / name, status=status)
    assert (plain.stdout, plain.stderr) == (parsed.stdout, parsed.stderr) != ("", "")


def test_a_plain_scan_does_without_click_and_bears_a_closed_pipe(igcs):
    igcs.state.mkdir(exist_ok=True)
    words, mail = igcs.words("scan", "-"), b"Subject: lunch\n\nAt noon?\n"
    timed = [sys.executable, "-X", "importtime", *words[1:]]
    imports = subprocess.run(timed, input=mail, capture_output=True, check=True).stderr
    assert b"lmdb" in imports and b"click" not in imports
    unread, pipe = os.pipe()
    os.close(unread)
    done = subprocess.run(words, input=mail, stdout=pipe, stderr=subprocess.PIPE)
    os.close(pipe)
    assert (done.returncode, done.stderr) == (1, b"")
