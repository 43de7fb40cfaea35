"""The noise models, as simulation, fits, filters and detectors all use them."""

from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError

# A prediction that is a little off expects no counts where there are some. So a variance is never
# taken below that of this share of the peak.
FAINT = 0.003


class NoiseModel:
    """Gaussian noise of one size; the other models override what differs.

    `counts` says that the variance follows from the signal. `correlated` is the share of it that
    comes from particles that stay in view, which only the particle walk can draw.
    """

    counts = False
    correlated = 0.0

    def variance(self, reading: Any, signal: Any, gain: Any, sigma: Any) -> Any:
        """Return the variance of a `reading`, of which `gain` times `signal` is from particles."""
        return 0 * reading + sigma**2

    def draw(self, readings: Array, sigma: float | None, rng: np.random.Generator) -> Array:
        """Return these expected readings with random noise."""
        if sigma is None:
            raise InputError("Gaussian noise needs its size; set noise.sigma in the experiment")
        return readings + sigma * rng.standard_normal(readings.shape)

    @property
    def independent_counts(self) -> bool:
        """Whether each reading is a count that is independent of the others."""
        return self.counts and not self.correlated


class _Poisson(NoiseModel):
    """Independent counts, whose variance equals their mean."""

    counts = True

    def variance(self, reading: Any, signal: Any, gain: Any, sigma: Any) -> Any:
        return np.maximum(reading, 0)

    def draw(self, readings: Array, sigma: float | None, rng: np.random.Generator) -> Array:
        if readings.min() < -0.01 * readings.max() or readings.max() > 1e18:
            raise InputError("Poisson noise needs readings that are counts; check gain and offset")
        return np.asarray(rng.poisson(np.maximum(readings, 0)), dtype=float)


class _Particles(NoiseModel):
    """Counts of Brownian particles, which stay in view from one sample to the next."""

    # Brownian paths are rough, so a little of the noise is new in every sample.
    counts = True
    correlated = 0.95

    def variance(self, reading: Any, signal: Any, gain: Any, sigma: Any) -> Any:
        return np.abs(gain * signal)


NOISE_MODELS = {"gaussian": NoiseModel(), "poisson": _Poisson(), "particles": _Particles()}
