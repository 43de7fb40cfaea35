"""What a filter fixes before its first sample: its kind of state, and the scale of the signal."""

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
from mcident.filtering.noise import particle_memories, single_pulse
from mcident.filtering.response_plant import needs_modes, suits_response

# Multiplications in one product with A. Every sample takes hundreds of these.
_LITTLE_WORK = 2e4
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
    """`error` is that of the model, and `passage` the age at which a pulse is over.

    `modes` is None for a filter that needs no state of the channel.
    """

    modes: Modes | None
    error: float
    peaks: Array
    passage: float
    memories: Array

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def restored(stored: dict[str, Any]) -> "Setup":
        arrays = {key: np.array(stored[key], dtype=float) for key in ("peaks", "memories")}
        return Setup(**{**stored, "modes": stored["modes"] and _modes(stored["modes"]), **arrays})


def tolerance_of(experiment: Experiment) -> float:
    """A basis is judged by a coarser one, and is itself several times better than that says."""
    return min(5 * experiment.solver.tolerance, 0.1)


def drifts_in_transport(experiment: Experiment) -> bool:
    drifting = [name for name, rate in experiment.track.drift.items() if rate]
    return bool(with_role(drifting, Role.DIFFUSION, Role.SPEED))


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


def _large_basis(
    experiment: Experiment, cases: list[Experiment], until: float, mirror: float | None
) -> tuple[Modes, float]:
    """The best within the limits of work, and its error. Raises if that is of no use."""
    passages = until / horizon_of(experiment.with_tables(sampling=None))
    budget = Budget(_WORK_FOR_A_PULSE * passages, round(_SAMPLES_OF_A_PULSE * passages))
    modes, error = modes_for(cases, until, tolerance_of(experiment), mirror, _MAX_WORK, budget)
    if error > USELESS_ERROR:
        raise ComputationError(
            f"to follow {needs_modes(experiment)} with a pulse this sharp takes a filter more than "
            f"the limit of {_WORK_FOR_A_PULSE:.0e} multiplications for each pulse; widen the "
            "release, or do without that"
        )
    return modes, error


def _basis(experiment: Experiment, until: float) -> tuple[Modes | None, float]:
    """One that also serves where the estimates may go, and its error.

    There is none if it would be large, and the filter can do without.
    """
    free = experiment.fit.free
    release = experiment.release
    mirror = None if release.parameter("phi") in free else release.phi
    cases = speeds_of(experiment)
    if with_role(free, Role.DIFFUSION, Role.SPEED):
        slower = {branch.D: branch.tube["D"] / HEADROOM for branch in branches(experiment)}
        cases.append(cases[-1].with_values(slower))
    if drifts_in_transport(experiment):
        cases.append(cases[0].with_values({"v0": cases[0]["v0"] / HEADROOM}))
    if (place := release.parameter("z")) in free and not experiment.channel.length:
        furthest = max(receiver.z or 0.0 for receiver in experiment.receivers)
        cases.append(cases[0].with_values({place: 1.5 * experiment[place] - 0.5 * furthest}))
    if fixed := fixed_modes(experiment, until, mirror):
        return fixed, 0.0
    # A small state is resolved far beyond the tolerance, as that costs next to nothing.
    modes, error = modes_for(cases, until, tolerance_of(experiment) / 10, mirror, _LITTLE_WORK)
    if error <= tolerance_of(experiment):
        return modes, error
    if not needs_modes(experiment):
        return None, tolerance_of(experiment)
    return _large_basis(experiment, cases, until, mirror)


@lru_cache(maxsize=8)
def _prepare(description: str) -> Setup:
    experiment = Experiment.model_validate_json(description)
    until = horizon_of(experiment)
    modes = None
    error = tolerance_of(experiment)
    if not suits_response(experiment):
        modes, error = _basis(experiment, until)
    once, times, signals = single_pulse(experiment, until)
    memories = (
        particle_memories(once, times, signals) if experiment.noise.law.correlated else np.zeros(0)
    )
    return Setup(modes, error, np.abs(signals).max(axis=0) + 1e-300, float(times[-1]), memories)


def prepare(experiment: Experiment) -> Setup:
    experiment.require_values()
    return _prepare(experiment.model_dump_json())


def systematic_errors(experiment: Experiment) -> Array:
    """How far the ± values may shift each free parameter, in SI units.

    A filter takes them as exact, and they are the same in every sample, so this never averages out.
    """
    free = list(experiment.fit.free)
    stated = [name for name in experiment.uncertainty if name not in (*free, *FLUID_UNITS)]
    if listed := next(filter(is_list, stated), None):
        raise InputError(f"{listed}: a filter takes these as exact; remove their ±, or use `fit`")
    if not (stated and free):
        return np.zeros(len(free))
    once, times, _ = single_pulse(experiment, horizon_of(experiment))
    slopes = (
        Model(1e-3, stated).solve(once, times, free + stated).slopes.reshape(-1, len(free + stated))
    )
    own, others = np.hsplit(slopes, [len(free)])
    sizes = np.linalg.norm(own, axis=0) + 1e-300
    shifts = np.linalg.lstsq(
        own / sizes, others * [experiment.uncertainty[n] for n in stated], 1e-4
    )[0]
    return np.asarray(np.linalg.norm(shifts, axis=1) / sizes)
