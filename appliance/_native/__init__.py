"""The packet path, compiled from cext/. It imports nothing else of the package."""
