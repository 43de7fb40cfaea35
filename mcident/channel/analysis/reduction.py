"""Reduction to a small state-space model that is affine in D and v0, and checked over a range.

Proper orthogonal decomposition of snapshots of the state gives a basis in which the model stays
stable. Balanced truncation of that model then finds the few directions that are both excited and
observed. It can lose stability, so every candidate is checked, and the orthogonal basis serves
where balancing fails.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.system.basis import horizon_of, modes_for
from mcident.channel.system.dynamics import Dynamics
from mcident.errors import ComputationError, InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.settings import SolverSettings
from mcident.threads import single_threaded

MAX_STATES = 300
_SAMPLES = 360  # times at which a candidate's impulse response is checked
_SNAPSHOTS = 70  # for each pair of D and v0
_LEAST_SINGULAR_VALUE = 1e-7  # weaker directions of the snapshots are their own error
_MAX_WORK = 3e6  # multiplications in one product with the matrix of the full model

Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """The model dx/dt = (D A_D + v0 A_v + A_0) x + B u, y = (C_0 + v0 C_v) x.

    u and y are as in `StateSpace`. The model is stable within `D_range` (m²/s) and `v0_range`
    (m/s). `error` is the largest error of its impulse response there, as a share of the peak.
    """

    A_D: Array
    A_v: Array
    A_0: Array
    B: Array
    C_0: Array
    C_v: Array
    D_range: tuple[float, float]
    v0_range: tuple[float, float]
    error: float

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.B)

    def matrices(self, D: float, v0: float) -> tuple[Array, Array, Array]:
        """Return A, B and C at these values. Raises `InputError` outside the checked ranges."""
        for name, value, (low, high) in (("D", D, self.D_range), ("v0", v0, self.v0_range)):
            if not low * (1 - 1e-9) <= value <= high * (1 + 1e-9):
                raise InputError(
                    f"{name} = {value:g} is outside the checked range {low:g} to {high:g}; "
                    "reduce for a wider one"
                )
        return D * self.A_D + v0 * self.A_v + self.A_0, self.B, self.C_0 + v0 * self.C_v

    def to_scipy(self, D: float, v0: float) -> Any:
        """Return the model at these values as a continuous `scipy.signal.StateSpace`."""
        from scipy import signal

        A, B, C = self.matrices(D, v0)
        return signal.StateSpace(A, B, C, np.zeros((len(C), 1)))


def _grid(D_range: Range, v0_range: Range, count: int) -> list[tuple[float, float]]:
    """Return pairs of D and v0, with `count` geometrically spaced values of each."""
    axes = (
        np.geomspace(low, high, count) if low < high else [low] for low, high in (D_range, v0_range)
    )
    return [(float(D), float(v0)) for D, v0 in itertools.product(*axes)]


def _projected(model: ReducedModel, left: Array, right: Array) -> ReducedModel:
    """Return the model for the states left @ x, where x is approximated by right @ those."""
    A_D, A_v, A_0 = (left @ A @ right for A in (model.A_D, model.A_v, model.A_0))
    return replace(
        model,
        A_D=A_D,
        A_v=A_v,
        A_0=A_0,
        B=left @ model.B,
        C_0=model.C_0 @ right,
        C_v=model.C_v @ right,
    )


def snapshot_model(
    dynamics: Dynamics, D_range: Range, v0_range: Range, ages: Array
) -> ReducedModel:
    """Return the Galerkin projection on the states at these ages after a release.

    The snapshots are taken across both ranges. In a mixture D is that of the first species, and the
    others keep their ratio to it.
    """
    source = dynamics.source(dynamics.experiment)
    snapshots = []
    ratios = np.divide(dynamics.experiment.diffusion, dynamics.experiment.diffusion[0])
    for D, v0 in _grid(D_range, v0_range, 3):
        snapshots.append(source)
        for step in np.diff(ages):
            snapshots.append(dynamics.advance(snapshots[-1], step, D * ratios, v0, accuracy=1e-8))
    # Each stage has its own unit, and a chain of stages is stable if each one is.
    blocks = [block for block in (*dynamics.blocks, dynamics.lags) if block.stop > block.start]
    found = [np.linalg.svd(np.array(snapshots)[:, b], full_matrices=False) for b in blocks]
    sizes = np.concatenate([one.S / (one.S[0] + 1e-300) for one in found])
    count = min(MAX_STATES, np.count_nonzero(sizes > _LEAST_SINGULAR_VALUE))
    kept = np.argsort(-sizes, kind="stable")[:count]
    basis = np.ascontiguousarray(linalg.block_diag(*(one.Vh for one in found))[kept])
    A_D = basis @ dynamics.linear(ratios, 0.0, rest=0.0)(basis).T
    A_v = basis @ dynamics.linear(0 * ratios, 1.0, rest=0.0)(basis).T
    A_0 = basis @ dynamics.linear(0 * ratios, 0.0, rest=1.0)(basis).T
    still, moving = (dynamics.outputs(v0) @ basis.T for v0 in (0.0, 1.0))
    B = basis @ source[:, None]
    return ReducedModel(A_D, A_v, A_0, B, still, moving - still, D_range, v0_range, np.inf)


def leading_parts(model: ReducedModel) -> Iterator[ReducedModel]:
    """Yield the models that keep only the first few states, in growing numbers."""
    for size in np.unique(np.geomspace(min(4, model.size), model.size, 24).round().astype(int)):
        yield _projected(model, np.eye(size, model.size), np.eye(model.size, size))


def _square_root(gramian: Array) -> Array:
    """Return L with L Lᵀ = gramian, even if rounding has made some eigenvalues negative."""
    values, vectors = np.linalg.eigh(gramian)
    return np.asarray(vectors * np.sqrt(np.abs(values)))


def _candidates(model: ReducedModel) -> Iterator[ReducedModel]:
    """Yield a balanced and an orthogonal truncation of each size, the smallest first.

    Balancing uses the square-root method, with the Gramians summed over the ranges.
    """
    controllability = np.zeros((model.size, model.size))
    observability = np.zeros((model.size, model.size))
    for D, v0 in _grid(model.D_range, model.v0_range, 3):
        A, B, C = model.matrices(D, v0)
        C = C / np.linalg.norm(C, axis=1, keepdims=True)  # every receiver counts the same
        controllability += linalg.solve_continuous_lyapunov(A, -B @ B.T)
        observability += linalg.solve_continuous_lyapunov(A.T, -C.T @ C)
    reached = _square_root(controllability)
    observed = _square_root(observability)
    u, hankel_values, vt = np.linalg.svd(observed.T @ reached)
    for orthogonal in leading_parts(model):
        size = orthogonal.size
        scale = hankel_values[:size] ** -0.5
        left = (observed @ u[:, :size] * scale).T
        right = reached @ vt[:size].T * scale
        yield _projected(model, left, right)
        yield orthogonal


def _stable(model: ReducedModel) -> bool:
    """Return whether every eigenvalue of A has a negative real part throughout the ranges.

    Only the ratio of v0 to D matters, and the diagonal of the ranges passes through every ratio.
    """
    path = zip(
        np.geomspace(*model.D_range, 41), np.geomspace(*model.v0_range[::-1], 41), strict=True
    )
    return all(np.linalg.eigvals(model.matrices(D, v0)[0]).real.max() < 0 for D, v0 in path)


def impulse_error(model: ReducedModel, D: float, v0: float, times: Array, exact: Array) -> float:
    """Return the largest error of the impulse response, as a share of each receiver's peak.

    The `times` are evenly spaced from 0. The error is infinite if the response overflows.
    """
    A, state, C = model.matrices(D, v0)
    with np.errstate(all="ignore"):
        step = linalg.expm(A * times[1])
        outputs = []
        for _ in times:
            outputs.append((C @ state)[:, 0])
            state = step @ state
        errors = np.abs(outputs - exact) / np.abs(exact).max(axis=0)
        return float(np.nan_to_num(errors.max(), nan=np.inf))


def reduce(
    experiment: Experiment,
    D_range: tuple[float, float] | None = None,
    v0_range: tuple[float, float] | None = None,
    tolerance: float = 0.01,
) -> ReducedModel:
    """Return a small state-space model that holds over ranges of D and v0.

    It is the smallest one found that is stable and meets the tolerance throughout the ranges. Its
    error is measured against the full solver, mostly at values that were not used to build it.

    Parameters
    ----------
    experiment
        A single tube with one species and one release, and with a value for every parameter.
    D_range
        The lowest and the highest D in m²/s. The default is 0.5 to 2 times the experiment's.
    v0_range
        The lowest and the highest v0 in m/s. The default is 0.75 to 1.3 times the experiment's.
    tolerance
        The error allowed in the impulse response, as a share of its peak.

    Returns
    -------
    ReducedModel
        The matrices, the ranges and the measured error.

    Raises
    ------
    InputError
        If the rig has several species, or a range or the tolerance makes no sense.
    ComputationError
        If no model of at most 300 states will do.

    Examples
    --------
    >>> mcident.reduce(link).error < 0.01
    True
    """
    experiment.require_values()
    if experiment.species:
        raise InputError("a reduced model has one D; reduce each species by itself, and add them")
    D_range = D_range or (experiment["D"] / 2, experiment["D"] * 2)
    v0_range = v0_range or (experiment["v0"] * 0.75, experiment["v0"] * 1.3)
    if not (
        0 < D_range[0] <= D_range[1] < np.inf
        and 0 < v0_range[0] <= v0_range[1] < np.inf
        and 1e-6 <= tolerance < 1
    ):
        raise InputError("give positive ranges as (low, high), and a tolerance from 1e-6 to 1")
    experiment = experiment.impulse().with_tables(sampling=None, solver=SolverSettings())
    until = horizon_of(experiment.with_values({"D": D_range[0], "v0": v0_range[0]}))

    times = np.linspace(0, until, _SAMPLES)
    solver = Model(tolerance / 10)
    least = np.inf
    with single_threaded():
        checks = [
            (D, v0, times, solver.solve(experiment.with_values({"D": D, "v0": v0}), times).signals)
            for D, v0 in _grid(D_range, v0_range, 4)
        ]
        corners = [
            experiment.with_values({"D": D, "v0": v0}) for D, v0 in _grid(D_range, v0_range, 2)
        ]
        modes = modes_for(corners, until, tolerance, experiment.release.phi, _MAX_WORK)[0]
        ages = until * np.linspace(0, 1, _SNAPSHOTS) ** 2  # the state changes fastest at first
        orthogonal = snapshot_model(Dynamics(experiment, modes), D_range, v0_range, ages)
        for model in _candidates(orthogonal):
            error = 0.0
            for check in checks:
                error = max(error, impulse_error(model, *check))
                if error > max(least, tolerance):  # it cannot be the best so far
                    break
            if error <= max(least, tolerance) and _stable(model):
                least = error
            if least <= tolerance:
                return replace(model, error=error)
    raise ComputationError(
        f"no stable model of at most {MAX_STATES} states meets {tolerance:g} (the best has "
        f"{least:.1g}); narrow the ranges, or use state_space. The filters need no reduction"
    )
