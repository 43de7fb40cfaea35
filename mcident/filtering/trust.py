"""Whether a filter's row can be believed, and what to change if not."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import Notice
from mcident.filtering.consistency import InnovationTest, ShiftTest
from mcident.filtering.cycle import Step
from mcident.filtering.unknowns import Unknowns


@dataclass
class Trust:
    """`bounded` holds, for each parameter, when it first lay beyond `fit.bounds`, or NaN."""

    innovations: InnovationTest
    shifts: ShiftTest
    bounded: Array

    @staticmethod
    def fresh(parameters: int) -> "Trust":
        return Trust(InnovationTest(), ShiftTest.fresh(parameters), np.full(parameters, np.nan))

    def broken(self, unknowns: Unknowns) -> Array:
        """The constants that have changed. Their error bars never recover from that."""
        constant = unknowns.drift == 0
        diverged = bool(self.innovations.lapses) and constant.all()
        return np.asarray(constant & (diverged | (self.shifts.since > -np.inf)))

    def judge(self, time: float, step: Step | None, beyond: Array, unknowns: Unknowns) -> bool:
        """`step` is None during the start-up, when updates are not independent."""
        moving = step is not None and self.shifts.add(time, step).any()
        if outside := beyond.any():
            self.bounded = np.where(beyond & np.isnan(self.bounded), time, self.bounded)
        return not (self.innovations.lost or moving or outside or self.broken(unknowns).any())

    def notices(self, unknowns: Unknowns) -> tuple[Notice, ...]:
        names, broken = np.array(unknowns.names, str), self.broken(unknowns)
        remedy = (
            "distrust the estimates there. Allow more track.drift, or check the model and the noise"
        )
        if broken.any():
            remedy = (
                f"{' and '.join(names[broken])} is taken as constant, so no later row is trusted. "
                "If it can change, give it a rate under [track.drift]; else check the model"
            )
        found = list(self.innovations.notices(bool(broken.any()), remedy))
        if broken.any() and not self.innovations.lapses:
            began = np.nanmin(self.shifts.since[broken])
            found.append(
                Notice("filter-diverged", f"the filter diverged at {began:.6g} s; {remedy}")
            )
        for name, time in zip(names, self.bounded, strict=True):
            message = (
                f"{name} went beyond fit.bounds at {time:.6g} s. Such rows hold the bound, with an "
                "error that reaches the estimate, and are not trusted; widen the bounds"
            )
            found += [Notice("at-bound", message)] * math.isfinite(time)
        return tuple(found)

    def stored(self) -> dict[str, Any]:
        return {
            "watch": asdict(self.innovations),
            "shifts": asdict(self.shifts),
            "bounded": self.bounded,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.innovations = InnovationTest(**stored["watch"])
        if shifts := stored.get("shifts"):
            arrays = (np.array(shifts[key], dtype=float) for key in ("pulls", "variances", "since"))
            self.shifts = ShiftTest(next(arrays), next(arrays), next(arrays), shifts["count"])
            self.bounded = np.array(stored["bounded"], dtype=float)
