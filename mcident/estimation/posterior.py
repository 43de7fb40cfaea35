"""The posterior is sampled by Markov chain Monte Carlo. Only this module uses emcee."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcident._types import Array, Progress
from mcident.errors import InputError, Notice
from mcident.estimation.fitting import fit_stages
from mcident.estimation.problem import Optimum, Wishes
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import whole_number
from mcident.io.files import to_json
from mcident.threads import single_threaded

MAX_UNKNOWNS = 30
# A chain has converged only once it spans this many autocorrelation times.
_LENGTHS = 30
_MAX_R_HAT = 1.1
# This F ratio stands in for that of a chain that has not moved, and fails any test.
_STUCK = 1e6
# Walkers also start at rivals within this chi-square, which is three standard deviations.
_RIVAL_COST = 9
# No coordinate starts further than this from its minimum, where the covariance may not hold.
_MAX_SCATTER = 0.3
# Differential evolution draws its moves from other walkers, so it needs several per unknown.
_WALKERS_PER_UNKNOWN = 4
# Fewer walkers than this would offer too few distinct moves.
_LEAST_WALKERS = 16
# Convergence is checked after each run of this many steps.
_STEPS_PER_CHECK = 100
# The first of this many parts of a chain is discarded as burn-in.
_BURN_IN_PARTS = 4


@dataclass(frozen=True, eq=False)
class Posterior:
    """A posterior holds the samples of each parameter, and the diagnostics of their chains.

    Attributes
    ----------
    samples : mapping of str to ndarray
        Each parameter's samples after the burn-in, in SI units.
    effective_samples : mapping of str to float
        The number of samples divided by their autocorrelation time.
    r_hat : mapping of str to float
        Gelman and Rubin's split R-hat, which is near 1 if the chains agree.
    acceptance : float
        The share of the proposed moves that were accepted.
    converged : bool
        Whether the chains span 30 autocorrelation times, and each R-hat is below 1.1.
    warnings : tuple of Notice
        A warning if they have not converged.
    fit : FitResult
        The fit at which the chains began.
    """

    samples: Mapping[str, Array] = field(repr=False)
    effective_samples: Mapping[str, float]
    r_hat: Mapping[str, float]
    acceptance: float
    converged: bool
    warnings: tuple[Notice, ...]
    fit: FitResult = field(repr=False)

    def to_json(self) -> str:
        """Return the fit's JSON, with quantiles and diagnostics under "posterior"."""
        parameters = {
            name: {
                "median": np.median(samples),
                "interval": np.quantile(samples, [0.025, 0.975]),
                "effective_samples": self.effective_samples[name],
                "r_hat": self.r_hat[name],
            }
            for name, samples in self.samples.items()
        }
        posterior = {
            "converged": self.converged,
            "acceptance": self.acceptance,
            "parameters": parameters,
        }
        return to_json({**self.fit._document(curves=False), "posterior": posterior})


def _split_r_hat(chain: Array) -> Array:
    """Return Gelman and Rubin's split R-hat of a chain of shape (steps, walkers, unknowns).

    It is sqrt(1 + (F - 1) / n), where F is from a one-way analysis of variance of the half chains,
    and n is their length.
    """
    from scipy import stats

    halves = np.concatenate(np.split(chain[: len(chain) // 2 * 2], 2), axis=1)
    with warnings.catch_warnings(action="ignore"):  # about a chain that has not moved
        ratio = stats.f_oneway(*halves.swapaxes(0, 1)).statistic
    return np.asarray(
        np.sqrt(1 + (np.nan_to_num(ratio, nan=_STUCK, posinf=_STUCK) - 1) / len(halves))
    )


def _box(optimum: Optimum) -> tuple[Array, Array]:
    """Return the lower and upper ends of the prior, which is flat in the fit's coordinates.

    It reaches two useful widths beyond the minima, or half a turn for an angle, within the limits.
    """
    objective = optimum.objective
    modes = np.array([optimum.x, *(x for x, _ in optimum.rivals)])
    turns = np.array([variable.kind.cyclic for variable in objective.variables])
    reach = 2 * np.array([v.useful for v in objective.variables])
    low = np.where(turns, optimum.x - np.pi, modes.min(axis=0) - reach)
    high = np.where(turns, optimum.x + np.pi, modes.max(axis=0) + reach)
    return np.maximum(low, objective.low), np.minimum(high, objective.high)


def _walkers(optimum: Optimum, temperature: float, count: int, rng: np.random.Generator) -> Array:
    """Return the walkers' starts, drawn with the fit's covariance round each minimum that fits.

    A start outside the prior is reflected into it.
    """
    modes = np.array(
        [
            optimum.x,
            *(x for x, cost in optimum.rivals if cost - optimum.cost < _RIVAL_COST * temperature),
        ]
    )
    scatter = rng.multivariate_normal(
        0 * optimum.x, optimum.spread.covariance, count, check_valid="ignore"
    )
    start = modes[np.arange(count) % len(modes)] + scatter / np.maximum(
        np.abs(scatter).max(axis=1, keepdims=True) / _MAX_SCATTER, 1
    )
    turns = np.array([variable.kind.cyclic for variable in optimum.objective.variables])
    start = np.where(turns, optimum.x + (start - optimum.x + np.pi) % (2 * np.pi) - np.pi, start)
    low, high = _box(optimum)
    return np.asarray(np.clip(high - np.abs(high - low - np.abs(start - low)), low, high))


def sample_posterior(
    experiment: Experiment,
    data: Any,
    *,
    steps: int = 2000,
    seed: int = 0,
    progress: Progress | None = None,
    profile: bool = False,
    classical: bool = False,
) -> Posterior:
    """Fit the data, and then sample the posterior by differential-evolution MCMC.

    Where the noise is correlated or the model misses, the likelihood is tempered by as much as the
    fit's error bars are widened.

    Parameters
    ----------
    experiment, data, profile, classical
        These are as for `fit`.
    steps : int
        The most steps of each walker. Sampling ends sooner if the chains converge.
    seed : int
        The seed of the walkers' starts and moves.
    progress : callable, optional
        It is called with the number of steps so far, and with `steps`.

    Returns
    -------
    Posterior
        The samples in SI units, their diagnostics, and the fit.

    Raises
    ------
    InputError
        If emcee is not installed, there are over 30 unknowns, or the input is wrong.
    ComputationError
        If no fit explains the data.

    Examples
    --------
    >>> list(mcident.sample_posterior(experiment, data, steps=100).samples)
    ['D', 'v0']
    """
    try:
        import emcee
    except ImportError:
        raise InputError(
            "posterior sampling needs emcee; run: pip install 'mcident[posterior]'"
        ) from None
    whole_number("steps", steps, 20, 1_000_000)
    whole_number("seed", seed, 0, 2**32 - 1)
    result, optimum = fit_stages(experiment, data, Wishes(profile, classical))
    objective = optimum.objective
    size = len(optimum.x)
    if size > MAX_UNKNOWNS:
        raise InputError(f"posterior sampling takes at most {MAX_UNKNOWNS} unknowns, not {size}")
    (low, high) = _box(optimum)
    temperature = float(optimum.spread.inflation.max())

    def log_density(x: Array) -> float:
        return -objective.cost(x) / temperature / 2 if np.all((low <= x) & (x <= high)) else -np.inf

    # A full-length jump now and then carries a walker between separate solutions.
    moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    sampler = emcee.EnsembleSampler(
        max(_WALKERS_PER_UNKNOWN * size, _LEAST_WALKERS), size, log_density, moves=moves
    )
    start = _walkers(optimum, temperature, sampler.nwalkers, np.random.default_rng(seed))
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    converged = False
    with single_threaded():
        while not converged and sampler.iteration < steps:
            state = sampler.run_mcmc(
                state,
                min(_STEPS_PER_CHECK, steps - sampler.iteration),
                skip_initial_state_check=True,
            )
            chain = sampler.get_chain(discard=sampler.iteration // _BURN_IN_PARTS)
            with np.errstate(invalid="ignore"):
                memory = np.nan_to_num(emcee.autocorr.integrated_time(chain, tol=0), nan=np.inf)
            r_hat = _split_r_hat(chain)
            converged = bool(len(chain) > _LENGTHS * memory.max() and r_hat.max() < _MAX_R_HAT)
            if progress:
                progress(sampler.iteration, steps)
    names = [v.name for v in objective.variables]
    flat = chain.reshape(-1, size)
    message = (
        f"the chains have not converged (R-hat {r_hat.max():.2f}, {len(chain) / memory.max():.0f} "
        "autocorrelation times); allow more steps"
    )
    return Posterior(
        {
            v.name: np.array([v.value(x) for x in column])
            for v, column in zip(objective.variables, flat.T, strict=True)
        },
        dict(zip(names, (len(flat) / np.maximum(memory, 1)).tolist(), strict=True)),
        dict(zip(names, r_hat.tolist(), strict=True)),
        float(sampler.acceptance_fraction.mean()),
        converged,
        () if converged else (Notice("not-converged", message),),
        result,
    )
