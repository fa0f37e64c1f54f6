"""The rules of X.1241: how they are written, which of them a message meets, and their conflicts."""
