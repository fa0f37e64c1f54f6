from dataclasses import dataclass


@dataclass(frozen=True)
class Storage:
    pass
