"""The paths that end connections themselves. Start at `call.py`."""
