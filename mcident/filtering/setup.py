"""What a filter fixes before its first sample: the basis of the state and the scale of
the signal.
"""

from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.physics.axial import Sines, Waves
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.tubes import branches, speeds_of
from mcident.channel.system.basis import fixed_modes, horizon_of, modes_for
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.parameters import Role, with_role
from mcident.filtering.noise import particle_memories, single_pulse

# Multiplications in one product with A. Every sample takes hundreds of these.
_LITTLE_WORK, _MAX_WORK = 2e4, 1.5e6
# The basis is chosen for Peclet numbers up to this multiple of the starting one.
HEADROOM = 1.7


def _modes(stored: dict[str, Any]) -> Modes:
    axial = (Waves if "period" in stored["axial"] else Sines)(**stored["axial"])
    return Modes(**{**stored, "axial": axial, "parts": tuple(map(_modes, stored.get("parts", ())))})


@dataclass(frozen=True)
class Setup:
    """`error` is that of the basis, and `passage` the age at which a pulse is over."""

    modes: Modes
    error: float
    peaks: Array
    passage: float
    memories: Array

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def restored(stored: dict[str, Any]) -> "Setup":
        arrays = {key: np.array(stored[key], dtype=float) for key in ("peaks", "memories")}
        return Setup(**{**stored, "modes": _modes(stored["modes"]), **arrays})


def tolerance_of(experiment: Experiment) -> float:
    """A basis is judged by a coarser one, and is itself several times better than that says."""
    return min(5 * experiment.solver.tolerance, 0.1)


@lru_cache(maxsize=8)
def _prepare(description: str) -> Setup:
    experiment = Experiment.model_validate_json(description)
    free, until = experiment.fit.free, horizon_of(experiment)
    mirror = None if "release.phi" in free else experiment.release.phi
    cases = speeds_of(experiment)
    if with_role(free, Role.DIFFUSION, Role.SPEED):
        slower = {branch.D: branch.tube["D"] / HEADROOM for branch in branches(experiment)}
        cases.append(cases[-1].with_values(slower))
    if "release.z" in free and not experiment.channel.length:
        furthest = max(receiver.z or 0.0 for receiver in experiment.receivers)
        cases.append(
            cases[0].with_values({"release.z": 1.5 * experiment["release.z"] - 0.5 * furthest})
        )
    modes, error = fixed_modes(experiment, until, mirror), 0.0
    if modes is None:
        # A small state is resolved far beyond the tolerance, as that costs next to nothing.
        modes, error = modes_for(cases, until, tolerance_of(experiment) / 10, mirror, _LITTLE_WORK)
        if error > tolerance_of(experiment):
            modes, error = modes_for(cases, until, tolerance_of(experiment), mirror, _MAX_WORK)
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
