"""The artefact of each kind that would explain most of a misfit, as a row of [[artefacts]]."""

from functools import cached_property
from typing import Any

import numpy as np

from mcident.estimation.problem import MatchedFilter, Optimum, Problem, find_step


class Artefacts:
    """Proposes artefacts for the trace that fits worst, whose receiver is named `receiver`."""

    def __init__(self, problem: Problem, optimum: Optimum) -> None:
        data = optimum.objective.data
        misses = optimum.objective.target - optimum.objective.predict(optimum.x)
        worst = max(data.traces, key=lambda t: np.var(misses[t.span]) / t.features.noise**2)
        self.receiver = data.experiments[worst.trial].receivers[worst.receiver].name
        self._optimum = optimum
        self._trace = worst
        self._whole = problem.data  # with the spikes that the fit has left out
        self._whole_trace = problem.data.traces[data.traces.index(worst)]

    @cached_property
    def _filter(self) -> MatchedFilter:
        return MatchedFilter.of(self._optimum.objective, self._optimum.x, self._trace)

    def _row(self, kind: str, **keys: float) -> dict[str, Any]:
        return {"kind": kind, "receiver": self.receiver, **keys}

    def curve(self) -> dict[str, Any]:
        """Return a polynomial that spans all the recordings."""
        first = float(min(times[0] for times in self._whole.times))
        last = float(max(times[-1] for times in self._whole.times))
        return self._row("curve", at=(first + last) / 2, width=(last - first) / 2)

    def step(self) -> dict[str, Any]:
        """Return a step. A plain jump is read off the data, as the fit may take it for a spike."""
        trace = self._whole_trace
        jump = find_step(self._whole.values[trace.span], trace.features.noise)
        if jump and not self._whole.experiments[0].artefacts:
            before, height = jump
            at = float(self._whole.time_of(trace)[before : before + 2].mean())
            return self._row("step", at=at, height=height)
        match = self._filter.step()
        return self._row("step", at=match.at, height=match.height)

    def peak(self) -> dict[str, Any]:
        """Return a Gaussian peak."""
        match = self._filter.peak(self._trace.features.outline.width)
        return self._row("peak", at=match.at, width=match.width, height=match.height)
