"""How often is a fit silently wrong? Seeded, simulated recordings, each with an undeclared blemish.

Silently wrong means that D is called identifiable, that there is no warning about the data, and
that the truth lies outside the doubled interval. A false alarm is `model-mismatch` or `spikes` on
a recording with nothing but harmless noise.
"""

import time

import numpy as np
from rigs import print_header, print_row, runs
from scipy import signal

import mcident

FIRST_SEED = 9000
DIAGNOSED = 6  # one run in so many, as `diagnose` takes far longer than a fit
HARMLESS = ("none", "growing", "rounded", "hum", "pink")
FAULTS = (
    "spikes", "cropped", "curved", "jump", "foreign", "floor", "lag", "wall", "species",
    "bent", "carryover", "dip", "spread", "pulsation",
)  # fmt: skip
PAIRS = [
    ("spikes", "lag"),
    ("growing", "foreign"),
    ("jump", "wall"),
    ("rounded", "spikes"),
    ("curved", "species"),
]
NOT_FOR_COUNTS = {"floor", "growing", "rounded", "hum", "pink", "dip", "bent"}
ALARMS = {"model-mismatch", "spikes", "floor", "saturated", "growing-noise", "correlated-noise"}
ALARMS |= {"excess-noise", "baseline-drift", "implausible", "slight-skew"}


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


def true_rig(rig, blemishes, width, peak, u):
    """With those blemishes that are in the rig. `width` is the peak's deviation in seconds."""
    travel = 2 * rig["rx.z"] / rig["v0"]
    channel = rig.channel.model_dump()
    if "lag" in blemishes:
        return rig.replace({"rx.lag": width * u(0.3, 1.5)})
    if "bent" in blemishes:
        return rig.replace({"rx.full_scale": peak * u(1.5, 8)})
    if "spread" in blemishes:
        return rig.replace({"spread": u(0.3, 0.8)})
    if "wall" in blemishes:
        stays, rate = u(0.1, 1.5), u(0.1, 1) / width
        return rig.replace(wall={"retention": stays / rate / travel, "desorption": rate})
    if "species" in blemishes:
        fast = {"name": "a", "D": rig["D"], "fraction": u(0.4, 0.85)}
        slow = {"name": "b", "D": rig["D"] / u(3, 12)}
        return rig.replace(species=[fast, slow], channel={**channel, "D": None}, fit={})
    return rig


def baseline(blemishes, times, top, width, rng):
    """As a share of the peak, which is at the time `top`."""
    u = rng.uniform
    x = times / times[-1]
    y = np.zeros(len(times))
    if "curved" in blemishes:
        curve = np.exp(-x * u(1, 4)) if rng.random() < 0.5 else np.sin(x * u(2, 5)) ** 2 / 2
        y += u(0.05, 0.3) * curve
    if "carryover" in blemishes:
        y += u(0.05, 0.3) * np.exp(-x * u(5, 15))
    if "jump" in blemishes:
        y += u(0.04, 0.3) * (x > u(0.1, 0.9))
    for kind, sign in (("foreign", 1), ("dip", -0.5)):
        if kind in blemishes:
            at = top + rng.choice([-1, 1]) * u(2.5, 7) * width
            at = np.clip(at, 0.05 * times[-1], 0.95 * times[-1])
            y += sign * u(0.1, 0.6) * np.exp(-((times - at) ** 2) / 2 / (width * u(0.3, 1)) ** 2)
    return y


def noise(blemishes, pulse, sigma, rng):
    u = rng.uniform
    growth = u(0.02, 0.08) if "growing" in blemishes else 0.0
    y = np.hypot(sigma, growth * pulse) * rng.standard_normal(len(pulse))
    if "hum" in blemishes:
        y += sigma * u(1, 3) * np.sin(2 * np.pi * np.arange(len(y)) / u(3, 15) + u(0, 6))
    if "pink" in blemishes:
        wander = signal.lfilter([1], [1, -u(0.8, 0.98)], rng.standard_normal(len(y)))
        y += sigma * u(0.5, 2) * wander / wander.std()
    return y


def record(rig, blemishes, rng):
    """Blemishes range from a few times the noise to a large part of the peak."""
    u = rng.uniform
    times = np.linspace(0, 2 * rig["rx.z"] / rig["v0"] * u(2, 3), rng.integers(300, 900))
    clean = mcident.simulate(rig, times)["rx"]
    peak, top = clean.max(), times[clean.argmax()]
    width = times[1] * np.sum(clean > peak / 2) / 2.35
    carried = times
    if "pulsation" in blemishes:  # by how far the flow has gone
        period = width * u(0.5, 3)
        carried = times + u(0.03, 0.2) * period / (2 * np.pi) * np.sin(2 * np.pi * times / period)
    pulse = mcident.simulate(true_rig(rig, blemishes, width, peak, u), carried)["rx"]
    y = pulse + peak * (0.02 + baseline(blemishes, times, top, width, rng))
    sigma = peak * np.exp(u(np.log(0.002), np.log(0.02)))
    counts = rig.noise.model == "poisson"
    y = rng.poisson(y).astype(float) if counts else y + noise(blemishes, pulse, sigma, rng)
    if "floor" in blemishes:
        y = np.maximum(y, 0.02 * peak + u(-0.5, 1) * sigma)
    for _ in range(rng.integers(1, 4) if "spikes" in blemishes else 0):
        first = rng.integers(len(y))
        height = peak * u(0.3, 4)
        y[first : first + rng.integers(1, 9)] += round(height) if counts else height
    if "rounded" in blemishes:
        step = min(sigma * u(2, 6), peak / 20)
        y = step * np.round(y / step)
    kept = times > (top - u(0.3, 2) * width if "cropped" in blemishes else -1)
    return times[kept], y[kept]


def holds(interval, truth, stretch=1):
    low, high = interval
    if low is None or high is None:
        return (low or 0) <= truth <= (high or np.inf)
    return abs(np.log(truth / np.sqrt(low * high))) <= stretch * np.log(high / low) / 2


def drawn(blemishes, seed):
    """The true rig, and its recording."""
    rng = np.random.default_rng([FIRST_SEED + seed, *map((HARMLESS + FAULTS).index, blemishes)])
    kinds = ["capillary", "capillary", "gas", "fast flow"]
    if not NOT_FOR_COUNTS.intersection(blemishes):
        kinds.append("counts")
    rig = draw_rig(rng, rng.choice(kinds))
    return rig, record(rig, blemishes, rng)


def diagnosed(rig, blind, data):
    """Whether it gives an interval, whether that holds D, and its seconds."""
    start = time.process_time()
    interval = mcident.diagnose(blind, data)["D"].interval
    given = interval != (None, None)
    return given, holds(interval, rig["D"]) if given else np.nan, time.process_time() - start


def one_run(blemishes, seed):
    """A number for each column of the table; NaN where it does not apply."""
    rig, data = drawn(blemishes, seed)
    blind = rig.replace({"D": None, "v0": None})
    skipped = (np.nan,) * 3
    try:
        result = mcident.fit(blind, data)
    except mcident.ComputationError:
        return 1, 1, 0, 0, 1, *skipped
    codes = {warning.code for warning in result.warnings}
    off = result["D"].identifiable and not holds(result["D"].interval, rig["D"], 2)
    warned = bool(ALARMS & codes)
    alarmed = bool({"model-mismatch", "spikes"} & codes)
    diagnosis = skipped if seed % DIAGNOSED else diagnosed(rig, blind, data)
    return warned, alarmed, off and not warned, off, 0, *diagnosis


def show(label, outcomes):
    *shares, seconds = np.array(outcomes, float).T
    cells = (f"{np.nanmean(share):.1%}" if np.isfinite(share).any() else "" for share in shares)
    print_row(label, len(seconds), *cells, f"{np.nanmedian(seconds):.1f}, {np.nanmax(seconds):.0f}")


def main():
    count = runs(30)
    print_header(
        "Blemish", "Runs", "Warned", "Mismatch or spikes", "Silently wrong",
        "D outside the doubled interval", "No fit", "`diagnose` gives an interval",
        "That interval holds the true D", "Its seconds (median, most)",
    )  # fmt: skip
    harmless = {kind: [(kind,)] * 2 * count for kind in HARMLESS}
    faulty = {kind: [(kind,)] * count for kind in FAULTS} | {"two at once": PAIRS * (count // 5)}
    for total, cells in (("all harmless", harmless), ("all faults", faulty)):
        every = []
        for label, cell in cells.items():
            outcomes = mcident.Workers().map(one_run, [(b, seed) for seed, b in enumerate(cell)])
            show(label, outcomes)
            every += outcomes
        show(f"**{total}**", every)


if __name__ == "__main__":
    main()
