"""Do the intervals of `tracer_test` hold the true mean and variance? Seeded, simulated records.

Every vessel is a mixture of delayed gamma or inverse Gaussian densities from SciPy, so its moments
are exact and owe nothing to mcident. Run it as `python benchmarks/tracer.py [RUNS [FIRST_SEED]]`.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy import stats

import mcident
from mcident.threads import single_threaded

FLAWS = ("none", "short lead-in", "drift", "gap", "all three")


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def tanks(mean, count, delay=0.0):
    return stats.gamma(count, loc=delay, scale=mean / count)


def stirred_tanks(rng):
    """One tank in half of the runs, and otherwise two to ten in series."""
    return [(1.0, tanks(100, 1 if rng.random() < 0.5 else rng.integers(2, 11)))]


def tube(rng):
    """Axial dispersion at a Bodenstein number of 10 to 1000."""
    shape = log_uniform(rng, 10, 1000) / 2
    return [(1.0, stats.invgauss(1 / shape, scale=100 * shape))]


def tailed_peak(rng):
    """A peak that has passed a mixer, or of which 10 to 30% is held back in a stagnant zone."""
    width = rng.uniform(4, 10)
    if rng.random() < 0.5:
        return [(1.0, stats.exponnorm(rng.uniform(1, 5), 100, width))]
    held = rng.uniform(0.1, 0.3)
    return [
        (1 - held, stats.norm(100, width)),
        (held, stats.exponnorm(rng.uniform(3, 8), 100, width)),
    ]


def bypass(rng):
    """5 to 30% of the flow takes a short cut past 3 to 50 tanks."""
    share = rng.uniform(0.05, 0.3)
    short_cut = tanks(rng.uniform(8, 25), rng.uniform(8, 25))
    return [(share, short_cut), (1 - share, tanks(100, log_uniform(rng, 3, 50)))]


def recycle(rng):
    """20 to 60% of what leaves 15 to 100 tanks returns to their inlet."""
    share = rng.uniform(0.2, 0.6)
    count = log_uniform(rng, 15, 100)
    return [((1 - share) * share ** (n - 1), tanks(100 * n, count * n)) for n in range(1, 25)]


VESSELS = {
    "tanks": stirred_tanks,
    "tube": tube,
    "tailed peak": tailed_peak,
    "bypass": bypass,
    "recycle": recycle,
}


class Record(NamedTuple):
    time: np.ndarray
    readings: np.ndarray
    mean: float
    variance: float


def simulated(vessel, flaw, seed):
    """Return a record whose release is at time 0, with noise of 0.1 to 2% of its peak."""
    rng = np.random.default_rng([seed, list(VESSELS).index(vessel), FLAWS.index(flaw)])
    paths = VESSELS[vessel](rng)
    mean = sum(share * path.mean() for share, path in paths)
    variance = sum(share * (path.var() + (path.mean() - mean) ** 2) for share, path in paths)
    duration = mean + rng.uniform(7, 12) * np.sqrt(variance)
    short = flaw in ("short lead-in", "all three")
    lead = duration * (max(rng.uniform(-0.005, 0.015), 0) if short else rng.uniform(0.1, 0.3))
    time = np.linspace(-lead, duration, int(log_uniform(rng, 400, 2500)))
    density = sum(share * path.pdf(time) for share, path in paths)
    readings = 3 + 100 * density / density.max()
    readings += rng.normal(0, log_uniform(rng, 0.1, 2), len(time))
    if flaw in ("drift", "all three"):
        readings += rng.uniform(-20, 20) * time / duration
    if flaw in ("gap", "all three"):
        middle = rng.choice(time, p=density / density.sum())
        kept = np.abs(time - middle) > rng.uniform(0.05, 0.3) * np.sqrt(variance)
        time, readings = time[kept], readings[kept]
    return Record(time, readings, mean, variance)


def one_run(vessel, flaw, seed):
    """Return, for the mean and the variance, whether it is held and the interval's half-width.

    Both are NaN for a moment that is withheld.
    """
    record = simulated(vessel, flaw, seed)
    try:
        found = mcident.tracer_test({"release": {"time": 0.0}}, (record.time, record.readings))
    except mcident.ComputationError:
        return [np.nan] * 4
    outcome = []
    for name in ("mean", "variance"):
        estimate, truth = found.estimates["moments"][name], getattr(record, name)
        low, high = estimate.interval
        known = estimate.identifiable
        outcome += [low <= truth <= high, (high - low) / 2 / truth] if known else [np.nan] * 2
    return outcome


def print_row(label, outcomes, gapless):
    """Coverage is among the runs that give an interval."""
    held = np.nanmean(outcomes[:, ::2], axis=0)
    widths = np.nanmedian(outcomes[:, 1::2], axis=0)
    withheld = np.isnan(outcomes).any(axis=1)
    shares = [withheld[rows].mean() if rows.any() else None for rows in (gapless, ~gapless)]
    cells = ["" if share is None else f"{share:.1%}" for share in (*held, *shares, *widths)]
    print("|", " | ".join([label, str(len(outcomes)), *cells]), "|")


def main(runs=100, first_seed=80_000):
    cases = [(vessel, flaw) for vessel in VESSELS for flaw in FLAWS for _ in range(runs)]
    seeds = first_seed + np.arange(len(cases)) % runs
    outcomes = np.array([one_run(*case, seed) for case, seed in zip(cases, seeds, strict=True)])
    vessels, flaws = np.array(cases).T
    gapless = ~np.isin(flaws, ("gap", "all three"))
    print("| Kind | Runs | Mean held | Variance held | Withheld, no gap | Withheld, gap ", end="")
    print("| Half-width, mean | Half-width, variance |\n" + "|---" * 8 + "|")
    for vessel in VESSELS:
        print_row(vessel, outcomes[vessels == vessel], gapless[vessels == vessel])
    for flaw in FLAWS:
        print_row(f"flaw: {flaw}", outcomes[flaws == flaw], gapless[flaws == flaw])


if __name__ == "__main__":
    with single_threaded():
        main(*map(int, sys.argv[1:]))
