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

_DETECTION = 35.0  # as for a fit, which noise alone does not reach


@dataclass
class Trust:
    """`bounded` holds, for each parameter, when it first lay beyond `fit.bounds`, or NaN.

    `evidence` is the most, in chi-square, by which the model's signal has lately explained the
    readings better than none. `needs_signal` says that the estimates are empty without one by now.
    """

    innovations: InnovationTest
    shifts: ShiftTest
    bounded: Array
    evidence: float = 0.0
    needs_signal: bool = False
    outside_since: float = math.inf

    @property
    def has_seen(self) -> bool:
        return self.evidence > _DETECTION

    @property
    def lacks_signal(self) -> bool:
        return self.needs_signal and not self.has_seen

    def add(self, time: float, step: Step, drifting: Array) -> None:
        renewal = math.inf
        if self.innovations.lost and drifting.any():
            renewal = -math.log1p(-np.min(step.learnt[drifting] / step.variances[drifting]))
        self.innovations.add(time, step.surprise, step.used, renewal)
        if not self.has_seen:
            self.evidence = max(self.evidence + step.evidence, 0.0)

    def forget(self) -> None:
        """Before the same samples are taken in again."""
        self.innovations = InnovationTest()
        self.evidence = 0.0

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
        if self.innovations.lost and (moving or self.innovations.excess > 2.5):
            self.innovations.renewal = 0.0
            self.shifts.pulls[:, unknowns.drift > 0] = 0.0
            self.shifts.variances[:, unknowns.drift > 0] = 0.0
        if outside := beyond.any():
            self.bounded = np.where(beyond & np.isnan(self.bounded), time, self.bounded)
        doubted = self.innovations.lost or moving or outside or self.lacks_signal
        return not (doubted or self.outside_since <= time or self.broken(unknowns).any())

    def notices(self, unknowns: Unknowns) -> tuple[Notice, ...]:
        if self.lacks_signal:
            message = (
                "the readings hold nothing that the release explains better than noise does, so no "
                "estimate is trusted; check the column, the release time and the starting values"
            )
            return (Notice("no-signal", message),)
        names = np.array(unknowns.names, str)
        broken = self.broken(unknowns)
        remedy = (
            "distrust the estimates there. Allow more track.drift, or check the model and the noise"
        )
        if broken.any():
            remedy = (
                f"{' and '.join(names[broken])} is taken as constant, so no later row is trusted. "
                "If it can change, give it a rate under [track.drift]; else check the model"
            )
        outside = math.isfinite(self.outside_since)
        found = list(self.innovations.notices(bool(broken.any()) or outside, remedy))
        if outside:
            message = (
                f"at {self.outside_since:.6g} s the flow became too slow for the filter's model, "
                "so no later row is trusted; start from a lower v0, or state the change as a step"
            )
            found.append(Notice("outside-range", message))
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
            if math.isfinite(time):
                found.append(Notice("at-bound", message))
        return tuple(found)

    def stored(self) -> dict[str, Any]:
        return {
            "watch": asdict(self.innovations),
            "shifts": asdict(self.shifts),
            "bounded": self.bounded,
            "evidence": self.evidence,
            "outside_since": self.outside_since,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.innovations = InnovationTest(**stored["watch"])
        self.evidence = stored.get("evidence", 2 * _DETECTION)
        outside_since = stored.get("outside_since")
        self.outside_since = math.inf if outside_since is None else float(outside_since)
        if shifts := stored.get("shifts"):
            arrays = (np.array(shifts[key], dtype=float) for key in ("pulls", "variances", "since"))
            self.shifts = ShiftTest(next(arrays), next(arrays), next(arrays), shifts["count"])
            self.bounded = np.array(stored["bounded"], dtype=float)
