"""How the noise of different samples is related, under each account that a fit can give of it.

An account answers one question: the covariance of `columns`.T @ noise, for the noise in deviations
and `columns` of shape (samples, k). Error bars and tests of the residuals both rest on that.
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

_FEW_HITS = 200  # simulated particles, below which their covariance is rough
_MATTERS = 1 / 20  # of what is known of some parameter, that a receiver must hold to matter


def _rounding(
    fit: Residuals, trace: Trace, likelihood: Likelihood, columns: Columns
) -> Array | float:
    """Readings that round to one level share their error, unless noise shakes them loose."""
    if not isinstance(likelihood, Gaussian) or not likelihood.step:
        return 0.0
    variance = likelihood.step**2 / 12
    shaking = max(float(likelihood.sd.min()) ** 2 - variance, 0.0)
    shared = variance * math.exp(-4 * math.pi**2 * shaking / likelihood.step**2)
    if shared <= 1e-6 * variance:
        return 0.0
    levels = np.round(fit.signal[trace.span] / likelihood.step).astype(int)
    sums = np.zeros((np.ptp(levels) + 1, columns.count))
    np.add.at(sums, levels - levels.min(), columns.dense() / likelihood.sd[:, None])
    return np.asarray(shared * sums.T @ sums)


class Independent:
    """Each sample has noise of its own, but for counts whose windows overlap.

    The other accounts override what differs.
    """

    rough = False  # whether the covariance is known only roughly
    freedom = math.inf  # the number of values from which the correlation is estimated

    def __init__(self, fit: Residuals) -> None:
        self.fit = fit

    def _of_trace(self, trace: Trace, columns: Columns) -> Array:
        data = self.fit.objective.data
        if window := overlapping_window(data, trace):
            return shared_covariance(columns.dense(), data.time_of(trace), window)
        return columns.products()

    def covariance(self, columns: Columns) -> Array:
        total = np.zeros((columns.count, columns.count))
        for trace, likelihood in self.fit.objective.traces():
            used, own = columns.within(trace.span)
            rounding = _rounding(self.fit, trace, likelihood, own)
            total[np.ix_(used, used)] += self._of_trace(trace, own) + rounding
        return total


class Stationary(Independent):
    """Each trace has noise with the spectrum of its quiet baseline, or of its `whole` length."""

    def __init__(self, fit: Residuals, whole: bool = False) -> None:
        super().__init__(fit)
        self._spectra = {}
        pulses = 0.0
        for trace, likelihood in fit.objective.traces():
            quiet = fit.quiet(trace) | whole
            spectrum = spectrum_of(fit.noise[trace.span], quiet)
            if isinstance(likelihood, Gaussian):  # a baseline may rest on one level of rounding
                spectrum = np.maximum(
                    spectrum, np.mean((likelihood.step / likelihood.sd) ** 2) / 12
                )
            self._spectra[trace.key] = spectrum
            pulses += quiet.sum() / max(fit.objective.data.pulse_samples(trace), 1.0)
        # What matters lies at the pulse's own frequencies, of which each width of it holds a few.
        self.freedom = max(3 * pulses, 4.0)

    def _of_trace(self, trace: Trace, columns: Columns) -> Array:
        return filtered_covariance(columns.dense(), self._spectra[trace.key])


def _without_negative_heights(experiment: Experiment) -> Experiment:
    trains = (release for release in experiment.releases if release.heights)
    heights = {r.parameter("heights"): tuple(np.maximum(r.heights or (), 0)) for r in trains}
    return experiment.with_values(heights)


class Walked(Independent):
    """Particles stay in view for a while. Some are walked at the fitted values to see for how long.

    It concerns the recordings that declare such noise, or with `all_counts` any that count.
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
        known = np.zeros((receivers, self.fit.jacobian.shape[1]))
        for trace in traces:
            known[trace.receiver] = np.sum(self.fit.jacobian[trace.span] ** 2, axis=0)
        matter = np.any(known >= _MATTERS * known.sum(axis=0), axis=1)
        return matter if matter.any() else None

    def _walks(self, columns: Columns) -> Iterator[Array]:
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
    """The account that the experiment gives."""
    correlated = any(trace.noise.correlated for trace in fit.objective.data.traces)
    return Walked(fit) if correlated else Independent(fit)
