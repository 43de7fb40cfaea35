"""How often the filters' trusted rows hold the truth, on simulated rigs of every kind.

Constant parameters start 30% off, in a random direction. A drifting flow takes the random walk that
the filter is told of. Even seeds use the extended filter, and odd ones the unscented.
"""

import argparse
import time
from functools import partial

import numpy as np
from rigs import DISTANCE, REGIMES, SPEED, point, print_header, print_row, uniform

import mcident

METHODS = ("ekf", "ukf")
OFF = 0.3
SLOT, SYMBOLS, PILOTS = 4.0, 40, "11010011"
DRIFT = 0.5e-6  # m/s in one second
CAPILLARY = {
    "channel": {"radius": 25e-6, "D": 1e-10, "v0": 4e-3},
    "release": {"shape": "uniform", "z": 0.0, "z_width": 2e-3},
    "receivers": [{"name": "uv", "shape": "section", "z": 0.5, "length": 2e-4, "gain": 8e3}],
    "sampling": {"interval": 2.0, "duration": 500.0},
    "noise": {"sigma": 0.2},
}


def started_off(truth, rng):
    """Return the rig that the filter is given, its data, and the truth of each parameter."""
    data = mcident.simulate(truth, noise=True, seed=int(rng.integers(2**31)))
    values = {name: truth[name] for name in truth.fit.free}
    start = {
        name: value + OFF * rng.choice([-1, 1]) * (value or DISTANCE)
        for name, value in values.items()
    }
    return truth.with_values(start), data, values


def capillary(free, **tables):
    return mcident.load({**CAPILLARY, **tables, "fit": {"free": free}})


def fork():
    """A feed that splits into two tubes, which join again before the receiver."""
    ends = {"feed": ("in", "a"), "short": ("a", "b"), "long": ("a", "b"), "drain": ("b", "out")}
    lengths = {"feed": 4e-3, "short": 3e-3, "long": 6e-3, "drain": 4e-3}
    tubes = [
        {"name": name, "from": begin, "to": end, "length": lengths[name], "radius": 1e-4}
        for name, (begin, end) in ends.items()
    ]
    release = {"shape": "uniform", "tube": "feed", "z": 1e-3, "z_width": 2e-4, "amount": 1e5}
    receiver = {"name": "rx", "shape": "section", "tube": "drain", "z": 2e-3, "length": 2e-4}
    return mcident.load(
        {
            "channel": {"D": 1e-9, "v0": 1.5e-3},
            "tubes": tubes,
            "release": release,
            "receivers": [receiver],
            "sampling": {"interval": 0.6, "duration": 60.0},
            "noise": {"model": "poisson"},
            "fit": {"free": ["D", "v0", "long.radius"]},
        }
    )


def source(rng, pulsating):
    """A point source at a random place and time, which three spheres count.

    In steady flow D and v0 are free too, and all start far off. In pulsating flow they are known,
    and nothing else has a starting value.
    """
    radius = 50e-6
    places = [(0.0, 1e-3), (1.5, 1.5e-3), (-1.0, 2e-3)]
    sphere = {"shape": "sphere", "radius": 10e-6, "r": 0.7 * radius}
    release = {"r": radius * rng.uniform(0.4, 0.85), "phi": rng.uniform(-1, 1.5)}
    release |= {"z": rng.uniform(-2e-4, 2e-4), "time": rng.uniform(0.5, 1.3)}
    pulsation = {"period": 0.8, "amplitude": 0.4, "phase": rng.uniform(0, 6)} if pulsating else None
    free = [f"release.{key}" for key in release] + ([] if pulsating else ["D", "v0"])
    truth = mcident.load(
        {
            "channel": {"radius": radius, "D": 1e-10, "v0": 2e-3, "pulsation": pulsation},
            "release": {"shape": "point", "amount": 3e6, **release},
            "receivers": [
                {"name": f"rx{i}", "phi": phi, "z": z, **sphere}
                for i, (phi, z) in enumerate(places)
            ],
            "sampling": {"interval": 0.05, "duration": 7.0},
            "noise": {"model": "poisson"},
            "fit": {"free": free},
        }
    )
    start, data, values = started_off(truth, rng)
    if pulsating:
        start = truth.replace({"release.r": None, "release.z": None, "release.phi": 0.0})
        return start.replace({"release.time": 0.0}), data, values
    return start.replace({"release.r": radius / 2}), data, values


def link(rng, known, **sensor):
    """On-off keying in a flow that drifts. The filter starts 10% too slow."""
    sent = PILOTS + "".join(rng.choice(["0", "1"], SYMBOLS - len(PILOTS)))
    times = np.arange(1.0, SLOT * SYMBOLS)
    speeds = SPEED + np.cumsum(DRIFT * rng.standard_normal(len(times)))
    steps = [{"time": time, "v0": v0} for time, v0 in zip(times, speeds, strict=True)]
    rig = uniform(REGIMES["mixed"], "poisson").model_dump()
    rig["release"] |= {"amount": 3000, "symbol_interval": SLOT}
    rig["receivers"][0].update(sensor)
    rig["sampling"] = {"interval": 0.4, "duration": SLOT * SYMBOLS}
    release = {**rig["release"], "symbols": sent}
    truth = mcident.load({**rig, "channel": {**rig["channel"], "steps": steps}, "release": release})
    data = mcident.simulate(truth, noise=True, seed=int(rng.integers(2**31)))
    if not known:
        release = {**rig["release"], "pilots": PILOTS, "message_length": SYMBOLS - len(PILOTS)}
    tables = {"release": release, "fit": {"free": ["v0"]}, "track": {"drift": {"v0": DRIFT}}}
    start = mcident.load({**rig, **tables}).replace({"v0": 0.9 * SPEED})
    return start, data, {"v0": truth.channel.speed(data.time)}


def cases():
    """Return, by its label, what makes one run of each rig from a random generator."""
    wall = {"retention": 0.07, "desorption": 0.05}
    mixer = {"name": "valve", "kind": "mixer", "volume": 6e-11}
    constant = {f"Uniform, {name}": uniform(alpha, "gaussian") for name, alpha in REGIMES.items()}
    constant |= {
        "Spread point release": point(0.01, "gaussian"),
        "Capillary with a wall": capillary(
            ["D", "v0", "wall.retention", "wall.desorption"], wall=wall
        ),
        "Capillary with a mixer": capillary(["D", "v0", "valve.volume"], parts=[mixer]),
        "Forked network": fork(),
    }
    return {label: partial(started_off, truth) for label, truth in constant.items()} | {
        "Point source": partial(source, pulsating=False),
        "Point source, pulsating flow": partial(source, pulsating=True),
        "Drift, known symbols": partial(link, known=True),
        "Drift, unknown symbols": partial(link, known=False),
        "Drift, delayed and bending sensor": partial(link, known=True, delay=1.0, full_scale=2e3),
    }


def one_run(make, seed):
    """Return which rows are trusted, which estimates hold the truth, and the seconds taken."""
    start, data, truth = make(np.random.default_rng(seed))
    began = time.process_time()
    result = mcident.track(start, data, method=METHODS[seed % 2])
    seconds = time.process_time() - began
    held = [np.abs(result.values[name] - truth[name]) <= 2 * result.stderr[name] for name in truth]
    return result.trusted, np.transpose(held), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="seeded runs of each rig")
    parser.add_argument("--seed", type=int, default=5000, help="the first seed")
    parser.add_argument("rigs", nargs="*", help="words of the labels of the rigs to run")
    options = parser.parse_args()
    print_header(
        "Rig", "Free", "Rows trusted (%)", "Of these, right (%)", "Last rows trusted",
        "Of these, right (%)", "Seconds: median, most",
    )  # fmt: skip
    for label, make in cases().items():
        if options.rigs and not any(word in label for word in options.rigs):
            continue
        seeds = range(options.seed, options.seed + options.runs)
        trusted, held, seconds = map(np.array, zip(*(one_run(make, s) for s in seeds), strict=True))
        names = make(np.random.default_rng(0))[2]
        print_row(
            label,
            ", ".join(name.rpartition(".")[2] for name in names),
            f"{100 * trusted.mean():.0f}",
            ", ".join(f"{100 * share:.0f}" for share in held[trusted].mean(axis=0)),
            f"{trusted[:, -1].sum()} of {options.runs}",
            f"{100 * held[trusted[:, -1], -1].mean():.0f}",
            f"{np.median(seconds):.1f}, {seconds.max():.1f}",
        )


if __name__ == "__main__":
    main()
