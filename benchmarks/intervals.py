"""Do the fit's intervals cover the truth? Seeded runs on simulated data, with no start values."""

import argparse

import numpy as np
from rigs import REGIMES, blind, print_header, print_row, uniform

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
    dented = [{"name": "a", "D": 1e-10}, {"name": "b", "D": 1.5e-9, "fraction": -0.06}]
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
        ("salt dip", ["a.D", "b.D", "b.fraction", "v0"], {"species": dented, "channel": channel}),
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
    hints = {"spread": 0.1, "viscosity": 1e-3, "b.fraction": -0.2}
    stated = rig.replace({name: hints.get(name) for name in free})
    if label == "uncertain radius":
        rig = rig.replace({"radius": np.random.default_rng(seed).normal(25e-6, 1e-6)})
        stated = stated.replace(uncertainty={"radius": 1e-6})
    result = mcident.fit(stated, mcident.simulate(rig, noise=True, seed=seed))
    intervals = {name: result[name].interval for name in free}
    covered = [
        (low is None or low <= rig[name]) and (high is None or rig[name] <= high)
        for name, (low, high) in intervals.items()
    ]
    return covered, any(w.code == "model-mismatch" for w in result.warnings)


def coil_run(seed):
    """A coil of 20 m, whose De² Sc is drawn between 50 and 3,000."""
    channel = {"radius": 3.8e-4, "D": 5.2e-10, "v0": 0.022, "viscosity": 8.9e-4, "density": 997.0}
    coil_radius = 57.2 / np.exp(np.random.default_rng(seed).uniform(np.log(50), np.log(3000)))
    truth = mcident.load(
        {
            "channel": {**channel, "fluid": "liquid", "coil_radius": coil_radius},
            "release": {"shape": "uniform", "z": 0.0, "volume": 2e-8},
            "receivers": [{"name": "rx", "shape": "outlet", "z": 20.0}],
            "sampling": {"interval": 8.0, "duration": 2700.0},
            "fit": {"free": ["D", "v0", "rx.gain", "rx.offset"]},
        }
    )
    result = mcident.fit(truth.replace({"D": None, "v0": None}), with_noise([truth], seed))
    return judged(result, {name: truth[name] for name in ("D", "v0")})


def injections_run(seed):
    """Four injections whose D scatters by 0, 0.5, 1 or 3%. Their times are up to 20 s off."""
    rng = np.random.default_rng(seed)
    stated = np.array([60.0, 420.0, 800.0, 1150.0])
    rig = mcident.load(
        {
            "channel": {"radius": 2.5e-4, "fluid": "liquid", "flow_rate": 1.5e-9},
            "release": {"shape": "uniform", "z": 0.0, "volume": 1e-8, "times": stated.tolist()},
            "receivers": [{"name": "rx", "shape": "outlet", "z": 10.0}],
            "sampling": {"interval": 5.0, "duration": 3000.0},
            "fit": {"free": ["D", "release.times", "release.heights", "rx.gain", "rx.offset"]},
        }
    )
    each_D = 5.2e-10 * rng.lognormal(0.0, (0.0, 0.005, 0.01, 0.03)[seed % 4], 4)
    times = stated + rng.uniform(-20, 20, 4)
    singles = [
        rig.replace({"D": D, "release.times": [time], "release.amount": rng.normal(1, 0.03)})
        for D, time in zip(each_D, times, strict=True)
    ]
    result = mcident.fit(rig, with_noise(singles, seed))
    return judged(result, {"D": 5.2e-10, "D[2]": each_D[1], "release.times[2]": times[1]})


def salt_dip_run(seed):
    """A protein in a sample that lacks some of the buffer's salt, seen at two windows."""
    window = {"shape": "section", "length": 2e-4}
    salt = {"name": "salt", "D": 1.5e-9, "fraction": np.random.default_rng(seed).uniform(-0.2, 0)}
    truth = mcident.load(
        {
            "channel": {"radius": 3.75e-5, "fluid": "liquid", "v0": 4e-3},
            "release": {"shape": "uniform", "z": 0.0, "z_width": 0.01},
            "receivers": [{**window, "name": "a", "z": 0.44}, {**window, "name": "b", "z": 0.84}],
            "species": [{"name": "protein", "D": 7e-11}, salt],
            "sampling": {"interval": 1.5, "duration": 600.0},
            "fit": {"free": ["protein.D", "salt.fraction", "v0", "a.gain", "b.gain"]},
        }
    )
    stated = truth.replace({"protein.D": None, "v0": None, "salt.fraction": -0.1})
    result = mcident.fit(stated, with_noise([truth], seed))
    return judged(result, {name: truth[name] for name in ("protein.D", "salt.fraction")})


def with_noise(rigs, seed):
    """The sum of these rigs' signals, with noise of 0.5% of the highest reading."""
    recordings = [mcident.simulate(rig) for rig in rigs]
    total = np.sum([list(recording.signals.values()) for recording in recordings], axis=0)
    total += np.random.default_rng([seed, 1]).normal(0, 0.005 * total.max(), total.shape)
    signals = dict(zip(recordings[0].signals, total, strict=True))
    return mcident.Recording(recordings[0].time, signals)


def judged(result, truth):
    """Whether each interval holds its true value, and whether a mismatch was reported.

    A parameter without a value counts as a miss.
    """
    covered = {}
    for name, value in truth.items():
        low, high = result[name].interval
        covered[name] = result[name].identifiable and low <= value <= high
    return covered, any(w.code == "model-mismatch" for w in result.warnings)


def bench_table(count):
    print_header("Rig", "Parameters", "Coverage (%)", "Mismatch")
    cells = {"coil": coil_run, "injections": injections_run, "salt dip": salt_dip_run}
    for cell, (label, run) in enumerate(cells.items(), 20):
        tasks = [(1000 * cell + seed,) for seed in range(count)]
        covered, mismatch = zip(*mcident.Workers().map(run, tasks), strict=True)
        shares = (f"{100 * np.mean([one[name] for one in covered]):.1f}" for name in covered[0])
        print_row(label, ", ".join(covered[0]), ", ".join(shares), f"{np.mean(mismatch):.1%}")


def capillary_table(count):
    print_header("Rig", "Parameters", "Coverage (%)", "Mismatch")
    for cell, (label, free, rig) in enumerate(real_rigs()):
        tasks = [(label, free, rig, 1000 * cell + seed) for seed in range(count)]
        covered, mismatch = zip(*mcident.Workers().map(one_real_run, tasks), strict=True)
        shares = ", ".join(f"{100 * share:.1f}" for share in np.mean(covered, axis=0))
        print_row(label, ", ".join(free), shares, f"{np.mean(mismatch):.1%}")


def regime_table(count):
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


def main():
    tables = {"regimes": regime_table, "capillary": capillary_table, "bench": bench_table}
    parser = argparse.ArgumentParser()
    parser.add_argument("--runs", type=int, default=200, help="seeded runs in each cell")
    parser.add_argument("--table", choices=tables, help="print only this table")
    options = parser.parse_args()
    for name in [options.table] if options.table else tables:
        tables[name](options.runs)


if __name__ == "__main__":
    main()
