"""The compiled march of one angular order through time.

The axial wave exp(p z) of one order obeys

    dx/dt = L x + (a p² - decay) x - p v(t) V x + feed(t) source,

where L is the diffusion across the tube with the wall's exchange, V the matrix of the speed
profile, a the diffusion coefficient and v(t) the centre-line speed, both in radii of the tube.
L is diagonal in its own modes, and V on the streamlines, where the flow needs only the distance
that it covers. So a step is three real matrix products over all waves at once, whatever v(t) does.

The two take turns by scheme 4B of Chin (Phys. Lett. A 226, 1997), which is of fourth order and
never steps backwards in time: the flow acts at the step's two Gauss nodes, with a correction for
the commutator [V, [L, V]].
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.compiled import compiled

FIRST_NODE = (1 - 1 / math.sqrt(3)) / 2  # as a share of the step; the other mirrors it
# The commutator is 8 r² in parabolic flow. Each of the two flows takes (2 - sqrt(3)) / 48 of it.
_COMMUTATOR = (2 - math.sqrt(3)) / 6


class Section(NamedTuple):
    """The cross-section of one angular order, with M modes and as many streamlines."""

    rates: Array  # (M,): the eigenvalues of L, in units of D/R²
    axes: Array  # (M, M): each mode's values on the streamlines
    speeds: Array  # (M,): of the streamlines, over that of the centre line
    shear: Array  # (M,): r² on each streamline, or 0 where the speed has no gradient
    afloat: int  # how many of the streamlines are in the fluid; the wall's store follows them


class Steps(NamedTuple):
    """N steps between N + 1 knots in time."""

    durations: Array  # (N,): in units of R²/D
    distances: Array  # (N, 2): in radii, that the centre line covers at each of the two nodes
    masses: Array  # (N + 1,): what is released at each knot
    decay: float  # the rate of loss in the fluid, in units of D/R²


@compiled(fastmath=True)
def _carry(
    state: Array, section: Section, p: Array, along: Array, distance: float, duration: float
) -> None:
    """Let the flow act on `state` (waves, real and imaginary part, streamlines), in place."""
    count = len(section.speeds)
    # The waves are evenly spaced, so each one's factor follows from the one before.
    real = np.empty(count)
    imag = np.empty(count)
    turn_real = np.empty(count)
    turn_imag = np.empty(count)
    for m in range(count):
        real[m] = math.exp(-p[0].real * section.speeds[m] * distance)
        imag[m] = 0.0
        turn = cmath.rect(1.0, -p[1].imag * section.speeds[m] * distance)
        turn_real[m] = turn.real
        turn_imag[m] = turn.imag
    shear = section.shear
    for k in range(len(state)):
        correction = -_COMMUTATOR * (2 * distance * p[k]) ** 2 * duration
        # It must not amplify a wave that the step is too long for, and that has died anyway.
        correction *= along[k] / (1 + 16 * (correction.real**2 + correction.imag**2))
        for m in range(section.afloat):
            own_real = along[k].real + correction.real * shear[m]
            own_imag = along[k].imag + correction.imag * shear[m]
            factor_real = own_real * real[m] - own_imag * imag[m]
            factor_imag = own_real * imag[m] + own_imag * real[m]
            before = state[k, 0, m]
            state[k, 0, m] = before * factor_real - state[k, 1, m] * factor_imag
            state[k, 1, m] = before * factor_imag + state[k, 1, m] * factor_real
            before = real[m]
            real[m] = before * turn_real[m] - imag[m] * turn_imag[m]
            imag[m] = before * turn_imag[m] + imag[m] * turn_real[m]


@compiled(fastmath=True)
def _along(p: Array, live: int, duration: float, decay: float) -> Array:
    """Return exp((p² - decay) duration) for the first waves, by a recurrence of second order."""
    factors = np.empty(live, np.complex128)
    spacing = p[1] - p[0]
    factors[0] = math.exp((p[0].real ** 2 - decay) * duration)
    ratio = cmath.exp((2 * p[0] + spacing) * spacing * duration)
    change = math.exp(-2 * spacing.imag**2 * duration)
    for k in range(1, live):
        factors[k] = factors[k - 1] * ratio
        ratio *= change
    return factors


@compiled(fastmath=True)
def _step(state: Array, spare: Array, section: Section, p: Array, steps: Steps, index: int) -> None:
    """Write the state after one step into `spare`. Both have shape (waves, 2, modes)."""
    duration = steps.durations[index]
    live, _, count = state.shape
    outer = np.empty((count, count))
    halfway = np.empty((count, count))
    for m in range(count):
        to_node = math.exp(section.rates[m] * FIRST_NODE * duration)
        to_middle = math.exp(section.rates[m] * (0.5 - FIRST_NODE) * duration)
        for i in range(count):
            outer[m, i] = to_node * section.axes[m, i]
            halfway[m, i] = to_middle * section.axes[m, i]
    along = _along(p, live, duration / 2, steps.decay)
    rows = state.reshape(2 * live, count)
    spare_rows = spare.reshape(2 * live, count)
    np.dot(rows, outer, spare_rows)
    _carry(spare, section, p, along, steps.distances[index, 0], duration)
    np.dot(spare_rows, np.dot(halfway.T, halfway), rows)
    _carry(state, section, p, along, steps.distances[index, 1], duration)
    np.dot(rows, outer.T, spare_rows)


@compiled(nogil=True, fastmath=True)
def march(
    section: Section, p: Array, steps: Steps, source: Array, probe: Array, negligible: float
) -> Array:
    """Return the signal at each knot, and its derivative by the release's z, shape (knots, 2).

    `source` and `probe` have shape (waves, real and imaginary part, modes). Once nothing more is
    released, a wave fades out of the signal as its largest possible share nears `negligible`, and
    the shortest waves are then no longer stepped.
    """
    live, _, count = source.shape
    state = np.zeros(source.shape)
    spare = np.zeros(source.shape)
    signal = np.zeros((len(steps.masses), 2))
    sensitivity = (probe**2).sum(axis=2).sum(axis=1) / negligible**2
    last_fed = len(steps.masses) - 1
    while last_fed and not steps.masses[last_fed]:
        last_fed -= 1
    for index in range(len(steps.masses)):
        mass = steps.masses[index]
        for k in range(live if mass else 0):
            for m in range(count):
                state[k, 0, m] += mass * source[k, 0, m]
                state[k, 1, m] += mass * source[k, 1, m]
        needed = 0
        for k in range(live):
            real = imag = power = 0.0
            for m in range(count):
                real += probe[k, 0, m] * state[k, 0, m] - probe[k, 1, m] * state[k, 1, m]
                imag += probe[k, 0, m] * state[k, 1, m] + probe[k, 1, m] * state[k, 0, m]
                power += state[k, 0, m] ** 2 + state[k, 1, m] ** 2
            # The fading is gradual, so that the signal stays smooth in every parameter.
            weight = min(power * sensitivity[k] - 1, 1.0) if index >= last_fed else 1.0
            if weight > 0:
                needed = k + 1
                signal[index, 0] += weight * real
                signal[index, 1] -= weight * (p[k].real * real - p[k].imag * imag)
        live = needed
        if not live or index == len(steps.durations):
            break
        _step(state[:live], spare[:live], section, p, steps, index)
        state, spare = spare, state
    return signal
