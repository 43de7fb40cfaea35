"""Recognising a call from one of filterpy's banks of filters.

`MMAEFilterBank` and `IMMEstimator` treat every member as a linear `KalmanFilter` of one model. They
pass their input where an unscented filter expects its time step, hand one `H` to all members, and
average the members' states. The arguments alone cannot show that they come from a bank, so a filter
looks at its caller.
"""

import sys
from typing import Any

from filterpy.kalman import IMMEstimator, MMAEFilterBank

_BANK_METHODS = {
    getattr(bank, name).__code__
    for bank in (IMMEstimator, MMAEFilterBank)
    for name in ("predict", "update")
}
_DEPTH = 5  # of calls, which leaves room for a user's subclass between the bank and the filter


def calling_bank() -> Any:
    """Return the bank whose `predict` or `update` is calling a filter, or None."""
    frame: Any = sys._getframe(1)
    for _ in range(_DEPTH):
        if frame is None:
            break
        if frame.f_code in _BANK_METHODS:
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def mixed_with(bank: Any) -> list[Any]:
    """Return the filters whose states this bank mixes into each other. Only an IMM does so."""
    return list(bank.filters) if isinstance(bank, IMMEstimator) else []
