"""A frozen dataclass that costs next to nothing until `dataclasses` asks about it.

Importing that module and compiling each section's methods would be a sixth of a command's start.
"""

from typing import Any, TypeVar, dataclass_transform

Section = TypeVar("Section")
METHODS = ("__init__", "__eq__", "__hash__", "__repr__", "__setattr__")


class _Methods:
    _defaults: dict[str, object]

    def __init__(self, *values: object, **named: object) -> None:
        names, own = type(self).__annotations__, vars(self)
        given = self._defaults | dict(zip(names, values, strict=False)) | named
        if given.keys() != names.keys() or len(values) > len(names):
            raise TypeError(f"{type(self).__name__} takes {', '.join(names)}")
        own.update((name, given[name]) for name in names)
        if check := getattr(self, "__post_init__", None):
            check()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __repr__(self) -> str:
        secrets = getattr(self, "SECRETS", ())
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name not in secrets)
        return f"{type(self).__name__}({', '.join(shown)})"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{name} is frozen")


class _Fields:
    """Makes the section a real dataclass, which puts its fields in this one's place."""

    def __get__(self, instance: object, kind: Any) -> object:
        from dataclasses import dataclass, field

        for name, default in kind._defaults.items():
            if isinstance(default, dict):
                setattr(kind, name, field(default_factory=default.copy))
        kind.__doc__ = kind.__doc__ or kind.__name__  # Else one is made from its signature.
        return dataclass(init=False, repr=False, eq=False)(kind).__dataclass_fields__


@dataclass_transform(frozen_default=True)
def section(kind: type[Section]) -> type[Section]:
    added = {name: vars(_Methods)[name] for name in METHODS}
    added["_defaults"] = {k: v for k, v in vars(kind).items() if k in kind.__annotations__}
    for name, value in (added | {"__dataclass_fields__": _Fields()}).items():
        setattr(kind, name, value)
    return kind


def is_section(kind_or_value: object) -> bool:
    return hasattr(kind_or_value, "_defaults")


def changed(old: Section, **changes: object) -> Section:
    return type(old)(**vars(old) | changes)
