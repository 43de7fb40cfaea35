"""What a filter fixes before its first sample: the basis of the state and the scale of
the signal.
"""

from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.channel.physics.axial import Sines, Waves
from mcident.channel.physics.modes import Modes
from mcident.channel.system.basis import fixed_modes, horizon_of, modes_for, speeds_of
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role
from mcident.filtering.noise import particle_memories, single_pulse

# Multiplications in one product with A. Every sample takes hundreds of these.
_LITTLE_WORK, _MAX_WORK = 2e4, 1.5e6
# The basis is chosen for Peclet numbers up to this multiple of the starting one.
HEADROOM = 1.7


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
        axial = stored["modes"]["axial"]
        modes = Modes(
            **{**stored["modes"], "axial": (Waves if "period" in axial else Sines)(**axial)}
        )
        arrays = {key: np.array(stored[key], dtype=float) for key in ("peaks", "memories")}
        return Setup(**{**stored, "modes": modes, **arrays})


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
        cases.append(cases[-1].with_values({"D": experiment["D"] / HEADROOM}))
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
