"""Seek random sources in random networks, and count how often the 95% set holds the true tube.

The networks and their recordings are simulated. `--runs` sets the number of sources.
"""

import time

import numpy as np
from rigs import print_header, print_row, runs

import mcident
from mcident.estimation.assess.tubes import likely_tubes

FIRST_SEED = 1000  # the search was developed on the seeds below this
RADIUS = 100e-6
SAMPLES = 400


def _tube(rng, name, start, end, radius):
    length = radius * rng.uniform(50, 150)
    return {"name": name, "from": start, "to": end, "length": length, "radius": radius}


def random_tubes(rng, count):
    """Return an irregular vessel bed of about `count` tubes, between one feed and one drain.

    It grows by replacing a tube with a fork, whose radii follow Murray's law. A tenth of the
    tubes are then added as cross-links between random junctions, as real beds have them.
    """
    ends = [("in", "n0"), ("n0", "n1"), ("n1", "out")]
    tubes = [_tube(rng, f"t{k}", *pair, RADIUS) for k, pair in enumerate(ends)]
    nodes = ["n0", "n1"]
    while len(tubes) < 0.9 * count - 1:
        widths = np.array([one["radius"] for one in tubes[1:] if one["to"] != "out"])
        inner = [one for one in tubes[1:] if one["to"] != "out"]
        old = inner[rng.choice(len(inner), p=widths**4 / np.sum(widths**4))]
        fork = f"n{len(nodes)}"
        nodes.append(fork)
        share = rng.uniform(0.3, 0.7)
        start, end = (fork, old["to"]) if rng.random() < 0.5 else (old["from"], fork)
        old["to" if start == fork else "from"] = fork
        for part in (share, 1 - share):
            radius = old["radius"] * part ** (1 / 3)
            tubes.append(_tube(rng, f"t{len(tubes)}", start, end, radius))
    while len(tubes) < count:
        start, end = rng.choice(nodes, 2, replace=False).tolist()
        link = _tube(rng, f"t{len(tubes)}", start, end, RADIUS * rng.uniform(0.3, 0.5))
        tubes.append({**link, "either_way": True})
    return tubes


def _window(name, tube):
    place = {"tube": tube["name"], "z": 0.8 * tube["length"]}
    return {"name": name, "shape": "section", "length": tube["radius"], **place}


def bed(rng, count):
    """Return a random network with a release in its feed, and a receiver in its drain."""
    tubes = random_tubes(rng, count)
    return mcident.Experiment(
        channel={"D": 10 ** rng.uniform(-10, -9), "v0": 4e-3},
        tubes=tubes,
        release={"shape": "uniform", "tube": "t0", "z": 1e-3, "z_width": 2e-4, "amount": 1e6},
        receivers=[_window("end", tubes[2])],
        noise={"model": "poisson"},
    )


def hidden_source(seed):
    """Return a network with a source at a random place, and with one to three receivers."""
    rng = np.random.default_rng(seed)
    rig = bed(rng, round(10 ** rng.uniform(1, 2)))
    vessels = rig.network.vessels
    duration = 4 * sum(one.volume for one in vessels) / vessels[0].flow_rate
    # What is released in a nearly stagnant tube would not arrive within the recording.
    flushed = [one for one in vessels if one.mean_time < duration / 4 and one.name != "t2"]
    lengths = np.array([one.length for one in flushed])
    source = flushed[rng.choice(len(flushed), p=lengths / lengths.sum())]
    watched = rng.choice(len(rig.tubes), rng.integers(0, 3), replace=False)
    others = [_window(f"rx{k}", rig.tubes[k].model_dump()) for k in watched]
    free = ["release.tube", "release.z", "release.amount", *["release.time"] * (seed % 2)]
    return rig.replace(
        {"release.tube": source.name, "release.z": source.length * rng.uniform(0.05, 0.95)},
        receivers=[*rig.receivers, *others],
        sampling={"interval": duration / SAMPLES, "duration": duration},
        fit={"free": free},
    ).replace({"release.time": duration / 10 * (seed % 2)})


def outcome(seed):
    """Fit one source without a hint, and return how that went."""
    truth = hidden_source(seed)
    data = mcident.simulate(truth.replace(solver={"tolerance": 1e-4}), noise=True, seed=seed)
    unknown = {"release.tube": None, "release.z": None, "release.amount": 1.0, "release.time": 0.0}
    start = time.process_time()
    result = mcident.fit(truth.replace(unknown), data)
    likely = likely_tubes(result.tubes["release"])
    place = result.places["release"].get(truth.release.tube)
    return {
        "time is free": bool(seed % 2),
        "in the set": truth.release.tube in likely,
        "alone": likely == [truth.release.tube],
        "z held": bool(place and place.interval[0] <= truth.release.z <= place.interval[1]),
        "alarm": any(one.code != "which-tube" and one.level == "alarm" for one in result.warnings),
        "seconds": time.process_time() - start,
    }


def main():
    seeds = range(FIRST_SEED, FIRST_SEED + runs(100))
    found = mcident.Workers().map(outcome, [(seed,) for seed in seeds])
    columns = ["True tube in the 95% set", "It is the only one", "z in its interval", "Other alarm"]
    print_header("Release time", "Sources", *columns, "Median seconds")
    for label, is_free in (("known", False), ("free", True)):
        own = [one for one in found if one["time is free"] == is_free]
        counts = [sum(one[k] for one in own) for k in ("in the set", "alone", "z held", "alarm")]
        print_row(label, len(own), *counts, f"{np.median([one['seconds'] for one in own]):.1f}")


if __name__ == "__main__":
    main()
