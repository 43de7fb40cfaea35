"""Whether a filter's row can be believed, and what to change if not."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import Notice
from mcident.filtering.consistency import FAR_OFF, InnovationTest, ShiftTest
from mcident.filtering.cycle import Step
from mcident.filtering.unknowns import Unknowns

_DETECTION = 35.0  # in chi-square, which noise alone does not reach


@dataclass
class Trust:
    """The evidence on which a filter's rows are trusted or not.

    Attributes
    ----------
    bounded : Array
        The time at which each parameter first lay beyond `fit.bounds`, or NaN.
    evidence : float
        By how much in chi-square the model's signal has lately explained the readings better than
        no signal. It is a cumulative sum that restarts at zero, and stops once it is decisive.
    needs_signal : bool
        Whether the estimates mean nothing unless a signal has been seen by now.
    outside_since : float
        The time at which the flow became too slow for the modal plant.
    """

    innovations: InnovationTest
    shifts: ShiftTest
    bounded: Array
    evidence: float = 0.0
    needs_signal: bool = False
    outside_since: float = math.inf

    @property
    def has_seen(self) -> bool:
        """Whether the readings have shown the release's signal."""
        return self.evidence > _DETECTION

    @property
    def lacks_signal(self) -> bool:
        """Whether they have not, and should have."""
        return self.needs_signal and not self.has_seen

    def add(self, time: float, step: Step, drifting: Array) -> None:
        """Take in one cycle of a filter, whose `drifting` parameters it can learn anew."""
        renewal = math.inf
        if self.innovations.lost and drifting.any():
            shares = step.learnt[drifting] / (step.variances[drifting] + 1e-300)
            renewal = -math.log1p(-min(shares.min(), 1 - 1e-12))
        self.innovations.add(time, step.update.surprise, step.used, renewal)
        if not self.has_seen:
            self.evidence = max(self.evidence + step.evidence, 0.0)

    def forget(self) -> None:
        """Forget the innovations, before the same samples are taken in again."""
        self.innovations = InnovationTest()
        self.evidence = 0.0

    @staticmethod
    def fresh(parameters: int) -> "Trust":
        """Return the trust before any sample."""
        return Trust(InnovationTest(), ShiftTest.fresh(parameters), np.full(parameters, np.nan))

    def broken(self, unknowns: Unknowns) -> Array:
        """Return which constants have changed. Their error bars never recover from that."""
        constant = ~unknowns.drifting
        diverged = bool(self.innovations.lapses) and constant.all()
        return np.asarray(constant & (diverged | (self.shifts.since > -np.inf)))

    def judge(self, time: float, step: Step | None, beyond: Array, unknowns: Unknowns) -> bool:
        """Return whether the present row is trusted.

        `beyond` marks the estimates outside their bounds. `step` is None during the start-up, whose
        updates are not independent.
        """
        moving = step is not None and self.shifts.add(time, step)
        if self.innovations.lost and (moving or self.innovations.excess > FAR_OFF):
            self.innovations.renewal = 0.0
            self.shifts.pulls[:, unknowns.drifting] = 0.0
            self.shifts.variances[:, unknowns.drifting] = 0.0
        if outside := np.count_nonzero(beyond):
            self.bounded = np.where(beyond & np.isnan(self.bounded), time, self.bounded)
        doubted = self.innovations.lost or moving or outside or self.lacks_signal
        changed = np.count_nonzero(self.broken(unknowns))
        return not (doubted or changed or self.outside_since <= time)

    def notices(self, unknowns: Unknowns) -> tuple[Notice, ...]:
        """Return the warnings that say why rows are not trusted, and what to change."""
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
        """Return the evidence as JSON."""
        return {
            "watch": asdict(self.innovations),
            "shifts": asdict(self.shifts),
            "bounded": self.bounded,
            "evidence": self.evidence,
            "outside_since": self.outside_since,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        """Go on from the result of `stored`, of which earlier releases wrote only some keys."""
        self.innovations = InnovationTest(**stored["watch"])
        self.evidence = stored.get("evidence", 2 * _DETECTION)
        outside_since = stored.get("outside_since")
        self.outside_since = math.inf if outside_since is None else float(outside_since)
        if shifts := stored.get("shifts"):
            arrays = (np.array(shifts[key], dtype=float) for key in ("pulls", "variances", "since"))
            self.shifts = ShiftTest(next(arrays), next(arrays), next(arrays), shifts["count"])
            self.bounded = np.array(stored["bounded"], dtype=float)
