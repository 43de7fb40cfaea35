"""Random valid experiments across all features: each verb gives a result or a clear refusal.

It prints any other outcome, and the slowest draws. `tests/test_random_rigs.py` runs a few.
"""

import signal
import time
import traceback

import numpy as np
from rigs import print_header, print_row, runs
from timing import solve_by_the_paper

import mcident

PATIENCE = 30  # seconds for one draw, after which the verb at work is stopped


class Stopped(BaseException):
    """No handler within mcident catches it."""


def _receiver(rng, name, radius, z):
    shape = rng.choice(["section", "outlet", "point", "box", "sphere"], p=[0.4, 0.2, 0.1, 0.1, 0.2])
    across = {"r": radius * rng.uniform(0, 0.6), "phi": rng.uniform(-3, 3)}
    keys = {
        "section": {"length": radius * rng.uniform(0.2, 3)},
        "outlet": {},
        "point": {**across, "volume": (0.3 * radius) ** 3},
        "box": {**across, "side": 0.3 * radius},
        "sphere": {**across, "radius": 0.25 * radius},
    }
    return {"name": name, "shape": str(shape), "z": z, **keys[shape]}


def _release(rng, radius):
    if rng.random() < 0.6:
        profile = str(rng.choice(["cosine", "flat"]))
        width = radius * rng.uniform(0.5, 3)
        return {"shape": "uniform", "z": 0.0, "z_width": width, "z_profile": profile}
    point = {"shape": "point", "z": 0.0, "r": radius * rng.uniform(0.2, 0.8), "phi": 0.3}
    widths = {"r_width": 0.3 * radius, "phi_width": 1.0, "z_width": radius}
    return point | (widths if rng.random() < 0.5 else {})


def _waveform(rng, transit):
    """Return a beat that may reverse, or a flow that stops for a while."""
    if rng.random() < 0.3:
        return {"times": [transit * t for t in (0.3, 0.4, 0.9, 1)], "values": [1, 0, 0, 1.3]}
    period = transit * 10 ** rng.uniform(-1, 0)
    values = [0.5, 3, rng.uniform(-1, 0.5), 0.5]
    return {"times": [period * t for t in (0, 0.2, 0.6, 1)], "values": values, "periodic": True}


def _additions(tables, rng, transit):
    """Each adds one feature to the tables."""
    channel, sensor, release = tables["channel"], tables["receivers"][0], tables["releases"][0]
    D, v0, radius = channel["D"], channel["v0"], channel["radius"]
    flow = v0 * np.pi * radius**2 / 2

    def species():
        tables["species"] = [{"name": "a", "D": D, "fraction": 0.6}, {"name": "b", "D": D / 3}]
        del channel["D"]
        tables["fit"]["free"][0] = "a.D"

    def second_release():
        other = {"name": "other", "time": transit / 2, "tube": release.get("tube")}
        tables["releases"].append({**_release(rng, radius), **other})

    def network():
        """Put the receivers beyond a fork, one of whose branches may be a pumped return."""
        z = sensor["z"]
        ends = {"feed": ("in", "a"), "near": ("a", "b"), "other_way": ("a", "b")}
        ends["drain"] = ("b", "out")
        lengths = z * np.array([0.3, 0.3, rng.uniform(0.3, 1), 1])
        tables["tubes"] = [
            {"name": name, "from": start, "to": end, "length": length}
            for (name, (start, end)), length in zip(ends.items(), lengths.tolist(), strict=True)
        ]
        if rng.random() < 0.5:
            tables["tubes"][2] |= {"from": "b", "to": "a", "flow_rate": flow / 2}
        for site in tables["releases"]:
            site["tube"] = "feed"
        for site in tables["receivers"]:
            site |= {"tube": "drain", "z": site["z"] - 0.6 * z}

    return [
        network,
        species,
        second_release,
        lambda: channel.update(spread=0.4),
        lambda: channel.update(decay=0.5 / transit),
        lambda: channel.update(profile="plug"),
        lambda: channel.update(ramp=transit / 4),
        lambda: channel.update(steps=[{"time": transit / 2, "v0": 0.7 * v0}]),
        lambda: channel.update(pulsation={"amplitude": 0.2, "period": transit / 3}),
        lambda: channel.update(waveform=_waveform(rng, transit)),
        lambda: tables.update(wall={"retention": 0.3, "desorption": 10 / transit}),
        lambda: tables.update(wall={"loss": 0.3 * radius / transit}),
        lambda: tables.update(
            parts=[{"name": "cell", "kind": "mixer", "volume": flow * transit / 9}]
        ),
        lambda: release.update(duration=transit / 5),
        lambda: release.update(symbols="1021", symbol_interval=transit / 2),
        lambda: sensor.update(lag=transit / 10),
        lambda: sensor.update(delay=transit / 10, smoothing=transit / 20),
        lambda: sensor.update(full_scale=0.1),
        lambda: sensor.update(binding={"on": 5 / transit, "off": 3 / transit, "receptors": 1e5}),
    ]


def drawn(seed, least_alpha=0.003):
    """A rig of 10 to 100 radii with one or two receivers, and up to three further features."""
    rng = np.random.default_rng(seed)
    radius = 10 ** rng.uniform(-5, -3)
    z = radius * 10 ** rng.uniform(1, 2)
    D = 10 ** rng.uniform(-10.5, -9)
    transit = 10 ** rng.uniform(np.log10(least_alpha), 1) * radius**2 / D
    names = ["rx", "far"][: rng.integers(1, 3)]
    tables = {
        "channel": {"radius": radius, "D": D, "v0": 2 * z / transit},
        "releases": [_release(rng, radius)],
        "receivers": [_receiver(rng, n, radius, z * (1 + i / 2)) for i, n in enumerate(names)],
        "sampling": {"interval": transit / 30, "duration": 4 * transit},
        "fit": {"free": ["D", "v0", "rx.gain"]},
    }
    additions = _additions(tables, rng, transit)
    for k in rng.choice(len(additions), rng.integers(0, 4), replace=False):
        additions[k]()
    if "tubes" in tables:  # a network has a steady flow, and lists its tanks among its tubes
        tables.pop("parts", None)
        for key in ("ramp", "steps", "pulsation", "waveform"):
            tables["channel"].pop(key, None)
    return mcident.Experiment(**tables)


def outcomes(seed, least_alpha=0.003, verbs=("fit", "track")):
    """(seed, verb, seconds, what came of it). Only a refusal is caught."""
    found = []

    def attempt(verb, work):
        start = time.perf_counter()
        try:
            result, outcome = work(), "result"
        except (mcident.InputError, mcident.ComputationError) as error:
            result, outcome = None, f"refused: {error}"
        except Stopped:
            result, outcome = None, "stopped"
            signal.alarm(PATIENCE)
        found.append((seed, verb, time.perf_counter() - start, outcome))
        return result

    rig = attempt("define", lambda: drawn(seed, least_alpha))
    if clean := rig and attempt("simulate", lambda: mcident.simulate(rig)):
        sigma = 0.01 * max(values.max() for values in clean.signals.values())
        rng = np.random.default_rng(seed)
        noisy = {name: rng.normal(y, abs(sigma)) for name, y in clean.signals.items()}
        data = mcident.Recording(clean.time, noisy)
        for verb in verbs:
            attempt(verb, lambda verb=verb: getattr(mcident, verb)(rig, data))
    return found


def _stop(*_):
    raise Stopped


def _guarded(seed):
    signal.signal(signal.SIGALRM, _stop)
    signal.alarm(PATIENCE)
    try:
        return outcomes(seed)
    except Exception:
        return [(seed, "?", 0.0, f"unexpected: {traceback.format_exc(-2)}")]
    finally:
        signal.alarm(0)


def main():
    each = mcident.Workers().map(_guarded, [(seed,) for seed in range(runs(100))])
    rows = [row for rows in each for row in rows]
    unit = solve_by_the_paper()
    print_header("Verb", "Results", "Refusals", "Stopped", "Median time in solves")
    for verb in ("simulate", "fit", "track"):
        own = [row for row in rows if row[1] == verb]
        results = sum(row[3] == "result" for row in own)
        stopped = sum(row[3] == "stopped" for row in own)
        median = np.median([row[2] for row in own]) / unit
        print_row(verb, results, len(own) - results - stopped, stopped, f"{median:.2g}")
    print_header("Seed", "Verb", f"Time in solves of {unit:.2f} s", "Outcome")
    slowest = sorted(rows, key=lambda row: -row[2])[:8]
    for seed, verb, seconds, outcome in slowest + [row for row in rows if row[1] == "?"]:
        print_row(seed, verb, f"{seconds / unit:.0f}", outcome)


if __name__ == "__main__":
    main()
