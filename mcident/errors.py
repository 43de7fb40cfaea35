"""The two ways in which mcident fails, and the way in which it warns."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

ALARM = "alarm"
NOTE = "note"

# The level of every warning code, in alphabetical order. An alarm says that a number may be wrong.
# A note says what was assumed or allowed for. docs/warnings.md explains each code.
LEVELS = {
    "at-bound": ALARM,
    "baseline-assumed": NOTE,
    "baseline-drift": NOTE,
    "coil": NOTE,
    "correlated-noise": NOTE,
    "cut-short": ALARM,
    "dead-time": NOTE,
    "duplicate": ALARM,
    "excess-noise": NOTE,
    "filter-diverged": ALARM,
    "filter-inconsistent": ALARM,
    "floor": NOTE,
    "flow-disagrees": ALARM,
    "flow-reversed": ALARM,
    "gap": NOTE,
    "growing-noise": NOTE,
    "heavy-tail": ALARM,
    "implausible": ALARM,
    "left-out": ALARM,
    "missing-times": NOTE,
    "model-mismatch": ALARM,
    "no-reading": NOTE,
    "no-samples": NOTE,
    "no-signal": ALARM,
    "not-converged": ALARM,
    "not-identifiable": ALARM,
    "not-laminar": ALARM,
    "option-unused": NOTE,
    "other-conditions": NOTE,
    "outlier": ALARM,
    "outside-range": ALARM,
    "recovery": ALARM,
    "repeated-readings": NOTE,
    "repeated-times": ALARM,
    "resumed": NOTE,
    "rough-error-bars": NOTE,
    "sample-sheet": ALARM,
    "sampling-error": NOTE,
    "saturated": NOTE,
    "second-solution": ALARM,
    "secondary-flow": ALARM,
    "several-humps": NOTE,
    "slight-skew": NOTE,
    "spikes": NOTE,
    "tags-in-doubt": ALARM,
    "time-columns-differ": ALARM,
    "time-origin-assumed": ALARM,
    "time-unit-assumed": NOTE,
    "time-units-differ": ALARM,
    "tolerance-not-met": ALARM,
    "trade-off": NOTE,
    "unexplained": ALARM,
    "unreliable": ALARM,
    "vessel-misfit": NOTE,
    "viscosity-assumed": NOTE,
    "volume-differs": NOTE,
    "which-tube": ALARM,
    "womersley": ALARM,
}


class InputError(Exception):
    """A file, argument or setting is wrong. The message names the place and the remedy."""


class ComputationError(Exception):
    """The input is valid, but no trustworthy result could be computed from it."""


@dataclass(frozen=True)
class Notice:
    """A warning that travels with a result.

    Attributes
    ----------
    code : str
        A stable name for the kind of warning, such as "model-mismatch".
    message : str
        What happened and what to do about it, for people to read.
    level : {"alarm", "note"}
        An alarm says that a number may be wrong. A note says what was assumed or allowed for.
        The default is the level of the code, and "alarm" for a code that mcident does not know.
    """

    code: str
    message: str
    level: str = ""

    def __post_init__(self) -> None:
        if self.level not in (ALARM, NOTE):
            object.__setattr__(self, "level", LEVELS.get(self.code, ALARM))

    def __str__(self) -> str:
        return f"{self.level} [{self.code}]: {self.message}"


def further_warnings(
    known: Iterable[Notice], others: Iterable[Notice], origin: str
) -> tuple[Notice, ...]:
    """Return those of `others` that are not `known` yet, each marked as coming from `origin`."""
    said = set(known)
    return tuple(replace(n, message=f"in {origin}: {n.message}") for n in others if n not in said)
