"""One release's signals in unsteady flow: through the channel, the parts and the sensors.

A part's response depends on the flow at the time, so the parts are passed one after the other, in
their stated order. A sensor's does not, so it acts on the signal as it does on a pulse.
"""

import math
from dataclasses import replace

import numpy as np
from cachetools import LRUCache
from scipy import linalg

from mcident._types import Array
from mcident.channel.compose.lag import lagged
from mcident.channel.compose.series import averaged
from mcident.channel.engines.unsteady.engine import Unsteady
from mcident.channel.engines.unsteady.journey import setback
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics.driving import Feed, Flow, Rate
from mcident.channel.physics.path import Path, path_of, peclet_number, probe_of
from mcident.channel.physics.reach import depth_for
from mcident.channel.physics.tubes import part_path
from mcident.experiment.channel import Channel
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver

UNSTEADY_SLOPES = ("z", "r", "phi")
_KEPT_SIGNALS = 64
_TAIL_KNOTS = 64
_KNOTS_IN_A_CYCLE = 12
# Steps that a march would need only to follow radial mixing or the wall. From here on, the
# exponential of the whole matrix is quicker for a flow that is steady between a few changes.
_STIFF = 20_000


def _top_level(channel: Channel) -> float:
    """Return the highest of the stated speeds, in m/s."""
    return max([channel.v0 or 0.0, *(step.v0 for step in channel.steps)])


def _path(tube: Experiment, receiver: Receiver) -> Path:
    """Return the path at the highest stated speed, with a size of 1."""
    path = path_of(tube, tube.release, receiver, tube["D"])
    peclet = peclet_number(_top_level(tube.channel), path.radius, path.D)
    return replace(path, link=replace(path.link, peclet=peclet), size=1.0)


def _subdivided(signal: Pulse, channel: Channel, end: float, parts: int) -> Array:
    """Return its knots and others up to `end`, with each step cut into so many parts."""
    knots = signal.knots
    if knots[-1] < end:
        count = _TAIL_KNOTS + int(_KNOTS_IN_A_CYCLE * (end - knots[-1]) / channel.cycle)
        first = (knots[-1] - knots[-2]) / (end - knots[-1])
        shares = np.union1d(np.geomspace(min(first, 0.5), 1, _TAIL_KNOTS), np.linspace(0, 1, count))
        knots = np.append(knots, knots[-1] + (end - knots[-1]) * shares[1:])
    for jump in (step.time for step in channel.steps if knots[-1] <= end):
        knots = np.union1d(knots, np.clip(jump, knots[0], knots[-1]))
    return np.interp(np.arange(parts * (len(knots) - 1) + 1) / parts, range(len(knots)), knots)


def _carried(signal: Pulse, pace: Flow) -> Feed:
    """Return the feed that a signal makes, if the flow is `pace` times the stated one."""
    return Feed(rate=Rate(lambda times: signal(times)[:, 0] * pace.speed(times), signal.knots))


def _stirred(signal: Pulse, renewal: Flow, end: float, tolerance: float) -> Pulse:
    """Return the signal after a mixer, whose volume the flow `renewal` replaces so often a second.

    The mixer is a lag in the volume that has passed, and is integrated exactly over short steps in
    which the signal is taken as linear in that volume.
    """
    parts = math.ceil(0.4 / math.sqrt(tolerance))
    times = _subdivided(signal, renewal.channel, end, parts)
    passed = np.maximum(renewal.distances(times).sum(axis=1), 1e-300)[:, None]
    entering = signal(times)
    mean = -np.expm1(-passed) / passed
    gained = np.zeros_like(entering)
    gained[1:] = entering[1:] * (1 - mean) + entering[:-1] * (mean - np.exp(-passed))
    recursion = np.ones((2, len(times)))
    recursion[1, :-1] = -np.exp(-passed[:, 0])
    values = linalg.solve_banded((1, 0), recursion, gained, check_finite=False)
    return replace(signal, knots=times[::parts], values=values[::parts])


def _sensed(signal: Pulse, receiver: Receiver, channel: Channel, times: Array) -> Array:
    """Return what a sensor makes of the signal at these times, shape (times, columns)."""
    times = times - receiver.delay
    if not (receiver.lag or receiver.smoothing or receiver.integration):
        return signal(times) * (channel.speed(times)[:, None] if receiver.is_flux else 1.0)
    if receiver.is_flux:
        knots = _subdivided(signal, channel, -math.inf, 4)
        signal = replace(signal, knots=knots, values=signal(knots) * channel.speed(knots)[:, None])
    signal = lagged(signal, receiver.lag, times[-1] + receiver.smoothing)
    if window := receiver.integration:
        signal = averaged(signal, receiver.smoothing) if receiver.smoothing else signal
        return np.asarray(signal.instant(times, -1) - signal.instant(times - window, -1))
    return (averaged(signal, receiver.smoothing) if receiver.smoothing else signal)(times)


class UnsteadyRig:
    """Solves tubes with one release and one species, and keeps their latest signals.

    Parameters
    ----------
    tolerance : float
        The error that is allowed, as a share of each signal's peak.
    fitting : bool
        Whether it will be asked hundreds of times, so that each answer must be quick.
    """

    def __init__(self, tolerance: float, fitting: bool) -> None:
        self._tolerance = tolerance
        self._engine = Unsteady(tolerance, fitting)
        self._recent: LRUCache[object, tuple[float, Pulse]] = LRUCache(_KEPT_SIGNALS)

    def serves(self, tube: Experiment, end: float) -> bool:
        """Return whether it can solve this tube up to the time `end`, in seconds.

        It cannot fix a truncation, follow absorbing ends, or see a release from within it. Where
        the flow is steady between a few changes, the state of a uniform release is quicker.
        """
        channel = tube.channel
        span = tube.age_at(end)
        paths = [_path(tube, receiver) for receiver in tube.receivers]
        if tube.solver.modes or any(path.link.gap <= 0 <= path.link.span for path in paths):
            return False
        fastest_rate = max(10 / paths[0].clock, tube.wall.desorption or 0.0)
        uniform = tube.release.shape == "uniform"
        if not channel.pulsates and (uniform or fastest_rate * span > _STIFF):
            return False
        if not (length := paths[0].link.length):
            return True
        flow = Flow(channel, 1 / channel.radius)
        behind, _ = setback(paths[0], flow, end - span, span, depth_for(self._tolerance))
        shapes = [one for path in paths for one in (path.link.start, path.link.end)]
        return all(min(one.z, length - one.z) - one.width / 2 > behind for one in shapes)

    def _through_parts(self, tube: Experiment, path: Path, signal: Pulse, end: float) -> Pulse:
        channel = tube.channel
        for part in tube.parts:
            if part.kind == "tube":
                further = part_path(path, part, self._tolerance)
                entering = _carried(signal, Flow(channel, 1 / path.v0))
                flow = Flow(channel, further.v0 / path.v0 / further.radius)
                after = self._engine.signal(further, flow, entering, end)
                signal = replace(after, error=signal.error + after.error)
            elif part.volume:
                renewal = Flow(channel, channel.mean_area / part.volume)
                signal = _stirred(signal, renewal, end, self._tolerance)
        return signal

    def _signal(
        self, tube: Experiment, receiver: Receiver, end: float, columns: tuple[str, ...]
    ) -> Pulse:
        """Return the response before the sensor. Differences by what comes after ask again."""
        path = _path(tube, receiver)
        course = tube.release.model_copy(update={"amount": 1.0})
        key = path, tube.channel, course, tube.parts
        reached, signal = self._recent.get(key, (-math.inf, None))
        if signal is None or reached < end or not set(columns) <= set(signal.by):
            flow = Flow(tube.channel, 1 / path.radius)
            signal = self._engine.signal(path, flow, Feed.of(course), end, columns)
            if signal.values.any():
                signal = self._through_parts(tube, path, signal, end)
            self._recent[key] = end, signal
        return signal.only(columns)

    def signals(
        self, tube: Experiment, times: Array, columns: tuple[str, ...] = ()
    ) -> tuple[Array, Array, Array]:
        """Return the signals before any binding, with each receiver's peak and its error.

        Parameters
        ----------
        tube : Experiment
            With one release and one species.
        times : Array
            Sorted, in seconds.
        columns : tuple of str
            The derivatives to add, in the order of `UNSTEADY_SLOPES`. There must be no parts then.

        Returns
        -------
        signals : Array
            Shape (times, receivers, 1 + columns).
        peaks, misses : Array
            For each receiver, in the unit of its signal.
        """
        signals = np.empty((len(times), len(tube.receivers), 1 + len(columns)))
        peaks = np.empty(len(tube.receivers))
        errors = np.empty(len(tube.receivers))
        for i, receiver in enumerate(tube.receivers):
            signal = self._signal(tube, receiver, times[-1] + receiver.smoothing, columns)
            size = tube.release.strength * probe_of(tube, receiver)[1]
            signals[:, i] = size * _sensed(signal, receiver, tube.channel, times)
            peaks[i] = size * np.abs(signal.values[:, 0]).max()
            peaks[i] *= _top_level(tube.channel) if receiver.is_flux else 1.0
            errors[i] = signal.error
        return signals, peaks, peaks * errors
