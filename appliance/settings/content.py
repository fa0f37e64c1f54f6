from dataclasses import dataclass


@dataclass(frozen=True)
class Content:
    pass
