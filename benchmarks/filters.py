"""The filters' final estimates against the batch fit's, for constant parameters started 30% off."""

import numpy as np
from rigs import DISTANCE, REGIMES, blind, point, print_header, print_row, runs, uniform

import mcident

METHODS = ("ekf", "ukf")


def one_run(rig, signs, seed):
    """The errors of the fit and of each filter, and whether the filters' intervals cover."""
    data, names = mcident.simulate(rig, noise=True, seed=seed), rig.fit.free
    start = {
        name: rig[name] + 0.3 * sign * (rig[name] or DISTANCE)
        for name, sign in zip(names, signs, strict=True)
    }
    fitted = mcident.fit(blind(rig), data)
    errors, covered = [[fitted[name].best - rig[name] for name in names]], []
    for method in METHODS:
        tracked = mcident.track(rig.replace(start), data, method=method)
        errors.append([tracked.values[name][-1] - rig[name] for name in names])
        covered.append(np.abs(errors[-1]) <= [1.96 * tracked.stderr[name][-1] for name in names])
    return errors, covered


def main():
    count = runs(100)
    cells = {f"{name}, uniform": uniform(alpha, "gaussian") for name, alpha in REGIMES.items()}
    # Its state is large, so it gets fewer samples, a looser tolerance, and noise to match.
    rig = point(0.01, "gaussian")
    cells["flow-dominant, point"] = rig.replace(
        sampling={"interval": 0.25, "duration": 12.0},
        solver={"tolerance": 0.01},
        noise={"sigma": 2 * rig.noise.sigma},
    )
    print_header("Regime, release", "Filter", "Parameters", "Error over the fit's", "Coverage (%)")
    for cell, (label, rig) in enumerate(cells.items()):
        # Every combination of too high and too low comes up, in runs that follow each other.
        size = len(rig.fit.free)
        corners = [
            [1 - 2 * (i * 2**size // count >> k & 1) for k in range(size)] for i in range(count)
        ]
        tasks = [(rig, signs, 1000 * cell + seed) for seed, signs in enumerate(corners)]
        errors, covered = map(np.array, zip(*mcident.Workers().map(one_run, tasks), strict=True))
        spread = np.sqrt(np.mean(errors**2, axis=0))
        for i, method in enumerate(METHODS):
            print_row(
                label,
                method,
                ", ".join(name.removeprefix("release.") for name in rig.fit.free),
                ", ".join(f"{ratio:.2f}" for ratio in spread[i + 1] / spread[0]),
                ", ".join(f"{100 * share:.0f}" for share in covered[:, i].mean(axis=0)),
            )


if __name__ == "__main__":
    main()
