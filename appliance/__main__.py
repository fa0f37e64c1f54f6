"""Starts and ends the process, with less work than Python would do."""

import atexit
import gc
import os
import sys


def run() -> None:
    status: list[int] = []
    atexit.register(_leave, status)  # The first to be registered is the last to run.
    gc.disable()  # Until the subcommand is imported.
    from appliance.cli import main

    try:
        main()
    except SystemExit as end:
        if isinstance(end.code, int):
            status.append(end.code)
        raise


def _leave(status: list[int]) -> None:
    """Threads have ended by now. All that is left out is freeing each object by itself."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except (AttributeError, OSError, ValueError):  # Python's own ending deals with it.
        return
    if status:
        os._exit(status[0])


if __name__ == "__main__":
    run()
