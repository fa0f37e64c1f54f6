"""What the checks of a sender return."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    code: str
    detail: str


class Identity(NamedTuple):
    """A domain that SPF or DKIM tried to vouch for. None stands for any domain."""

    domain: str | None
    result: Literal["pass", "fail", "unknown"]
