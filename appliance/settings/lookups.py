from dataclasses import dataclass


@dataclass(frozen=True)
class Dns:
    pass


@dataclass(frozen=True)
class Subscriptions:
    pass
