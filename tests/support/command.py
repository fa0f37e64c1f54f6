"""Runs `igcs` as a user does."""

import json
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PCAPS = ROOT / "pcaps"


class Igcs:
    def __init__(self, state):
        self.state = state
        self.config = None

    def words(self, *arguments):
        config = ["--config", self.config] if self.config else []
        words = [sys.executable, "-m", "appliance", "--state", self.state, *config, *arguments]
        return [str(word) for word in words]

    def configure(self, toml):
        self.config = self.state.with_suffix(".toml")
        self.config.write_text(toml)

    def __call__(self, *arguments, stdin=b"", status=0):
        done = subprocess.run(self.words(*arguments), input=stdin, capture_output=True, timeout=120)
        done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    def json(self, *arguments, **options):
        return [
            json.loads(line) for line in self(*arguments, "--json", **options).stdout.splitlines()
        ]
