"""Fits in unsteady flow, without starting values: do their intervals hold the truth?

Each run draws its own flow, place and time of release. All data are simulated.
"""

import math
import time

import numpy as np
from rigs import print_header, print_row, runs

import mcident
from mcident.experiment.parameters import kind_for

PLACE = ["release.r", "release.phi", "release.z", "release.time", "release.amount"]
WAVE = ["pulsation.amplitude", "pulsation.phase"]
PERIOD = ["pulsation.period"]
TRANSPORT = ["D", "v0", "rx.gain"]
BEAT = {"times": [0, 0.15, 0.4, 0.55, 0.7, 1], "values": [0.3, 3.5, 0.5, -0.8, 0.6, 0.3]}


def pulsation(rng, shortest, longest):
    period = math.exp(rng.uniform(math.log(shortest), math.log(longest)))
    wave = {"amplitude": rng.uniform(0.15, 0.8), "period": period, "phase": rng.uniform(-3, 3)}
    return {"pulsation": wave}


def beat(period, mean=1.0):
    """Return a periodic waveform that reverses, with this mean."""
    values = np.array(BEAT["values"]) + mean - np.trapezoid(BEAT["values"], BEAT["times"])
    times = period * np.array(BEAT["times"])
    return {"waveform": {"times": times.tolist(), "values": values.tolist(), "periodic": True}}


def venule(rng, flow, free):
    """Return a point release in a vessel of radius 50 um, counted by three spheres."""
    place = {"r": rng.uniform(30e-6, 44e-6), "phi": rng.uniform(-0.4, 0.9), "z": 0.0}
    sphere = {"shape": "sphere", "radius": 10e-6, "r": 37.5e-6}
    sites = [("a", 0.0, 1e-3), ("b", 1.5, 2e-3), ("c", -1.0, 3e-3)]
    return mcident.Experiment(
        channel={"radius": 50e-6, "D": 1e-10, "v0": 2e-3, **flow},
        release={"shape": "point", "time": rng.uniform(0.5, 2), "amount": 3e6, **place},
        receivers=[{"name": name, "phi": phi, "z": z, **sphere} for name, phi, z in sites],
        sampling={"interval": 0.05, "duration": 10.0},
        noise={"model": "poisson"},
        fit={"free": free},
    )


def tube(rng, flow, free, shape="section", distance=4e-3):
    """Return a uniform release at alpha from 0.1 to 3, with noise of 1% of the peak."""
    D = 10 ** rng.uniform(-1, 0.5) * 2e-4 * 1e-8 / 4e-3
    size = {"length": 2e-4} if shape == "section" else {}
    rig = mcident.Experiment(
        channel={"radius": 1e-4, "D": D, "v0": 4e-4, **flow},
        release={"shape": "uniform", "z": 0.0, "z_width": 2e-4},
        receivers=[{"name": "rx", "shape": shape, "z": distance, "gain": 100.0, **size}],
        sampling={"interval": 0.125, "duration": 60.0},
        fit={"free": free},
    )
    return rig.replace(noise={"sigma": 0.01 * float(mcident.simulate(rig)["rx"].max())})


def stopping(rng):
    start = rng.uniform(4, 14)
    times = [start, start + 1, start + 9, start + 10]
    return {"waveform": {"times": times, "values": [1, 0, 0, 1.4]}}


CASES = {
    "Place and time, pulsation known": lambda g: venule(g, pulsation(g, 0.4, 3), PLACE),
    "The same, amplitude and phase free": lambda g: venule(g, pulsation(g, 0.4, 3), PLACE + WAVE),
    "The same, period free too": lambda g: venule(g, pulsation(g, 0.4, 2), PLACE + WAVE + PERIOD),
    "Place and time, a beat that reverses": lambda g: venule(g, beat(g.uniform(0.6, 1.2)), PLACE),
    "D, v0 and the whole pulsation, at an outlet": lambda g: tube(
        g, pulsation(g, 1, 8), TRANSPORT + WAVE + PERIOD, "outlet"
    ),
    "D and v0, a beat that reverses": lambda g: tube(g, beat(g.uniform(2, 12), 0.7), TRANSPORT),
    "D and v0, a flow that stops": lambda g: tube(g, stopping(g), TRANSPORT),
    "D and v0, a flow with no mean": lambda g: tube(g, beat(8, 0.0), TRANSPORT, distance=6e-4),
}


def blind(truth):
    """Return the experiment without the values that the fit should find."""
    resting = {"release.phi": 0.0, "release.time": 0.0, "pulsation.phase": 0.0}
    resting |= {"release.amount": 1.0, "rx.gain": 1.0}
    return truth.replace({name: resting.get(name) for name in truth.fit.free})


def holds(name, estimate, value):
    """Return whether the 95% interval holds the value."""
    if kind_for(name).cyclic:
        value = estimate.best + math.remainder(value - estimate.best, 2 * math.pi)
    low, high = estimate.interval
    return (low is None or low <= value) and (high is None or value <= high)


def outcome(case, seed):
    """Return the number of values given, of those held, whether it raised an alarm, and seconds."""
    truth = CASES[case](np.random.default_rng(seed))
    data = mcident.simulate(truth, noise=True, seed=seed)
    start = time.process_time()
    result = mcident.fit(blind(truth), data)
    seconds = time.process_time() - start
    given = [name for name in truth.fit.free if result[name].identifiable]
    held = sum(holds(name, result[name], truth[name]) for name in given)
    alarm = any(warning.level == "alarm" for warning in result.warnings)
    return len(truth.fit.free), len(given), held, alarm, seconds


def main():
    count = runs(10)
    print_header("Unknowns and flow", "Values given", "Held", "Runs with an alarm", "Median time")
    for case in CASES:
        rows = np.array([outcome(case, 100 + seed) for seed in range(count)])
        free, given, held, alarms = rows[:, :4].sum(axis=0).astype(int)
        cells = f"{given} of {free}", held, f"{alarms} of {count}", f"{np.median(rows[:, 4]):.1f} s"
        print_row(case, *cells)


if __name__ == "__main__":
    main()
