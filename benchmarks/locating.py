"""Are random point sources found? Seeded particle simulations, with no starting values.

A source is wrong without a warning if its r, phi or z is called identifiable, the truth lies
outside the doubled interval, and there is no `model-mismatch`.
"""

import math
import time

import numpy as np
from rigs import print_header, print_row, runs
from timing import solve_by_the_paper

import mcident

RADIUS = 1e-4
SPEED = 1e-3
PLACE = ["release.r", "release.phi", "release.z"]
FREE = ["D", "v0", *PLACE]
REGIMES = {"0.001 to 0.01": 0.01, "0.01 to 0.1": 0.1, "0.1 to 1": 1.0}
PEAK = 300  # particles in the best receiver, unless that takes more than
MOST_PARTICLES = 200_000


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_receiver(rng, name, source, alpha, distance):
    """A sphere or a cube within a few of the plume's widths, as one further off sees nothing."""
    size = rng.uniform(0.1, 0.25)
    place = 2.0
    while abs(place) > 0.9:
        away = rng.uniform(0, size + 2.5 * math.sqrt(alpha))
        place = source + away * np.exp(2j * np.pi * rng.random())
    shape = {"shape": "sphere", "radius": size * RADIUS}
    if rng.random() < 0.3:
        shape = {"shape": "box", "side": 1.6 * size * RADIUS}
    where = {"r": abs(place) * RADIUS, "phi": np.angle(place), "z": distance * rng.uniform(1, 1.3)}
    return {"name": name, **shape, **{key: float(value) for key, value in where.items()}}


def draw_rig(seed):
    rng = np.random.default_rng(seed)
    alpha = log_uniform(rng, 1e-3, 1)
    distance = RADIUS * log_uniform(rng, 5, 300)
    r = 0.95 * math.sqrt(rng.random())
    phi = rng.uniform(-np.pi, np.pi)
    names = [f"rx{i}" for i in range(rng.integers(1, 5))]
    rig = mcident.load(
        {
            "channel": {
                "radius": RADIUS,
                "v0": SPEED,
                "D": alpha * SPEED * RADIUS**2 / 2 / distance,
            },
            "release": {"shape": "point", "r": r * RADIUS, "phi": phi, "z": 0.0},
            "receivers": [
                draw_receiver(rng, n, r * np.exp(1j * phi), alpha, distance) for n in names
            ],
            "noise": {"model": "particles"},
            "fit": {"free": FREE},
        }
    )
    times = distance / SPEED * np.geomspace(0.5, 20, 3000)
    signal = np.max(list(mcident.simulate(rig, times).signals.values()), axis=0)
    end = float(1.2 * times[signal > 0.02 * signal.max()][-1])
    amount = round(min(PEAK / signal.max(), MOST_PARTICLES))
    sampling = {"interval": end / 300, "duration": end}
    return alpha, rig.replace({"release.amount": amount}, sampling=sampling)


def is_far_off(estimate, truth):
    if not estimate.identifiable:
        return False
    low, high = estimate.interval
    miss = (low + high) / 2 - truth
    return abs(math.remainder(miss, 2 * math.pi) if estimate.unit == "rad" else miss) > high - low


def one_run(seed):
    """Alpha; whether it is located, wrong, held by its region, and refused; and one core's time."""
    alpha, rig = draw_rig(seed)
    data = mcident.simulate(rig, noise=True, seed=seed)
    blind = rig.replace({**dict.fromkeys(FREE), "release.phi": 0.0})
    start = time.process_time()
    try:
        result = mcident.fit(blind, data)
    except mcident.ComputationError:
        return alpha, False, False, False, True, time.process_time() - start
    taken = time.process_time() - start
    warned = any(warning.code == "model-mismatch" for warning in result.warnings)
    wrong = not warned and any(is_far_off(result[name], rig[name]) for name in PLACE)
    held = result.maps["release"].holds(rig["release.r"], rig["release.phi"])
    located = result["release.r"].identifiable and result["release.phi"].identifiable
    return alpha, located, wrong, held, False, taken


def main():
    outcomes = np.array(mcident.Workers().map(one_run, [(seed,) for seed in range(runs(200))]))
    unit = solve_by_the_paper()
    print_header(
        "alpha", "Sources", "r and phi identified", "Wrong without a warning",
        "95% region holds it", "No fit", f"Time in solves of {unit:.2f} s (median, most)",
    )  # fmt: skip
    regimes = np.searchsorted(list(REGIMES.values()), outcomes[:, 0])
    groups = {label: outcomes[regimes == i] for i, label in enumerate(REGIMES)}
    for label, group in {**groups, "all": outcomes}.items():
        _, located, wrong, held, failed, taken = group.T
        shares = (f"{share.mean():.1%}" for share in (located, wrong, held[failed == 0], failed))
        middle, most = np.quantile(taken / unit, [0.5, 1])
        print_row(label, len(group), *shares, f"{middle:.1f}, {most:.1f}")


if __name__ == "__main__":
    main()
