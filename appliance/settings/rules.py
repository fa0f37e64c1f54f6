from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    pass


@dataclass(frozen=True)
class Plugins:
    pass
