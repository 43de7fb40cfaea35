"""Models of how the noise of different samples is correlated.

Each model gives the covariance of the weighted sums Cᵀe, which is Cᵀ Cov(e) C. Here e is the noise
in standard deviations, and C has the shape (samples, k). With the Jacobian as C, this is the
covariance of the score, on which the error bars rest. With patterns as C, it serves the tests of
the residuals.
"""

import math
from collections.abc import Iterator

import numpy as np

from mcident._types import Array
from mcident.estimation.likelihood.columns import Columns
from mcident.estimation.likelihood.overlap import overlapping_window, shared_covariance
from mcident.estimation.likelihood.residuals import Residuals
from mcident.estimation.likelihood.spectrum import filtered_covariance, spectrum_of
from mcident.estimation.likelihood.traces import Gaussian, Likelihood
from mcident.estimation.prepare.observations import Trace
from mcident.experiment.experiment import Experiment

_FEW_HITS = 200  # the covariance is rough if fewer simulated particles reach a receiver
_MATTERS = 1 / 20  # share of the information on some parameter from which a receiver matters
_NEGLIGIBLE = 1e-6  # share of the rounding's variance
# The error bars depend on the spectrum at the pulse's own frequencies. A stretch of baseline that
# is as long as the pulse gives about this many independent values of it.
_VALUES_PER_PULSE = 3
_LEAST_FREEDOM = 4.0


def _rounding(
    fit: Residuals, trace: Trace, likelihood: Likelihood, columns: Columns
) -> Array | float:
    """Return the covariance that rounding adds, since readings on one level share their error.

    Noise of variance σ² dithers the readings, which leaves the share exp(-4π²σ² / step²) of the
    rounding's variance, step² / 12, correlated.
    """
    if not isinstance(likelihood, Gaussian) or not likelihood.step:
        return 0.0
    variance = likelihood.step**2 / 12
    dither = max(float(likelihood.sd.min()) ** 2 - variance, 0.0)
    shared = variance * math.exp(-4 * math.pi**2 * dither / likelihood.step**2)
    if shared <= _NEGLIGIBLE * variance:
        return 0.0
    levels = np.round(fit.signal[trace.span] / likelihood.step).astype(int)
    sums = np.zeros((np.ptp(levels) + 1, columns.count))
    np.add.at(sums, levels - levels.min(), columns.dense() / likelihood.sd[:, None])
    return np.asarray(shared * sums.T @ sums)


class Independent:
    """Noise that is independent from sample to sample. The other models override what differs."""

    rough = False  # whether the covariance is known only roughly
    freedom = math.inf  # the degrees of freedom with which the correlation is estimated

    def __init__(self, fit: Residuals) -> None:
        self.fit = fit

    def _of_trace(self, trace: Trace, columns: Columns) -> Array:
        """Return the covariance that one trace contributes, for its own block of the columns."""
        data = self.fit.objective.data
        if window := overlapping_window(data, trace):
            return shared_covariance(columns.dense(), data.time_of(trace), window)
        return columns.products()

    def covariance(self, columns: Columns) -> Array:
        """Return the covariance of the sums that these columns make of the noise."""
        total = np.zeros((columns.count, columns.count))
        for trace, likelihood in self.fit.objective.traces():
            used, own = columns.within(trace.span)
            rounding = _rounding(self.fit, trace, likelihood, own)
            total[np.ix_(used, used)] += self._of_trace(trace, own) + rounding
        return total


class Stationary(Independent):
    """Stationary noise, whose power spectrum is estimated for each trace.

    The spectrum is that of the quiet baseline, or with `whole` that of all the residuals.
    """

    def __init__(self, fit: Residuals, whole: bool = False) -> None:
        super().__init__(fit)
        self._spectra = {}
        pulses = 0.0
        for trace, likelihood in fit.objective.traces():
            quiet = fit.quiet(trace) | whole
            spectrum = spectrum_of(fit.noise[trace.span], quiet)
            if isinstance(likelihood, Gaussian):  # a rounded baseline may hide its noise
                spectrum = np.maximum(
                    spectrum, np.mean((likelihood.step / likelihood.sd) ** 2) / 12
                )
            self._spectra[trace.key] = spectrum
            pulses += quiet.sum() / max(fit.objective.data.pulse_samples(trace), 1.0)
        self.freedom = max(_VALUES_PER_PULSE * pulses, _LEAST_FREEDOM)

    def _of_trace(self, trace: Trace, columns: Columns) -> Array:
        return filtered_covariance(columns.dense(), self._spectra[trace.key])


def _without_negative_heights(experiment: Experiment) -> Experiment:
    """Return the experiment with its fitted pulse heights clipped at 0, for the particle walk."""
    trains = (release for release in experiment.releases if release.heights)
    heights = {r.parameter("heights"): tuple(np.maximum(r.heights or (), 0)) for r in trains}
    return experiment.with_values(heights)


class Walked(Independent):
    """Counting noise that is correlated because a particle stays in view for several samples.

    The covariance comes from a Brownian simulation at the fitted values. The model applies to the
    recordings that declare particle noise, or with `all_counts` to all that count particles.
    """

    def __init__(self, fit: Residuals, all_counts: bool = False) -> None:
        super().__init__(fit)
        laws = [experiment.noise.law for experiment in fit.objective.data.experiments]
        self._walked = [bool(law.correlated) or (all_counts and law.counts) for law in laws]

    def _of_trace(self, trace: Trace, columns: Columns) -> Array:
        if not self._walked[trace.trial]:
            return columns.products()
        if not trace.noise.independent_counts:
            return np.zeros((columns.count, columns.count))
        # Only the counts of a background are independent.
        variance = self.fit.objective.sd[trace.span] ** 2
        share = np.clip(1 - self.fit.signal[trace.span] / variance, 0, 1)
        dense = columns.dense()
        return np.asarray(dense.T * share @ dense)

    def _mattering(self, traces: list[Trace], receivers: int) -> Array | None:
        """Mark the receivers that hold a good share of the information on some parameter."""
        known = np.zeros((receivers, self.fit.jacobian.shape[1]))
        for trace in traces:
            known[trace.receiver] = np.sum(self.fit.jacobian[trace.span] ** 2, axis=0)
        matter = np.any(known >= _MATTERS * known.sum(axis=0), axis=1)
        return matter if matter.any() else None

    def _walks(self, columns: Columns) -> Iterator[Array]:
        """Yield the covariance that the simulated particles of each recording contribute."""
        from mcident.particles.counts import walked_covariance

        objective = self.fit.objective
        for i, experiment in enumerate(objective.experiments(self.fit.x)):
            if not self._walked[i]:
                continue
            traces = [trace for trace in objective.data.traces if trace.trial == i]
            times = objective.data.times[i]
            receivers = experiment.receivers
            first = traces[0].span.start
            used, own = columns.within(slice(first, traces[-1].span.stop))
            parts = np.split(own.dense(), [trace.span.start - first for trace in traces[1:]])
            weights = np.zeros((len(times), len(receivers), len(used)))
            for trace, part in zip(traces, parts, strict=True):
                scale = receivers[trace.receiver].gain / objective.sd[trace.span]
                weights[trace.rows, trace.receiver] = part * scale[:, None]
            covariance, hits = walked_covariance(
                _without_negative_heights(experiment),
                times,
                weights,
                self._mattering(traces, len(receivers)),
            )
            for trace, part in zip(traces, parts, strict=True):
                if hits[trace.receiver] < _FEW_HITS:  # much was missed, so plain counts are added
                    covariance += part.T @ part
            self.rough |= bool(hits.max() < _FEW_HITS)
            total = np.zeros((columns.count, columns.count))
            total[np.ix_(used, used)] = covariance
            yield total

    def covariance(self, columns: Columns) -> Array:
        return np.asarray(super().covariance(columns) + sum(self._walks(columns)))


def declared(fit: Residuals) -> Independent:
    """Return the model of the noise's correlation that the experiment states."""
    correlated = any(trace.noise.correlated for trace in fit.objective.data.traces)
    return Walked(fit) if correlated else Independent(fit)
