"""Do the fit's intervals cover the truth? Seeded runs on simulated data, with no start values."""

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


def real_rigs():
    """A capillary of 25 um radius at alpha = 40, with noise of 0.5% of the peak."""
    channel = {"radius": 25e-6, "mean_velocity": 2e-3, "fluid": "liquid"}
    species = [{"name": "a", "D": 4e-10, "fraction": 0.6}, {"name": "b", "D": 5e-11}]
    mixer = {"name": "cell", "kind": "mixer", "volume": 4e-11}
    pushed = {"radius": 25e-6, "D": 1e-10, "fluid": "liquid", "viscosity": 1.8e-3}
    pushed["pressure"] = {"drop": 28_000.0, "length": 0.6}
    for label, free, tables in (
        (
            "wall",
            ["D", "wall.retention", "wall.desorption"],
            {"wall": {"retention": 0.05, "desorption": 0.1}},
        ),
        ("mixture", ["a.D", "b.D", "a.fraction", "v0"], {"species": species, "channel": channel}),
        ("mixer", ["D", "v0", "cell.volume"], {"parts": [mixer]}),
        ("uncertain radius", ["D", "v0"], {}),
        ("spread", ["D", "v0", "spread"], {"channel": {**channel, "D": 1e-10, "spread": 0.5}}),
        ("ramp", ["D", "v0"], {"channel": {**channel, "D": 1e-10, "ramp": 15.0}}),
        ("viscosity", ["D", "viscosity"], {"channel": pushed}),
    ):
        rig = mcident.load(
            {
                "channel": {**channel, "D": 1e-10},
                "release": {"shape": "uniform", "z": 0.0, "z_width": 2e-3},
                "receivers": [{"name": "rx", "shape": "section", "z": 0.5, "length": 2e-4}],
                "sampling": {"interval": 1.0, "duration": 400.0},
                "fit": {"free": [*free, "rx.gain"]},
                **tables,
            }
        )
        sigma = 0.005 * float(mcident.simulate(rig)["rx"].max())
        yield label, free, rig.replace(noise={"sigma": sigma})


def one_real_run(label, free, rig, seed):
    """An uncertain radius is stated as 25 ± 1 um, and the true one is drawn from that."""
    hints = {"spread": 0.1, "viscosity": 1e-3}
    stated = rig.replace({name: hints.get(name) for name in free})
    if label == "uncertain radius":
        rig = rig.replace({"radius": np.random.default_rng(seed).normal(25e-6, 1e-6)})
        stated = stated.replace(uncertainty={"radius": 1e-6})
    result = mcident.fit(stated, mcident.simulate(rig, noise=True, seed=seed))
    intervals = {name: result[name].interval for name in free}
    covered = [
        (low or 0) <= rig[name] <= (high or np.inf) for name, (low, high) in intervals.items()
    ]
    return covered, any(w.code == "model-mismatch" for w in result.warnings)


def main():
    count = runs(200)
    print_header("Rig", "Parameters", "Coverage (%)", "Mismatch")
    for cell, (label, free, rig) in enumerate(real_rigs()):
        tasks = [(label, free, rig, 1000 * cell + seed) for seed in range(count)]
        covered, mismatch = zip(*mcident.Workers().map(one_real_run, tasks), strict=True)
        shares = ", ".join(f"{100 * share:.1f}" for share in np.mean(covered, axis=0))
        print_row(label, ", ".join(free), shares, f"{np.mean(mismatch):.1%}")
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
