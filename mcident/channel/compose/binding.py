"""Receptors that bind what a receiver sees: dB/dt = on × signal × (receptors - B) - off × B."""

import numpy as np
from scipy import linalg

from mcident._types import Array
from mcident.experiment.receiver import Binding


def _recursion(kept: Array, gained: Array) -> Array:
    """Return y, where y[0] = 0 and y[k + 1] = kept[k] y[k] + gained[k] in each column."""
    bands = np.ones((2, len(kept) + 1))
    bands[1, :-1] = -kept
    padded = np.vstack([np.zeros_like(gained[:1]), gained])
    return np.asarray(linalg.solve_banded((1, 0), bands, padded, check_finite=False))


def _filtered(times: Array, rate: Array, forcing: Array) -> Array:
    """Return the solution of dy/dt = forcing - rate × y from y = 0, with shape (times, columns).

    This is an exponential integrator. Over each step the equilibrium forcing / rate is taken to
    change linearly, so it stays accurate however fast the receptors are.
    """
    folds = np.diff(times) * (rate[1:] + rate[:-1]) / 2
    kept = np.exp(-folds)
    mean_kept = np.where(folds > 0, -np.expm1(-folds) / np.where(folds > 0, folds, 1.0), 1.0)
    level = forcing / rate[:, None]
    gained = (1 - mean_kept)[:, None] * level[1:] + (mean_kept - kept)[:, None] * level[:-1]
    return _recursion(kept, gained)


def bound(binding: Binding, times: Array, signal: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the number of bound receptors, and its derivatives, at times that resolve the signal.

    `slopes` are the signal's derivatives, with shape (times, parameters). No receptor is bound at
    the first time.
    """
    assert binding.on
    assert binding.off
    assert binding.receptors
    uptake = binding.on * np.maximum(signal, 0)
    rate = uptake + binding.off
    taken = _filtered(times, rate, (uptake * binding.receptors)[:, None])[:, 0]
    if not slopes.size:
        return taken, slopes
    vacant = binding.receptors - taken
    return taken, _filtered(times, rate, binding.on * vacant[:, None] * slopes)


def drawn(binding: Binding, times: Array, mean: Array, rng: np.random.Generator) -> Array:
    """Return a random number of bound receptors at each time, where `mean` are expected.

    Receptors are independent, and each is a two-state Markov chain, so this is exact. The chance
    to be bound at the next time is higher for one that is bound now, by exp(-integral of the rate).
    That rate follows from the mean B: it is (dB/dt + off × B) / (receptors - B) + off.
    """
    assert binding.off
    assert binding.receptors
    total = max(round(binding.receptors), 1)
    share = np.clip(mean / binding.receptors, 0, 1 - 1e-12)
    odds = 1 / (1 - share)
    folds = np.diff(np.log(odds)) + binding.off * np.diff(times) * (odds[1:] + odds[:-1]) / 2
    memory = np.exp(-np.maximum(folds, 0))
    binds = np.clip(share[1:] - memory * share[:-1], 0, 1)
    stays = np.clip(binds + memory, 0, 1)
    counts = [rng.binomial(total, share[0])]
    for stay, bind in zip(stays.tolist(), binds.tolist(), strict=True):
        counts.append(rng.binomial(counts[-1], stay) + rng.binomial(total - counts[-1], bind))
    return np.asarray(np.array(counts) * (binding.receptors / total))
