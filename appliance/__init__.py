"""igcs: an anti-spam gateway after ITU-T X.1243. Its Python modules are not a public API."""
