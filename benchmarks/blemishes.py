"""How often is a fit silently wrong? Seeded, simulated recordings, each with an undeclared blemish.

Silently wrong means that D is called identifiable, that there is no warning about the data, and
that the truth lies outside the doubled interval.
"""

import time

import numpy as np
from rigs import print_header, print_row, runs

import mcident

BLEMISHES = (
    "spikes",
    "cropped",
    "curved",
    "jump",
    "foreign",
    "floor",
    "growing",
    "lag",
    "wall",
    "species",
)
PAIRS = [
    ("spikes", "lag"),
    ("growing", "foreign"),
    ("jump", "wall"),
    ("cropped", "spikes"),
    ("curved", "species"),
]
ALARMS = {"model-mismatch", "spikes", "floor", "saturated", "growing-noise", "correlated-noise"}
ALARMS |= {"excess-noise", "implausible", "slight-skew"}


def draw_rig(rng, kind):
    """The channel, the distance and the release's width. A third do not state their fluid."""

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    radius, D, alpha, distance = {
        "capillary": (between(2e-5, 1e-4), between(3e-11, 1e-9), between(2, 40), between(0.3, 1.0)),
        "gas": (between(2e-3, 1e-2), between(5e-6, 3e-5), between(1, 5), between(3, 10)),
        "fast flow": (
            between(2e-4, 1e-3),
            between(1e-10, 1e-9),
            between(0.01, 0.3),
            between(0.05, 0.3),
        ),
        "counts": (1e-4, between(1e-10, 1e-9), between(0.1, 2), between(2e-3, 1e-2)),
    }[kind]
    fluid = {"fluid": "gas" if kind == "gas" else "liquid"} if rng.random() < 2 / 3 else {}
    channel = {"radius": radius, "D": D, "mean_velocity": D * distance / alpha / radius**2, **fluid}
    counts = kind == "counts"
    return mcident.load(
        {
            "channel": channel,
            "release": {
                "shape": "uniform",
                "z": 0.0,
                "z_width": distance / 50,
                "amount": 1e5 if counts else 1,
            },
            "receivers": [
                {"name": "rx", "shape": "section", "z": distance, "length": distance / 50}
            ],
            "noise": {"model": "poisson" if counts else "gaussian"},
            "fit": {"free": ["D", "v0", "rx.gain", "rx.offset"]},
        }
    )


def record(rig, blemishes, rng):
    """Blemishes range from a few times the noise to a large part of the peak."""
    travel, u = 2 * rig["rx.z"] / rig["v0"], rng.uniform
    times = np.linspace(0, travel * u(2, 3), rng.integers(300, 900))
    clean = mcident.simulate(rig, times)["rx"]
    peak, top, spacing = clean.max(), times[clean.argmax()], times[1]
    width = spacing * np.sum(clean > peak / 2) / 2.35
    truth, counts = rig, rig.noise.model == "poisson"
    if "lag" in blemishes:
        truth = truth.replace({"rx.lag": width * u(0.3, 1.5)})
    if "wall" in blemishes:
        stays, rate = u(0.1, 1.5), u(0.1, 1) / width
        truth = truth.replace(wall={"retention": stays / rate / travel, "desorption": rate})
    if "species" in blemishes:
        species = [
            {"name": "a", "D": rig["D"], "fraction": u(0.4, 0.85)},
            {"name": "b", "D": rig["D"] / u(3, 12)},
        ]
        truth = truth.replace(
            species=species, channel={**truth.channel.model_dump(), "D": None}, fit={}
        )
    signal = mcident.simulate(truth, times)["rx"]
    sigma, x = peak * np.exp(u(np.log(0.002), np.log(0.02))), times / times[-1]
    y = signal + 0.02 * peak
    if "curved" in blemishes:
        y += (
            peak
            * u(0.05, 0.3)
            * (np.exp(-x * u(1, 4)) if rng.random() < 0.5 else np.sin(x * u(2, 5)) ** 2 / 2)
        )
    if "jump" in blemishes:
        y += peak * u(0.04, 0.3) * (x > u(0.1, 0.9))
    if "foreign" in blemishes:
        at = np.clip(
            top + rng.choice([-1, 1]) * u(2.5, 7) * width, 0.05 * times[-1], 0.95 * times[-1]
        )
        y += peak * u(0.1, 0.6) * np.exp(-((times - at) ** 2) / 2 / (width * u(0.3, 1)) ** 2)
    if counts:
        y = rng.poisson(y).astype(float)
    else:
        y += np.hypot(
            sigma, ("growing" in blemishes) * u(0.02, 0.08) * signal
        ) * rng.standard_normal(len(y))
    if "floor" in blemishes:
        y = np.maximum(y, 0.02 * peak + u(-0.5, 1) * sigma)
    for _ in range(rng.integers(1, 4) * ("spikes" in blemishes)):
        first = rng.integers(len(y))
        y[first : first + rng.integers(1, 9)] += (
            round(peak * u(0.3, 4)) if counts else peak * u(0.3, 4)
        )
    kept = times > (top - u(0.3, 2) * width if "cropped" in blemishes else -1)
    return times[kept], y[kept]


def holds(interval, truth, stretch=1):
    low, high = interval
    if low is None or high is None:
        return (low or 0) <= truth <= (high or np.inf)
    return abs(np.log(truth / np.sqrt(low * high))) <= stretch * np.log(high / low) / 2


def one_run(blemishes, seed):
    """Silently wrong, alarmed, failed, diagnosed with an interval, held by it; the time ratio."""
    rng = np.random.default_rng([seed, *(BLEMISHES.index(b) for b in blemishes)])
    kinds = ["capillary", "capillary", "gas", "fast flow"] + ["counts"] * (
        not {"floor", "growing"} & {*blemishes}
    )
    rig = draw_rig(rng, kinds[seed % len(kinds)])
    data, blind = record(rig, blemishes, rng), rig.replace({"D": None, "v0": None})
    try:
        start = time.perf_counter()
        result = mcident.fit(blind, data)
        fitted = time.perf_counter()
        found = mcident.diagnose(blind, data)["D"]
    except mcident.ComputationError:
        return False, True, True, False, False, np.nan
    alarmed = bool(ALARMS & {warning.code for warning in result.warnings})
    wrong = (
        result["D"].identifiable and not alarmed and not holds(result["D"].interval, rig["D"], 2)
    )
    given = found.interval != (None, None)
    return (
        wrong,
        alarmed,
        False,
        given,
        given and holds(found.interval, rig["D"]),
        (time.perf_counter() - fitted) / (fitted - start),
    )


def main():
    count, every = runs(50), []
    print_header(
        "Blemish",
        "Runs",
        "Warned",
        "Silently wrong",
        "No fit",
        "`diagnose` gives an interval",
        "It holds D",
        "Time, in fits (median, most)",
    )
    cells = {
        "none": [()] * 4 * count,
        **{b: [(b,)] * count for b in BLEMISHES},
        "two at once": PAIRS * (count // 5),
    }
    for label, cell in [*cells.items(), ("all blemished", None)]:
        outcomes = (
            mcident.Workers().map(
                one_run, [(b, seed + seed // 5 * (len(b) > 1)) for seed, b in enumerate(cell)]
            )
            if cell
            else every
        )
        every += outcomes if cell and cell[0] else []
        wrong, alarmed, failed, given, held, cost = np.array(outcomes).T
        print_row(
            label,
            len(wrong),
            f"{alarmed.mean():.1%}",
            f"{wrong.mean():.1%}",
            f"{failed.mean():.0%}",
            f"{given.mean():.0%}",
            f"{held.sum() / given.sum():.0%}",
            f"{np.nanmedian(cost):.0f}, {np.nanmax(cost):.0f}",
        )


if __name__ == "__main__":
    main()
