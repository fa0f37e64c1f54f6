from dataclasses import dataclass


@dataclass(frozen=True)
class Multimodal:
    pass
