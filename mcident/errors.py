"""The two ways in which mcident fails, and the way in which it warns."""

from dataclasses import dataclass


class InputError(Exception):
    """A file, argument or setting is wrong. The message names the place and the remedy."""


class ComputationError(Exception):
    """The input is valid, but no trustworthy result could be computed from it."""


@dataclass(frozen=True)
class Notice:
    """A warning that travels with a result. `code` is stable; `message` is for people."""

    code: str
    message: str
