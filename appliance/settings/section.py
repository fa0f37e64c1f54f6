"""A frozen dataclass for less.

`dataclass` compiles six methods for each class, which for all the settings' sections would be a
sixth of a command's start. These share theirs.
"""

from dataclasses import MISSING, Field, FrozenInstanceError, dataclass, field
from typing import Any, TypeVar, dataclass_transform

Section = TypeVar("Section")


class _Methods:
    __dataclass_fields__: dict[str, Field[Any]]

    def __init__(self, *values: object, **named: object) -> None:
        fields, own = self.__dataclass_fields__, vars(self)
        named.update(zip(fields, values, strict=False))
        for name, known in fields.items():
            own[name] = named.pop(name, known.default)
            if own[name] is MISSING and callable(known.default_factory):
                own[name] = known.default_factory()
        if named or len(values) > len(fields) or MISSING in own.values():
            raise TypeError(f"{type(self).__name__} takes {', '.join(fields)}")
        if check := getattr(self, "__post_init__", None):
            check()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        shown = (name for name, known in self.__dataclass_fields__.items() if known.repr)
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in shown)})"

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(name)


@dataclass_transform(field_specifiers=(field,), frozen_default=True)
def section(kind: type[Section]) -> type[Section]:
    for name in ("__init__", "__eq__", "__hash__", "__repr__", "__setattr__"):
        setattr(kind, name, vars(_Methods)[name])
    kind.__doc__ = kind.__doc__ or kind.__name__  # Else one is made from its signature, slowly.
    return dataclass(init=False, repr=False, eq=False)(kind)
