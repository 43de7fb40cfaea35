"""What a filter fixes before its first sample: its kind of plant, and the scale of the signal.

The modal plant follows a drift exactly, and is the quicker one while its basis is small. The
response plant serves every rig, so it is used wherever the modes cannot hold the rig, or would be
too many. Only unplanned releases need the modes at any cost.
"""

from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.physics.axial import Sines, Waves
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.path import clock_of
from mcident.channel.physics.reach import upstream_reach
from mcident.channel.physics.tubes import branches, speeds_of
from mcident.channel.system.basis import (
    USELESS_ERROR,
    Budget,
    fixed_modes,
    horizon_of,
    links_of,
    modes_for,
)
from mcident.errors import ComputationError, InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.parameters import Role, is_list, with_role
from mcident.filtering.modal_plant import beyond_modes
from mcident.filtering.noise import particle_memories
from mcident.filtering.pulses import horizon, single_pulse
from mcident.filtering.unknowns import labels_of

# Multiplications in one product with the matrix A. A sample can take hundreds of these.
_LITTLE_WORK = 2e4
_WORK_FOR_A_DRIFT = 6e4
_MAX_WORK = 1.5e6
# Multiplications that carry one state through a pulse. A filter has about ten states.
_WORK_FOR_A_PULSE = 5e10
_SAMPLES_OF_A_PULSE = 100
# The basis is chosen for Peclet numbers up to this multiple of the starting one.
HEADROOM = 1.7


def _modes(stored: dict[str, Any]) -> Modes:
    axial = (Waves if "period" in stored["axial"] else Sines)(**stored["axial"])
    return Modes(**{**stored, "axial": axial, "parts": tuple(map(_modes, stored.get("parts", ())))})


@dataclass(frozen=True)
class Setup:
    """The choices that a filter keeps, and stores with its state.

    Attributes
    ----------
    modes : Modes or None
        The basis of the modal plant, or None for the response plant.
    error : float
        The share of the peak by which the plant may be off.
    peaks : Array
        The highest signal of each receiver, at the starting values.
    passage : float
        The seconds from the first release until one pulse of each release is over.
    memories : Array
        The correlation time of each receiver's particle noise in seconds, or none.
    """

    modes: Modes | None
    error: float
    peaks: Array
    passage: float
    memories: Array

    def stored(self) -> dict[str, Any]:
        """Return the setup as JSON."""
        return asdict(self)

    @staticmethod
    def restored(stored: dict[str, Any]) -> "Setup":
        """Return the setup from the result of `stored`."""
        arrays = {key: np.array(stored[key], dtype=float) for key in ("peaks", "memories")}
        return Setup(**{**stored, "modes": stored["modes"] and _modes(stored["modes"]), **arrays})


def tolerance_of(experiment: Experiment) -> float:
    """Return the tolerance of a plant, whose real error is several times below its estimate."""
    return min(5 * experiment.solver.tolerance, 0.1)


def _drifting(experiment: Experiment) -> list[str]:
    return [name for name, rate in experiment.track.drift.items() if rate]


def slowest_flow(experiment: Experiment, modes: Modes | None, age: float) -> float:
    """Return the lowest v0 / D that a basis can follow for `age` seconds, over the stated one.

    An open tube is held as a ring, in which whatever travels once round downstream fades by
    exp(-depth). What diffuses once round upstream grows by as much, and slow flow lets it.
    """
    ring = modes and modes.axial
    if not isinstance(ring, Waves):
        return 0.0
    slowest = speeds_of(experiment)[0]
    until = age / min(clock_of(branch.tube) for branch in branches(slowest))
    links = links_of(slowest)
    for share in np.geomspace(1, 1e-3, 61):
        for link in links:
            behind = upstream_reach(share * link.peclet, link.plug, until, ring.depth)
            if link.span + behind > ring.period:
                return float(share)
    return 0.0


def _cases(experiment: Experiment) -> list[Experiment]:
    """Return steady experiments that span where the estimates may go."""
    free = experiment.fit.free
    cases = speeds_of(experiment)
    if with_role(free, Role.DIFFUSION, Role.SPEED):
        slower = {branch.D: branch.tube["D"] / HEADROOM for branch in branches(experiment)}
        cases.append(cases[-1].with_values(slower))
    if with_role(_drifting(experiment), Role.DIFFUSION, Role.SPEED):
        cases.append(cases[0].with_values({"v0": cases[0]["v0"] / HEADROOM}))
    if (place := experiment.release.parameter("z")) in free and not experiment.channel.length:
        furthest = max(receiver.z or 0.0 for receiver in experiment.receivers)
        cases.append(cases[0].with_values({place: 1.5 * experiment[place] - 0.5 * furthest}))
    return cases


def _large_basis(experiment: Experiment, until: float, mirror: float | None) -> tuple[Modes, float]:
    """Return the best basis within the limits of work and its error, unless that is of no use."""
    passages = until / horizon_of(experiment.with_tables(sampling=None))
    budget = Budget(_WORK_FOR_A_PULSE * passages, round(_SAMPLES_OF_A_PULSE * passages))
    tolerance = tolerance_of(experiment)
    modes, error = modes_for(_cases(experiment), until, tolerance, mirror, _MAX_WORK, budget)
    if error > USELESS_ERROR:
        raise ComputationError(
            "track.source_noise: unplanned releases with a pulse this sharp take a filter more "
            f"than the limit of {_WORK_FOR_A_PULSE:.0e} multiplications for each pulse; widen the "
            "release, or do without them"
        )
    return modes, error


def _finest(experiment: Experiment, peaks: Array) -> float:
    """Return the error that a small basis aims at, as a share of the peak.

    Constants average the noise away, so for them it is far below the tolerance. If every parameter
    drifts, only a few pulses inform an estimate, and a tenth of the noise is enough.
    """
    tolerance = tolerance_of(experiment)
    noise = experiment.noise
    if not experiment.fit.free or set(experiment.fit.free) != set(_drifting(experiment)):
        return tolerance / 10
    gains = np.abs([receiver.gain for receiver in experiment.receivers]) + 1e-300
    heights = gains * peaks
    shares = np.sqrt(noise.law.variance(heights, heights, gains, noise.sigma or 0.0)) / heights
    return float(np.clip(shares.min() / 10, tolerance / 10, tolerance))


def _basis(experiment: Experiment, until: float, peaks: Array) -> tuple[Modes, float] | None:
    """Return the basis of a modal plant and its error, or None to use the response plant.

    Raises
    ------
    InputError
        If the rig needs the modes, and they cannot hold it.
    """
    unplanned = experiment.track.source_noise
    if beyond := beyond_modes(experiment):
        if unplanned:
            raise InputError(
                f"unplanned releases (track.source_noise) need a state of the tube, which cannot "
                f"hold {beyond}; remove one of the two"
            )
        return None
    release = experiment.release
    mirror = None if release.parameter("phi") in experiment.fit.free else release.phi
    if experiment.follows_coil and not unplanned:  # the modes would take it as straight
        return None
    if fixed := fixed_modes(experiment, until, mirror):
        return fixed, 0.0
    drifting = _drifting(experiment)
    changing = len(drifting) > len(with_role(drifting, Role.GAIN, Role.BASELINE))
    if release.shape == "point" and not (changing or unplanned):
        return None
    tolerance = tolerance_of(experiment)
    finest = _finest(experiment, peaks)
    modes, error = modes_for(_cases(experiment), until, finest, mirror, _LITTLE_WORK)
    if error > tolerance and unplanned:
        return _large_basis(experiment, until, mirror)
    if error > tolerance and changing:
        modes, error = modes_for(_cases(experiment), until, tolerance, mirror, _WORK_FOR_A_DRIFT)
    return (modes, error) if error <= tolerance else None


@lru_cache(maxsize=8)
def _prepare(description: str) -> Setup:
    experiment = Experiment.model_validate_json(description)
    until = horizon(experiment)
    pulses = single_pulse(experiment, until)
    modes, error = _basis(experiment, until, pulses.peaks) or (None, tolerance_of(experiment))
    memories = particle_memories(*pulses) if experiment.noise.law.correlated else np.zeros(0)
    return Setup(modes, error, pulses.peaks, float(pulses.times[-1]), memories)


def prepare(experiment: Experiment) -> Setup:
    """Return the setup for an experiment that has its starting values. The last few are kept."""
    experiment.require_values()
    return _prepare(experiment.model_dump_json())


def forget_setups() -> None:
    """Drop the setups that are kept, for a fair timing."""
    _prepare.cache_clear()


def systematic_errors(experiment: Experiment) -> Array:
    """Return how far the values with a ± may shift each estimate, in SI units.

    A filter takes them as exact, and they are the same in every sample, so this never averages
    out. Each shifts the estimates by the least-squares fit of its effect on one pulse.
    """
    labels = labels_of(experiment)
    free = [name for name in labels.values() if not is_list(name)]
    stated = [
        name for name in experiment.uncertainty if name not in (*labels.values(), *FLUID_UNITS)
    ]
    if listed := next(filter(is_list, stated), None):
        raise InputError(f"{listed}: a filter takes these as exact; remove their ±, or use `fit`")
    if not (stated and free):
        return np.zeros(len(labels))
    once, times, _ = single_pulse(experiment, horizon(experiment))
    if experiment.channel.pulsation:  # whose own parameters may be among these
        begin = experiment.first_release.start
        once = once.with_tables(channel=experiment.channel)
        once = once.with_values({r.parameter("time"): r.time + begin for r in once.releases})
        times = times + begin
    slopes = Model(1e-3, stated).solve(once, times, free + stated).slopes
    own, others = np.hsplit(slopes.reshape(-1, len(free + stated)), [len(free)])
    sizes = np.linalg.norm(own, axis=0) + 1e-300
    effects = others * [experiment.uncertainty[name] for name in stated]
    shifts = np.linalg.lstsq(own / sizes, effects, 1e-4)[0]
    errors = dict(zip(free, np.linalg.norm(shifts, axis=1) / sizes, strict=True))
    return np.array([errors.get(name, 0.0) for name in labels.values()])
