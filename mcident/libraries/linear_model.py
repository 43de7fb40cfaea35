"""Dense matrices of a rig at known parameters, with as few states as follow its signals."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mcident._types import Array
from mcident.channel.analysis.reduction import impulse_error, leading_parts, snapshot_model
from mcident.channel.model import Model
from mcident.channel.system.basis import fixed_modes, horizon_of, modes_for
from mcident.channel.system.dynamics import Dynamics
from mcident.errors import ComputationError
from mcident.experiment.experiment import Experiment
from mcident.filtering.pulses import single_pulse

_TOLERANCE = 0.003  # of the peak, which is sought
_WORST = 0.01  # and which is accepted
_SNAPSHOTS = 600  # enough for a pulse that is a two-hundredth of its travel time wide


class LinearModel(NamedTuple):
    """dx/dt = A x + B u and y = C x, where u holds each release's pulses per second."""

    A: Array
    B: Array
    C: Array

    def padded(self, size: int) -> "LinearModel":
        """Return the model with further states that stay 0, up to this number."""
        more = (0, size - len(self.A))
        return LinearModel(
            np.pad(self.A, more), np.pad(self.B, (more, (0, 0))), np.pad(self.C, ((0, 0), more))
        )


def _of_one_release(experiment: Experiment) -> tuple[Array, Array, Array]:
    """Return A, B and C of the smallest balanced model that follows one release's pulse."""
    once = experiment.impulse()
    D = once.diffusion[0]
    v0 = once["v0"]
    mirror = once.release.phi
    until = horizon_of(experiment)
    until = min(until, 3 * single_pulse(once, until).times[-1])
    modes = fixed_modes(once, until, mirror) or modes_for([once], until, _TOLERANCE, mirror)[0]
    ages = np.linspace(0, until, _SNAPSHOTS)
    early = np.geomspace(ages[1] / 100, ages[5], 20)  # while the cross-section mixes
    whole = snapshot_model(Dynamics(once, modes), (D, D), (v0, v0), np.union1d(ages, early))
    exact = Model(_TOLERANCE / 10).solve(once, ages).signals
    for model in leading_parts(whole):
        if (error := impulse_error(model, D, v0, ages, exact)) <= _TOLERANCE:
            break
    if error > _WORST:
        raise ComputationError(
            f"no dense model of at most {model.size} states follows the signal to 1% (it is "
            f'{error:.0%} off); method="ekf" and mcident.Tracker need no dense matrices'
        )
    return model.matrices(D, v0)


def linear_model(experiment: Experiment) -> LinearModel:
    """Return the model of a rig, in which each release has states of its own."""
    each = [_of_one_release(experiment.with_tables(release=r)) for r in experiment.releases]
    A, B, C = zip(*each, strict=True)
    return LinearModel(linalg.block_diag(*A), linalg.block_diag(*B), np.hstack(C))
