"""A filter that takes one sample at a time."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident._version import __version__
from mcident.channel.model import Model
from mcident.channel.physics.regime import coil_notices
from mcident.channel.system.dynamics import Dynamics
from mcident.errors import InputError, Notice
from mcident.estimation.search.basins import ROUGH_TOLERANCE
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import in_unit
from mcident.experiment.table import choice, whole_number
from mcident.filtering.belief import Belief
from mcident.filtering.consistency import InnovationTest
from mcident.filtering.cycle import Cycle
from mcident.filtering.noise import Scatter, single_pulse
from mcident.filtering.plant import Plant
from mcident.filtering.setup import HEADROOM, Setup, prepare, systematic_errors, tolerance_of
from mcident.filtering.startup import Startup, most_probable
from mcident.filtering.trust import Trust
from mcident.filtering.unknowns import Unknowns, require_trackable
from mcident.io.experiment_file import from_document, to_document
from mcident.io.files import PathLike, read_json, to_json, undamaged, write_text
from mcident.threads import single_threaded

Method = Literal["ekf", "ukf"]

DEFAULT_RANK = 8
_KIND, _FORMAT = "tracker state", 1


@dataclass(frozen=True)
class TrackPoint:
    """The estimates after one sample, in SI units.

    `consistent` says that the readings are as the filter predicts them, and `trusted` that the
    estimates and their errors can be believed.
    """

    time: float
    values: Mapping[str, float]
    stderr: Mapping[str, float]
    consistent: bool
    trusted: bool = True


class Tracker:
    """Estimates the channel's state and `experiment.fit.free` as samples arrive.

    Cost and memory for each sample do not grow with time. The free parameters need rough starting
    values, and are constant unless `track.drift` names them. `rank` is the number of directions of
    the state's uncertainty that are kept beside those of the parameters.
    """

    def __init__(
        self, experiment: Experiment, method: Method = "ekf", rank: int = DEFAULT_RANK
    ) -> None:
        choice("method", method, ("ekf", "ukf"))
        whole_number("rank", rank, 0, 500)
        require_trackable(experiment)
        for name in experiment.fit.free:
            if experiment.get(name) is None or (name == "v0" and not experiment[name]):
                raise InputError(f"{name}: a filter needs a rough starting value; give one")
        self._build(experiment, method, rank, prepare(experiment))

    def _build(self, experiment: Experiment, method: Method, rank: int, setup: Setup) -> None:
        self.experiment, self._method, self._setup = experiment, method, setup
        self._unknowns = unknowns = Unknowns(experiment, setup.peaks, setup.passage)
        self._plant = Plant(unknowns, Dynamics(experiment, setup.modes), setup.memories)
        count = len(experiment.receivers)
        scatter = Scatter(np.full((2, count), np.nan), np.zeros(count), np.zeros(count))
        self._cycle = Cycle(self._plant, scatter, setup.peaks, max(setup.error / 10, 1e-9), rank)
        self._anchor, self._time, self._trust = (
            unknowns.start,
            -math.inf,
            Trust.fresh(len(unknowns.names)),
        )
        self._belief = self._fresh()
        self._settled_at = math.inf if unknowns.names else -math.inf
        self._startup = Startup(self._deviations().tolist()) if unknowns.names else None
        self._systematic = systematic_errors(experiment) / unknowns.slopes(unknowns.start)
        self._model = Model(ROUGH_TOLERANCE, unknowns.names)

    def _prior(self) -> Array:
        return self._unknowns.deviations(self._anchor)

    def _fresh(self) -> Belief:
        """Before any sample, linearised at the anchor."""
        mean = np.where(self._unknowns.vague, self._anchor, self._unknowns.start)
        return self._plant.fresh(self._anchor, mean, self._prior())

    def _deviations(self) -> Array:
        return np.asarray(np.sqrt(np.square(self._belief.root[:, : self._plant.count]).sum(axis=0)))

    def _estimated(self) -> Experiment:
        return self.experiment.with_values(
            self._unknowns.named(self._belief.point[: self._plant.count])
        )

    def _restart(self, startup: Startup) -> None:
        count = self._plant.count
        self._anchor = most_probable(
            startup,
            self._unknowns,
            self._model,
            self._prior(),
            self._belief.point[:count],
            self._cycle.scatter,
        )
        self._belief, self._trust.innovations, before = self._fresh(), InnovationTest(), -math.inf
        for time, readings, sizes in zip(*startup.samples(), strict=True):
            step = self._cycle(self._belief, before, time, readings, "held", sizes)
            self._trust.innovations.add(time, step.surprise, step.used)
            before = time
        self._cycle(
            self._belief, before, max(before, self._time), np.nan * self._setup.peaks, "held"
        )
        self._cycle.release(self._belief)
        startup.deviations, startup.anchors = self._deviations().tolist(), startup.anchors + 1
        startup.since, startup.surprise = 0, 0.0

    def _start_up(self, startup: Startup) -> None:
        """The first pulse is over once it is so both at the starting values and at the estimate."""
        first = self._plant.schedule.start
        over = self._time - first > 1.2 * self._setup.passage and startup.since > startup.stride
        if over:
            over = (
                self._time - first
                > 1.2 * single_pulse(self._estimated(), 4 * self._setup.passage)[1][-1]
            )
        if over or startup.due(self._deviations()):
            self._restart(startup)
        if over:
            self._startup, self._settled_at = None, self._time

    def _readings(self, readings: Mapping[str, float | None] | ArrayLike | None) -> Array:
        names = [receiver.name for receiver in self.experiment.receivers]
        if isinstance(readings, Mapping):
            for name in readings:
                choice("readings", name, names)
        try:
            listed = (
                [readings.get(name) for name in names]
                if isinstance(readings, Mapping)
                else readings
            )
            values = np.array(
                [None] * len(names) if listed is None else listed, dtype=float
            ).reshape(len(names))
        except (ValueError, TypeError):
            raise InputError(
                f"readings: give one number, or None, for each of {', '.join(names)}"
            ) from None
        if np.isinf(values).any():
            raise InputError("readings: a value is infinite; pass None or NaN for a missing one")
        for i, receiver in enumerate(self.experiment.receivers):
            if receiver.saturation is not None and receiver.is_clipped(values[i]):
                values[i] = np.nan
        return values

    def update(
        self, time: float, readings: Mapping[str, float | None] | ArrayLike | None
    ) -> TrackPoint:
        """Take in one sample: a reading for each receiver, in order or by name; None if missing."""
        time = time if isinstance(time, float) else float(in_unit(time, "s"))
        if not (math.isfinite(time) and time >= self._time):
            raise InputError(
                f"time runs backwards, from {self._time:g} to {time:g} s; pass samples in order"
            )
        values = self._readings(readings)
        with single_threaded():
            step = self._cycle(self._belief, self._time, time, values, self._method)
            self._time = float(time)
            if not (self.experiment.noise.sigma or self.experiment.noise.law.counts):
                self._cycle.scatter.add(step.misses)
            settled = not self._startup
            self._trust.innovations.add(self._time, step.surprise, step.used)
            if self._startup:
                self._startup.add(self._time, values, step.surprise / max(step.used, 1))
                self._start_up(self._startup)
        unknowns, innovations = self._unknowns, self._trust.innovations
        widening = math.sqrt(innovations.excess) if innovations.lost else 1.0
        deviations = np.hypot(self._deviations() * widening, self._systematic)
        found, errors, beyond = unknowns.reported(
            self._belief.point[: self._plant.count], deviations
        )
        return TrackPoint(
            self._time,
            dict(zip(unknowns.names, found.tolist(), strict=True)),
            dict(zip(unknowns.names, errors.tolist(), strict=True)),
            not innovations.lost,
            self._trust.judge(self._time, step if settled else None, beyond, unknowns),
        )

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """About the samples so far."""
        now, start, error = self._estimated(), self.experiment, self._setup.error
        notices = self._trust.notices(self._unknowns) + coil_notices(now)
        if error > 2 * tolerance_of(start):
            message = (
                f"the filter's model may be off by up to {error:.1g} of the peak, at its "
                "limit of size"
            )
            notices += (Notice("tolerance-not-met", message),)
        peclet, resolved = (one["v0"] / min(one.diffusion) for one in (now, start))
        if peclet > 1.5 * HEADROOM * resolved and not start.solver.modes:
            message = (
                "v0 / D has left the range for which the model was resolved; start from "
                "closer values"
            )
            notices += (Notice("outside-range", message),)
        return notices

    def save(self, path: PathLike) -> None:
        """Write the whole state, for `Tracker.load`."""
        self._belief.compress(self._cycle.rank)
        document = {
            "format": _FORMAT,
            "kind": _KIND,
            "version": __version__,
            "experiment": to_document(self.experiment),
            "method": self._method,
            "rank": self._cycle.rank,
            "setup": self._setup.stored(),
            "time": self._time,
            "anchor": self._anchor,
            "point": self._belief.point,
            "root": self._belief.root,
            "scatter": asdict(self._cycle.scatter),
            **self._trust.stored(),
            "startup": self._startup and asdict(self._startup),
        }
        write_text(path, to_json(document, None) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Tracker":
        """Resume where `save` was called."""
        stored, tracker = read_json(path, _KIND, _FORMAT), cls.__new__(cls)
        with undamaged(path, _KIND):
            tracker._build(
                from_document(stored["experiment"]),
                stored["method"],
                stored["rank"],
                Setup.restored(stored["setup"]),
            )
            belief = tracker._belief
            belief.point = np.array(stored["point"], dtype=float).reshape(belief.point.shape)
            belief.root = np.array(stored["root"], dtype=float).reshape(-1, len(belief.point))
            tracker._time = -math.inf if stored["time"] is None else float(stored["time"])
            tracker._anchor = np.array(stored["anchor"], dtype=float)
            tracker._trust.restore(stored)
            tracker._cycle.scatter = Scatter(
                **{k: np.array(v, dtype=float) for k, v in stored["scatter"].items()}
            )
            tracker._startup = stored["startup"] and Startup(**stored["startup"])
        return tracker
