"""Do the fit's intervals cover the truth? Seeded runs without starting values, on
simulated data.
"""

import numpy as np
from rigs import REGIMES, blind, print_header, print_row, runs, uniform

import mcident


def one_run(rig, seed):
    """For each parameter the error and whether it is covered; and the two flags of the run."""
    data = mcident.simulate(rig, noise=True, seed=seed)
    result = mcident.fit(blind(rig), data)
    errors, covered = [], []
    for name in rig.fit.free:
        low, high = result[name].interval
        errors.append(result[name].best - rig[name])
        covered.append((low is None or low <= rig[name]) and (high is None or rig[name] <= high))
    return errors, covered, any(w.code == "model-mismatch" for w in result.warnings)


def main():
    count = runs(200)
    print_header(
        "Regime",
        "Noise",
        "Coverage of D, v0, z (%)",
        "Error over bound",
        "Right optimum",
        "Mismatch",
    )
    for cell, (regime, noise) in enumerate(
        (regime, noise) for regime in REGIMES for noise in ("gaussian", "poisson", "particles")
    ):
        rig = uniform(REGIMES[regime], noise)
        tasks = [(rig, 1000 * cell + seed) for seed in range(count)]
        errors, covered, mismatch = map(
            np.array, zip(*mcident.Workers().map(one_run, tasks), strict=True)
        )
        ratios = errors / list(mcident.design(rig).stderr.values())
        print_row(
            regime,
            noise,
            ", ".join(f"{100 * share:.1f}" for share in covered.mean(axis=0)),
            ", ".join(f"{ratio:.2f}" for ratio in np.sqrt(np.mean(ratios**2, axis=0))),
            f"{np.mean(np.abs(ratios).max(axis=1) < 5):.1%}",
            f"{mismatch.mean():.1%}",
        )


if __name__ == "__main__":
    main()
