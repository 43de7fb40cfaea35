"""How far the estimate scatters, and whether the residuals are as the noise model says.

The covariance is a sandwich: the inverse curvature on either side of the covariance of the score,
which holds whatever correlation the noise has.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.errors import Notice
from mcident.estimation.likelihood.autoregression import correlated_score
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.structure import Structure, block_labels, examine
from mcident.estimation.likelihood.textbook import textbook_skew
from mcident.estimation.prepare.variables import having
from mcident.experiment.parameters import Role

# A direction that the data leave flat gets this many useful widths, so that the inverse exists.
_FLAT = 10.0
_FEW_HITS = 200
_SLIGHT = 0.3  # a skew that could hide more of D than this is a mismatch, whatever its cause


@dataclass(frozen=True)
class Spread:
    """In the objective's coordinates.

    `inflation` is the variance over what curvature alone says.
    """

    covariance: Array
    curvature_inverse: Array
    structure: Structure
    warnings: tuple[Notice, ...]
    stated: Array  # the shift in each coordinate for one deviation of each ± value

    @property
    def inflation(self) -> Array:
        return np.asarray(np.diag(self.covariance) / np.diag(self.curvature_inverse))

    def quantile(self, normal: float) -> float:
        """Student's counterpart of a normal quantile."""
        return float(special.stdtrit(self.structure.freedom, special.ndtr(normal)))


def score_covariance(
    objective: Objective, x: Array, columns: Array
) -> tuple[Array, tuple[Notice, ...]]:
    """The covariance of `columns`.T @ standardised noise, under each recording's noise model."""
    data, total, warnings = objective.data, np.zeros((columns.shape[1],) * 2), []
    for i, experiment in enumerate(objective.experiments(x)):
        traces = [trace for trace in data.traces if trace.trial == i]
        rows = slice(traces[0].span.start, traces[-1].span.stop)
        if not experiment.noise.law.correlated:
            total += columns[rows].T @ columns[rows]
            continue
        from mcident.particles.walker import Walker

        own = np.flatnonzero(columns[rows].any(axis=0))
        weights = np.zeros((len(data.times[i]), len(experiment.receivers), len(own)))
        for trace in traces:
            scale = experiment.receivers[trace.receiver].gain / objective.sd[trace.span]
            weights[trace.rows, trace.receiver] = columns[trace.span][:, own] * scale[:, None]
        if experiment.release.heights:
            experiment = experiment.with_values(
                {"release.heights": tuple(np.maximum(experiment.release.heights, 0))}
            )
        # A receiver matters if it holds a twentieth of what is known of any parameter.
        known, matter = columns[:, : len(x)] ** 2, np.zeros(len(experiment.receivers), bool)
        for trace in traces:
            matter[trace.receiver] = np.any(
                known[trace.span].sum(axis=0) >= known[rows].sum(axis=0) / 20
            )
        walker = Walker(experiment, data.times[i])
        covariance, hits = walker.covariance(weights, matter if matter.any() else None)
        for trace in (trace for trace in traces if hits[trace.receiver] < _FEW_HITS):
            # The sample may have missed much, so independent counts are added to it.
            covariance += columns[trace.span][:, own].T @ columns[trace.span][:, own]
        if hits.max() < _FEW_HITS:
            message = (
                "few simulated particles reached a receiver, so the error bars are rough, and on "
                "the wide side"
            )
            warnings.append(Notice("rough-error-bars", message))
        total[np.ix_(own, own)] += covariance
    return total, tuple(warnings[:1])


def inverse_curvature(objective: Objective, jacobian: Array) -> tuple[Array, Array]:
    """The inverse of the Fisher information, and the part of that which is not from the data."""
    stiff = objective.priors
    prior = np.diag([(_FLAT * v.useful) ** -2 for v in objective.variables])
    curvature, axes = np.linalg.eigh(jacobian.T @ jacobian + stiff.T @ stiff + prior)
    return (axes / np.maximum(curvature, np.diag(prior).min())) @ axes.T, prior


def spread_at(objective: Objective, x: Array) -> Spread:
    prediction, jacobian = objective.slopes(x)
    (residuals, weights), count = objective.scatter(prediction), len(x)
    jacobian *= weights[:, None]
    inverse, prior = inverse_curvature(objective, jacobian)
    signal = prediction - objective.baseline(objective.experiments(x))
    score, joint, warnings = jacobian.T @ jacobian, None, tuple[Notice, ...]()
    labels = block_labels(objective, signal, 10)
    if any(trace.noise.correlated for trace in objective.data.traces):
        blocks = (labels[:, None] == np.arange(labels.max() + 1)) * objective.sd[:, None]
        joint, warnings = score_covariance(objective, x, np.hstack([jacobian, blocks]))
        score = joint[:count, :count]
    structure = examine(objective, residuals, signal, jacobian, inverse, labels, joint)
    doubt = np.zeros(count)
    if structure.kind == "model-mismatch" and (
        skew := textbook_skew(objective, x, residuals, jacobian)
    ):
        rest = examine(objective, residuals - skew[0], signal, jacobian, inverse, labels, joint)
        if rest.kind in ("", "solver") and skew[1] < _SLIGHT:
            structure, residuals = rest, residuals - skew[0]
            doubt = skew[1] * having(objective.variables, Role.DIFFUSION)
            message = (
                "the peak is slightly skewed, as the Taylor-Aris formula or a small dead volume "
                f"would make it. The latter would put D {skew[1]:.0%} higher, and its error bar "
                "allows for that"
            )
            warnings += (Notice("slight-skew", message),)
    score = score * structure.variance
    if structure.kind and joint is None:
        # The fit has removed from the residuals the very patterns that move the estimate.
        lost = structure.freedom / max(structure.freedom - min(count, 4), structure.freedom / 2)
        score = lost * correlated_score(objective, residuals, jacobian)
    covariance = inverse @ (score + prior * max(structure.excess, 1.0)) @ inverse
    mismatch = structure.kind == "model-mismatch"
    # Data that are smoother than a stated sigma do not make it smaller.
    if mismatch or any(experiment.noise.sigma for experiment in objective.data.experiments):
        plain = jacobian.T @ jacobian if joint is None else joint[:count, :count]
        nominal = np.diag(inverse @ (plain + prior) @ inverse)
        widen = np.sqrt(
            np.maximum((structure.excess if mismatch else 1.0) * nominal / np.diag(covariance), 1.0)
        )
        covariance *= np.outer(widen, widen)
    stated = inverse @ objective.priors[: sum(v.stated is not None for v in objective.variables)].T
    covariance += stated @ stated.T + np.outer(doubt, doubt)
    covariance[np.diag_indices(count)] = np.maximum(np.diag(covariance), 1e-3 * np.diag(inverse))
    return Spread(covariance, inverse, structure, warnings, stated)
