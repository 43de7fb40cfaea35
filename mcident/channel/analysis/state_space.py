"""The paper's state-space description of an experiment, as an object to step and inspect."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from mcident._types import Array
from mcident.channel.physics.axial import Waves
from mcident.channel.physics.coil_effects import coil_notices
from mcident.channel.physics.modes import Distribution, Modes
from mcident.channel.physics.tubes import speeds_of
from mcident.channel.system.basis import fixed_modes, horizon_of, modes_for
from mcident.channel.system.dynamics import Dynamics, source_of
from mcident.channel.system.stages import TubeStage
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment

MAX_DENSE = 6500


def _check_dense(size: int) -> None:
    """Refuse a dense matrix of more than `MAX_DENSE` rows."""
    if size > MAX_DENSE:
        raise InputError(
            f"a dense matrix is limited to {MAX_DENSE} states, and this one has {size}; use "
            "apply and step, a smaller solver.modes, or mcident.reduce"
        )


def zero_order_hold(A: Array, B: Array, interval: float) -> tuple[Array, Array]:
    """Return the discrete A and B, for an input that is constant over each interval."""
    joint = linalg.expm(
        interval * np.block([[A, B], [np.zeros((B.shape[1], len(A) + B.shape[1]))]])
    )
    return joint[: len(A), : len(A)], joint[: len(A), len(A) :]


def _transfer_of_waves(blocks: Array, source: Array, probes: Array, s: Array) -> Array:
    """Return C (s - A)⁻¹ B of one order in an open tube, shape (s, receivers).

    The signal is the real part of a complex one. So its transform is the mean of that one's at s,
    and of the conjugate of that one's at the conjugate of s.
    """
    identity = np.eye(blocks.shape[1])

    def of_complex_signal(point: complex) -> Array:
        states = np.linalg.solve(point * identity - blocks, source.T)
        return np.asarray(np.einsum("rcmk,kmc->r", probes.conj(), states))

    return np.array([(of_complex_signal(p) + of_complex_signal(p.conj()).conj()) / 2 for p in s])


def _transfer_of_sines(blocks: Array, source: Array, probes: Array, s: Array) -> Array:
    """Return C (s - A)⁻¹ B of one order in a tube with ends, from the Schur form of its block."""
    triangle, vectors = linalg.schur(blocks[0].astype(complex))
    right = vectors.conj().T @ source.reshape(len(source), -1).T
    left = probes.reshape(*probes.shape[:2], -1) @ vectors
    identity = np.eye(len(vectors))
    states = (linalg.solve_triangular(point * identity - triangle, right) for point in s)
    return np.array([np.einsum("rcm,mc->r", left, one) for one in states])


class StateSpace:
    """The linear model dx/dt = A(D, v0) x + B u, y = C x, with a real state x.

    u is the release rate in releases per second, so one instantaneous release adds B to x. y holds
    the receivers' signals before gain and offset. The closed loop (the paper's eq:49) is

        A = A_open + v0 (K_uni - K_par / R²).

    Unless `solver.modes` is given, A also damps the highest modes. Wherever D (m²/s) and v0 (m/s)
    are arguments, they default to the experiment's. Make one with `state_space`.

    Attributes
    ----------
    size
        The number of entries in a state.
    modes
        The highest angular order, the number of radial modes, and the number of axial waves.
    error
        The estimated error of the signals as a share of their peak, or None at fixed modes.
    """

    def __init__(self, experiment: Experiment, basis: Modes, error: float | None) -> None:
        self._experiment = experiment
        self._basis = basis
        self._dynamics = Dynamics(experiment, basis)
        self.size: int = self._dynamics.size
        self.modes: tuple[int, int, int] = (basis.orders, basis.roots, basis.axial.count)
        self.error = error

    def _at(self, D: float | None, v0: float | None) -> tuple[Array, float]:
        """Return the D of each species and v0, with the defaults filled in and checked."""
        if D is not None and self._experiment.species:
            raise InputError("D: each species has its own; replace them in the experiment")
        each = np.array(self._experiment.diffusion if D is None else [D])
        v0 = self._experiment["v0"] if v0 is None else v0
        if not (0 < each[0] < math.inf and 0 <= v0 < math.inf):
            raise InputError(f"D must be positive and v0 not negative, not {each[0]} and {v0}")
        return each, v0

    def _single_tube(self, what: str) -> TubeStage:
        """Return the only stage, or refuse `what` for a rig that has several."""
        if self._experiment.species or self._experiment.parts:
            raise InputError(
                f"{what} is that of one species in one tube; for this rig use `matrices` or "
                "mcident.transfer_function"
            )
        return self._dynamics.tube

    def _state(self, state: ArrayLike) -> Array:
        """Return a state, or several, as an array whose size has been checked."""
        array = np.ascontiguousarray(state, dtype=float)
        if array.shape[-1] != self.size:
            raise InputError(f"a state has {self.size} entries, not {array.shape[-1]}")
        return array

    def initial_state(self, concentration: Distribution | None = None) -> Array:
        """Return the state just after one release, or that of a given concentration.

        `concentration(r, phi, z)` takes arrays in m, rad and m, and returns particles per m³. It is
        taken as zero outside the release's `z_width`.
        """
        return source_of(self._dynamics, concentration)

    def apply(self, state: ArrayLike, D: float | None = None, v0: float | None = None) -> Array:
        """Return A x for the state x, without building A."""
        return self._dynamics.linear(*self._at(D, v0))(self._state(state))

    def step(
        self,
        state: ArrayLike,
        interval: float,
        rate: float = 0.0,
        D: float | None = None,
        v0: float | None = None,
    ) -> Array:
        """Return the state after `interval` seconds, during which the input u is `rate`."""
        if not 0 <= interval < math.inf:
            raise InputError(f"the interval must not be negative, not {interval}")
        feed = rate * self.initial_state() if rate else None
        return self._dynamics.advance(self._state(state), interval, *self._at(D, v0), feed)

    def output(self, state: ArrayLike, v0: float | None = None) -> Array:
        """Return C x, the receivers' signals for the state x."""
        return self._state(state) @ self._dynamics.outputs(self._at(None, v0)[1]).T

    def concentration(self, state: ArrayLike, r: ArrayLike, phi: ArrayLike, z: ArrayLike) -> Array:
        """Return the particles per m³ that a state holds at these points, in m, rad and m.

        The arrays broadcast. The points must lie between the release and the last receiver.
        """
        return self._dynamics.field(self._state(state), r, phi, z)

    def _dense(self, linear: Any) -> Array:
        """Return the matrix of a linear function of states."""
        _check_dense(self.size)
        return np.asarray(linear(np.eye(self.size)).T)

    def matrices(
        self, D: float | None = None, v0: float | None = None
    ) -> tuple[Array, Array, Array]:
        """Return A, B and C as dense matrices. Raises `InputError` above 6,500 states."""
        each, v0 = self._at(D, v0)
        A = self._dense(self._dynamics.linear(each, v0))
        return A, self.initial_state()[:, None], self._dynamics.outputs(v0).copy()

    def discrete(
        self, interval: float, D: float | None = None, v0: float | None = None
    ) -> tuple[Array, Array, Array]:
        """Return dense A, B and C of x[k + 1] = A x[k] + B u[k], with u held in each interval."""
        A, B, C = self.matrices(D, v0)
        return *zero_order_hold(A, B, interval), C

    def feedback(self) -> tuple[Array, Array]:
        """Return K_uni and K_par, the dense matrices of the uniform and the parabolic flow."""
        tube = self._single_tube("feedback")
        dynamics = self._dynamics
        basis = self._basis

        def carried(profile: Array) -> Array:
            def linear(states: Array) -> Array:
                change = basis.axial.advect(profile @ dynamics.coefficients(states))
                return np.pad(change.reshape(len(states), -1), ((0, 0), (0, len(dynamics.lagging))))

            return self._dense(linear)

        uniform = np.diag(np.arange(basis.shape[1]) < basis.roots) / dynamics.radius
        return carried(uniform), carried((uniform - tube.flow) * dynamics.radius**2)

    def _blocks(self, v0: float) -> Iterator[tuple[int, Array]]:
        """Yield each angular order with the independent diagonal blocks of its A.

        An open tube has complex blocks of the shape (waves, M, M). A tube with ends has one real
        block, of the shape (1, M L, M L) for L sines.
        """
        tube = self._single_tube("this form")
        axial = self._basis.axial
        diagonal = self._experiment["D"] * tube.by_diffusion + v0 * tube.by_flow + tube.by_decay
        for n in range(self._basis.orders + 1):
            if isinstance(axial, Waves):
                yield n, tube.blocks(self._experiment["D"], v0)[n]
            else:
                _check_dense(diagonal[n].size)
                carried = np.kron(v0 * tube.flow[n], axial.advect(np.eye(axial.size)).T)
                carried += np.kron(tube.wall[n], np.eye(axial.size))
                yield n, (carried + np.diag(diagonal[n].ravel()))[None]

    def eigenvalues(self, closed: bool = True) -> Array:
        """Return the eigenvalues of the field in 1/s, the slowest first.

        They are those of the closed loop, or of the tube without flow if not `closed`.
        """
        parts = []
        coupled = closed or self._basis.walled
        for n, blocks in self._blocks(self._experiment["v0"] * closed):
            values = np.linalg.eigvals(blocks) if coupled else np.einsum("kii->ki", blocks)
            paired = [values, values.conj()] if np.iscomplexobj(blocks) else [values]
            parts += [v.ravel() for v in paired] * int(np.sum(self._basis.order == n))
        found = np.concatenate(parts)
        return np.asarray(found[np.argsort(-found.real, kind="stable")])

    def transfer(self, s: ArrayLike) -> Array:
        """Return C (s - A)⁻¹ B at complex values of s in 1/s, shape (len(s), receivers)."""
        points = np.atleast_1d(np.asarray(s, dtype=complex))
        v0 = self._experiment["v0"]
        dynamics = self._dynamics
        axial = self._basis.axial
        source, probes = (
            axial.view(dynamics.coefficients(x)[..., 0, :, :, :])
            for x in (self.initial_state(), dynamics.probes(v0))
        )
        transfer = _transfer_of_waves if isinstance(axial, Waves) else _transfer_of_sines
        total = np.zeros((len(points), len(probes)), complex)
        for n, blocks in self._blocks(v0):
            own = self._basis.order == n
            total += transfer(blocks, source[own], probes[:, own], points)
        lags = np.array([receiver.lag for receiver in self._experiment.receivers])
        return np.asarray(total / (1 + points[:, None] * lags))


def state_space(experiment: Experiment) -> StateSpace:
    """Return the state-space model of an experiment.

    Its truncation is `solver.modes`, or else one at which the receivers' signals meet the
    tolerance. If the release or the receivers are symmetric about the axis, only that part of the
    field is kept.

    Parameters
    ----------
    experiment
        A single tube with one release, and with a value for every parameter.

    Returns
    -------
    StateSpace
        The model, with methods to step a state and to get its matrices.

    Raises
    ------
    InputError
        If a value is missing, or the rig has a feature that no linear state can hold.

    Examples
    --------
    >>> mcident.state_space(link).error < link.solver.tolerance
    True
    """
    experiment.require_values()
    for notice in coil_notices(experiment, "the state-space model"):
        warnings.warn(notice.message, stacklevel=2)
    until = horizon_of(experiment)
    if fixed := fixed_modes(experiment, until, None):
        return StateSpace(experiment, fixed, None)
    basis, error = modes_for(speeds_of(experiment), until, experiment.solver.tolerance, None)
    return StateSpace(experiment, basis, error)
