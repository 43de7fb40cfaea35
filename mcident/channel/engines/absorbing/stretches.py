"""The concentration along a tube of uniform stretches, for one angular order at some values of s.

With c the coefficients of the radial functions, a stretch whose wall has the uptake k obeys

    c'' = (stiffness + s + 2 k e eᵀ) c + Pe V c' - source,

where e holds the functions' values at the wall and V is the flow profile. Its solutions go as
exp(mu z). Half of them decay downstream and half upstream, and each is measured from the end of the
stretch at which it is largest, so that nothing overflows. Neighbouring stretches share c and c',
and an absorbing cross-section has c = 0 on both sides. Lengths are in radii.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.physics.absorbers import Absorber
from mcident.channel.physics.along import AxialProfile

_POINT_LIKE = 1e-6  # radii; the mean over a shorter window is its central value


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


class Waves(NamedTuple):
    """The solutions exp(mu z) of one stretch. The first half of them decays downstream."""

    mu: Array  # (s, 2 M)
    vectors: Array  # (s, 2 M, 2 M): each column holds c, and then c'
    launched: Array  # (s, 2 M, M): the jump of their amplitudes across a unit of each source


def _gathered(source: AxialProfile, low: float, high: float, rate: Array, at: float) -> Array:
    """Return the integral of source(z) exp(rate |z - at|) over low <= z < high.

    The place `at` is one of these two ends, and the rates have no positive real part.
    """
    if math.isinf(at):
        return np.zeros_like(rate)
    if not source.width:
        inside = low <= source.z < high
        return np.exp(rate * abs(source.z - at)) if inside else np.zeros_like(rate)
    begin = max(low, source.z - source.width / 2)
    end = min(high, source.z + source.width / 2)
    if end <= begin:
        return np.zeros_like(rate)
    near, direction = (begin, 1) if at <= begin else (end, -1)
    wave = 2j * np.pi / source.width
    terms = ((1.0, 0j), (0.5, wave), (0.5, -wave)) if source.smooth else ((1.0, 0j),)
    total = np.zeros_like(rate)
    for weight, turning in terms:
        exponent = (rate + direction * turning) * (end - begin)
        mean = np.divide(np.expm1(exponent), exponent, np.ones_like(rate), where=exponent != 0)
        total += weight * np.exp(turning * (near - source.z)) * mean
    return np.asarray(total * np.exp(rate * abs(near - at)) * (end - begin) / source.width)


def _share(source: AxialProfile, low: float, high: float) -> float:
    """Return the share of the source that lies between two places."""
    return float(_gathered(source, low, high, np.zeros(1, complex), source.z)[0].real)


@dataclass
class Stretch:
    """A length of tube with a uniform wall. Either end may lie at infinity.

    `down` are the amplitudes of the downstream waves at `low`, and `up` those of the upstream waves
    at `high`. They are found by `_join`.
    """

    low: float
    high: float
    waves: Waves
    source: AxialProfile
    jump: Array  # of the amplitudes, across the whole source

    def __post_init__(self) -> None:
        self.size = self.waves.mu.shape[1] // 2
        self.down = self.up = np.zeros((len(self.jump), self.size), complex)
        self.down_vectors, self.up_vectors = np.split(self.waves.vectors, 2, axis=2)

    def fading(self, distance: float, downstream: bool) -> Array:
        """Return the factor by which the waves of one direction fall over a distance."""
        rate = self._rate(downstream)
        return np.exp(rate * distance) if distance < math.inf else np.zeros_like(rate)

    def _rate(self, downstream: bool) -> Array:
        return self.waves.mu[:, : self.size] if downstream else -self.waves.mu[:, self.size :]

    def emitted(self, z: float, downstream: bool) -> Array:
        """Return what the source within this stretch adds to the waves of one direction at z."""
        if downstream:
            return self.jump[:, : self.size] * _gathered(
                self.source, self.low, z, self._rate(True), z
            )
        return -self.jump[:, self.size :] * _gathered(
            self.source, z, self.high, self._rate(False), z
        )

    def amplitudes(self, z: float) -> Array:
        """Return the amplitude of every wave at a place within the stretch, shape (s, 2 M)."""
        down = self.down * self.fading(z - self.low, True) + self.emitted(z, True)
        up = self.up * self.fading(self.high - z, False) + self.emitted(z, False)
        return np.concatenate([down, up], axis=1)

    def state(self, z: float) -> Array:
        """Return c and then c' at a place within the stretch, shape (s, 2 M)."""
        return _apply(self.waves.vectors, self.amplitudes(z))

    def integral(self, low: float, high: float) -> Array:
        """Return the integral of c between two places within the stretch, shape (s, M)."""
        # Each amplitude obeys a' = mu a + jump × source.
        change = self.amplitudes(high) - self.amplitudes(low)
        change -= self.jump * _share(self.source, low, high)
        return _apply(self.waves.vectors[:, : self.size], change / self.waves.mu)


def _join(stretches: Sequence[Stretch]) -> None:
    """Find the amplitudes in a row of stretches whose outer ends absorb, or lie at infinity.

    A sweep upstream finds how all that lies ahead reflects the downstream waves, as
    up = reflection @ down + echo. A sweep downstream then passes the waves on.
    """
    last = stretches[-1]
    size = last.size
    reflection = np.zeros((*last.down.shape, size), complex)
    echo = last.down
    if last.high < math.inf:
        reflection = -np.linalg.solve(last.up_vectors[:, :size], last.down_vectors[:, :size])
    ahead = []  # for each stretch: the reflection and echo at its end, and the passage into it
    for k, stretch in reversed(list(enumerate(stretches))):
        passage = np.zeros((*echo.shape, size + 1), complex)
        at_end = reflection, echo
        if stretch.low > -math.inf:
            length = stretch.high - stretch.low
            back = stretch.fading(length, False)
            echo = back * (_apply(reflection, stretch.emitted(stretch.high, True)) + echo)
            echo += stretch.emitted(stretch.low, False)
            reflection = back[:, :, None] * reflection * stretch.fading(length, True)[:, None]
            # The state at its beginning is taking @ down + given.
            taking = stretch.down_vectors + stretch.up_vectors @ reflection
            given = _apply(stretch.up_vectors, echo)[..., None]
            if k:
                before = stretches[k - 1]
                system = np.concatenate([taking, -before.up_vectors], axis=2)
                solved = np.linalg.solve(system, np.concatenate([before.down_vectors, -given], 2))
                passage, reflection, echo = (
                    solved[:, :size],
                    solved[:, size:, :-1],
                    solved[:, size:, -1],
                )
            else:
                passage[..., -1:] = -np.linalg.solve(taking[:, :size], given[:, :size])
        ahead.append((*at_end, passage))
    arriving = np.zeros_like(last.down)
    for stretch, (reflection, echo, passage) in zip(stretches, reversed(ahead), strict=True):
        stretch.down = _apply(passage[..., :-1], arriving) + passage[..., -1]
        if stretch.high < math.inf:
            arriving = stretch.down * stretch.fading(stretch.high - stretch.low, True)
            arriving += stretch.emitted(stretch.high, True)
            stretch.up = _apply(reflection, arriving) + echo


def compartments(
    absorbers: Sequence[Absorber], length: float | None, source: AxialProfile
) -> list[tuple[float, float]]:
    """Return the ends of those lengths between absorbing cross-sections that hold any source."""
    ends = (0.0, length) if length else (-math.inf, math.inf)
    cuts = sorted({*ends, *(one.low for one in absorbers if one.is_section)})
    return [(low, high) for low, high in itertools.pairwise(cuts) if _share(source, low, high) > 0]


class Field:
    """The concentration that a source sets up among absorbers.

    The source is `across` the radial functions times `along` the tube. `waves_for` returns the
    waves of a stretch with a given uptake, and `length` is that of a tube whose ends absorb.
    """

    def __init__(
        self,
        absorbers: Sequence[Absorber],
        length: float | None,
        waves_for: Callable[[float], Waves],
        across: Array,
        along: AxialProfile,
    ) -> None:
        rings = [one for one in absorbers if not one.is_section]
        edges = {z for ring in rings for z in (ring.low, ring.high)}
        self._stretches: list[Stretch] = []
        for begin, end in compartments(absorbers, length, along):
            row = []
            cuts = sorted({begin, end, *(z for z in edges if begin < z < end)})
            for low, high in itertools.pairwise(cuts):
                waves = waves_for(sum(r.uptake for r in rings if r.low <= low and high <= r.high))
                row.append(Stretch(low, high, waves, along, waves.launched @ across))
            _join(row)
            self._stretches += row
        self._zero = np.zeros_like(waves_for(0.0).launched[:, 0])

    def integral(self, low: float, high: float) -> Array:
        """Return the integral of c between two places, shape (s, M)."""
        parts = ((one, max(low, one.low), min(high, one.high)) for one in self._stretches)
        return sum((one.integral(a, b) for one, a, b in parts if a < b), self._zero)

    def mean(self, window: AxialProfile) -> Array:
        """Return the mean of c over a flat window, shape (s, M)."""
        if window.width > _POINT_LIKE:
            half = window.width / 2
            return self.integral(window.z - half, window.z + half) / window.width
        holding = (one for one in self._stretches if one.low <= window.z < one.high)
        return sum((one.state(window.z)[:, : one.size] for one in holding), self._zero)

    def inflow(self, z: float) -> Array:
        """Return the diffusive flux into an absorbing cross-section from both sides, (s, M)."""
        sides = ((one, (one.low == z) - (one.high == z)) for one in self._stretches)
        return sum((sign * one.state(z)[:, one.size :] for one, sign in sides if sign), self._zero)
