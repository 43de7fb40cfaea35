"""The pulses at the outputs of a signal-flow graph, whose edges each reshape what passes them.

The graph is solved in the Laplace domain, and the result is turned back into time. A response is
often sharp when it arrives and smooth much later. So a first window spans all ages, and ever finer
windows take over those early ages that the window before could not resolve.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import make_interp_spline

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.signal_flow import SignalFlow, signal_flow
from mcident.channel.numerics.splines import DEGREE, even_knots
from mcident.channel.numerics.transforms import Window, transform_at, transform_on
from mcident.channel.physics.reach import depth_for

# An edge's pulse must be known for this many times the ages that are wanted at the outputs, so that
# the ringing at its cut end does not reach them.
OVERRUN = 1.15

_STEPS = 512  # in the first window at a tolerance of 1e-3; they go with its cube root
_MAX_STEPS = 2**17
_MAX_VALUES = 2**23  # of all responses in one window
_MAX_WINDOWS = 16
_MAX_ZOOM = 8  # from one window to the next, as a spline rings where its step changes too abruptly
_LATEST_BEGIN = 100  # spans; beyond that, the damping at a window's beginning would underflow
_OVERLAP = 1.5  # a finer window spans this many times the ages that need it, and fades out there
_TANK_TIMES = 18  # mean times, after which a tank has emptied to 1e-8


class Response(Protocol):
    """The impulse response of one edge."""

    @property
    def support(self) -> tuple[float, float]:
        """The ages in seconds outside which it vanishes."""

    @property
    def error(self) -> float:
        """Its error, as a share of its peak."""

    def on(self, window: Window) -> Array | float:
        """Return its Laplace transform at the values of s that a window needs."""

    def at(self, s: Array) -> Array | float:
        """Return its Laplace transform at any values of s."""


@dataclass(frozen=True, eq=False)
class Solved:
    """A response that an engine has solved. It keeps its transforms, which a fit asks for often."""

    pulse: Pulse
    _transforms: dict[Window, Array] = field(default_factory=dict)

    @property
    def support(self) -> tuple[float, float]:
        return self.pulse.support

    @property
    def error(self) -> float:
        return self.pulse.error

    def on(self, window: Window) -> Array:
        if window not in self._transforms:
            if len(self._transforms) == _MAX_WINDOWS:
                self._transforms.clear()
            self._transforms[window] = transform_on(self.pulse, window)
        return self._transforms[window]

    def at(self, s: Array) -> Array:
        return transform_at(self.pulse, s)


class Stirred(NamedTuple):
    """The response `gain` / (1 + s `time`) of a stirred tank, or of a junction if `time` is 0."""

    gain: float
    time: float = 0.0

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, _TANK_TIMES * self.time

    @property
    def error(self) -> float:
        return 0.0

    def on(self, window: Window) -> Array | float:
        return self.at(window.s)

    def at(self, s: Array) -> Array | float:
        return self.gain / (1 + s * self.time) if self.time else self.gain


class _Piece(NamedTuple):
    """The responses in one window: `values` has the shape (outputs, inputs, ages)."""

    ages: Array
    values: Array


def _window(first: float, last: float, steps: int, depth: float) -> Window:
    """Return a window that holds these ages. It lies on a lattice, so that a fit keeps it."""
    wanted = max(last - first, first / _LATEST_BEGIN) * 16 / 15
    span = 2 ** (math.ceil(4 * math.log2(wanted)) / 4)
    return Window(math.floor(16 * first / span) * span / 16, span, steps, depth)


def _joined(fine: _Piece, coarse: _Piece) -> _Piece:
    """Return the fine piece, whose last quarter fades into the coarse one, and the rest."""
    quarter = slice(3 * len(fine.ages) // 4, None)
    ages = fine.ages[quarter]
    near = slice(
        max(np.searchsorted(coarse.ages, ages[0]) - DEGREE, 0),
        np.searchsorted(coarse.ages, ages[-1]) + DEGREE + 1,
    )
    smooth = make_interp_spline(coarse.ages[near], coarse.values[..., near], DEGREE, axis=-1)
    fade = np.sin(np.linspace(0, np.pi / 2, len(ages))) ** 2
    fine.values[..., quarter] += fade * (smooth(ages) - fine.values[..., quarter])
    later = coarse.ages > ages[-1] + (ages[-1] - ages[-2])
    return _Piece(
        np.append(fine.ages, coarse.ages[later]),
        np.concatenate([fine.values, coarse.values[..., later]], axis=-1),
    )


def _resolved(
    graph: SignalFlow, responses: Sequence[Response], first: float, last: float, tolerance: float
) -> tuple[list[_Piece], Array]:
    """Return ever finer pieces, and the error left at each output as a share of its peak."""
    depth = depth_for(tolerance)
    steps = 2 ** round(math.log2(_STEPS * (1e-3 / tolerance) ** (1 / 3)))
    affordable = min(_MAX_STEPS, _MAX_VALUES // (len(graph.inputs) * len(graph.outputs)))
    window = _window(first, last, steps, depth)
    pieces: list[_Piece] = []
    peaks = np.full(len(graph.outputs), 1e-300)
    for rounds_left in reversed(range(_MAX_WINDOWS)):
        transforms = graph.solve(lambda k, on=window: responses[k].on(on), len(window.s))  # type: ignore[misc]
        values, errors, largest = window.inverse(transforms)
        kept = slice(max(np.searchsorted(window.ages, last) + 1, 2 * DEGREE))
        piece = _Piece(window.ages[kept], values[..., kept])
        peaks = np.max([peaks, largest.max(axis=1), np.abs(piece.values).max(axis=(1, 2))], axis=0)
        shares = errors[..., kept].max(axis=1) / peaks[:, None]
        unresolved = piece.ages[shares.max(axis=0) > tolerance]
        if not (len(unresolved) and rounds_left):
            break
        needed = max(_OVERLAP * (unresolved[-1] - window.begin), window.span / _MAX_ZOOM)
        finer = _window(first, window.begin + needed, window.steps, depth)
        if finer.span <= window.span / 2 and finer.ages[-1] < piece.ages[-1]:
            pieces.append(piece)
            window = finer
        elif 2 * window.steps <= affordable:
            window = Window(window.begin, window.span, 2 * window.steps, depth)
        else:
            break
    return [*pieces, piece], shares.max(axis=1)


def superposed(
    graph: SignalFlow, responses: Sequence[Response], until: float, tolerance: float
) -> list[Pulse]:
    """Return the pulse at each output up to the age `until`, with one column for each input.

    `responses` holds one for each edge. Those of the edges that the graph does not use may be any.
    """
    starts, ends = zip(*(response.support for response in responses), strict=True)
    first = graph.earliest(starts)
    if first >= until:
        silence = np.zeros((2 * DEGREE, len(graph.inputs)))
        return [Pulse(until * np.linspace(1, 2, len(silence)), silence)] * len(graph.outputs)
    pieces, errors = _resolved(graph, responses, first, min(until, graph.latest(ends)), tolerance)
    whole = pieces[0]
    for finer in pieces[1:]:
        whole = _joined(finer, whole)
    # A convolution averages the errors of its factors, so they do not add up along a route.
    inherited = max(responses[k].error for k in graph.used)
    grid = even_knots(len(whole.ages)) if len(pieces) == 1 else None
    return [
        Pulse(whole.ages, values.T, grid=grid, error=min(max(float(error), inherited), 1.0))
        for values, error in zip(whole.values, errors, strict=True)
    ]


def convolved(first: Pulse, second: Pulse, until: float, tolerance: float) -> Pulse:
    """Return one pulse after the other, without derivatives. This is the simplest graph."""
    series = signal_flow(((0, 1), (1, 2)), (0,), (2,))
    start = first.support[0] + second.support[0]
    responses = [Solved(first), Solved(second)]
    return superposed(series, responses, max(until, 1.1 * start), tolerance)[0]
