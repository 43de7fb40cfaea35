"""The artefact of each kind that a fit's residuals ask for most, as the keys of its table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from mcident._types import Array
from mcident.estimation.problem import Optimum, Problem, find_step

_WIDTHS = 7  # of a peak, that are tried between a sample's and the pulse's
_NARROWEST = 1.5  # samples

# The products of a power of a pattern, in each of its positions, with each of some columns.
Products = Callable[[Array, int], Array]


class _Placed(NamedTuple):
    gain: float  # in chi-square
    sample: int
    height: float


def _steps(columns: Array, power: int) -> Array:
    return np.asarray(np.cumsum(columns[::-1], axis=0)[-2::-1])


def _peaks(width: float) -> Products:
    offsets = np.arange(-int(4 * width), int(4 * width) + 1)[:, None] / width
    return lambda columns, power: signal.fftconvolve(
        columns, np.exp(-power * offsets**2 / 2), "same", 0
    )


class Misses:
    """Those of the trace that fits worst, which is that of the receiver named `receiver`."""

    def __init__(self, problem: Problem, optimum: Optimum) -> None:
        objective = optimum.objective
        data = objective.data
        prediction, jacobian = objective.slopes(optimum.x)
        misses = objective.target - prediction
        trace = max(data.traces, key=lambda t: np.var(misses[t.span]) / t.features.noise**2)
        self.receiver = data.experiments[trace.trial].receivers[trace.receiver].name
        self._whole = problem.data
        self._with_spikes = problem.data.traces[data.traces.index(trace)]
        self._time = data.time_of(trace)
        self._misses = misses[trace.span]
        self._weights = 1 / objective.sd[trace.span, None]
        self._absorbed = np.linalg.qr(jacobian[trace.span] * self._weights)[0]

    def _best(self, products: Products) -> _Placed:
        """The position that explains most. What the fit's own parameters can do is not counted."""
        norms = products(self._weights**2, 2)[:, 0]
        absorbed = np.sum(products(self._absorbed * self._weights, 1) ** 2, axis=1)
        left = np.maximum(norms - absorbed, 1e-3 * norms.max())
        pulls = products(self._misses[:, None] * self._weights**2, 1)[:, 0]
        best = int(np.argmax(pulls**2 / left))
        return _Placed(pulls[best] ** 2 / left[best], best, float(pulls[best] / left[best]))

    def curve(self) -> dict[str, Any]:
        first = float(min(times[0] for times in self._whole.times))
        last = float(max(times[-1] for times in self._whole.times))
        return {
            "kind": "curve",
            "receiver": self.receiver,
            "at": (first + last) / 2,
            "width": (last - first) / 2,
        }

    def step(self) -> dict[str, Any]:
        """A plain jump is taken as it is, since the fit may have left it out as a spike."""
        trace = self._with_spikes
        jump = find_step(self._whole.values[trace.span], trace.features.noise)
        if jump and not self._whole.experiments[0].artefacts:
            sample, height = jump
            time = self._whole.time_of(trace)
        else:
            _, sample, height = self._best(_steps)
            time = self._time
        at = float(time[sample : sample + 2].mean())
        return {"kind": "step", "receiver": self.receiver, "at": at, "height": height}

    def peak(self) -> dict[str, Any]:
        spacing = float(np.ptp(self._time)) / (len(self._time) - 1)
        widest = max(self._with_spikes.features.outline.width / spacing, 2)
        widths = np.geomspace(_NARROWEST, widest, _WIDTHS).tolist()
        best, width = max((self._best(_peaks(width)), width) for width in widths)
        at = float(self._time[best.sample])
        return {
            "kind": "peak",
            "receiver": self.receiver,
            "at": at,
            "width": width * spacing,
            "height": best.height,
        }
