"""Are the detector's probabilities right? Seeded, simulated links, decoded from their pilots alone.

Writes docs/confidence.png.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rigs import print_header, print_row, runs, uniform
from scipy import signal

import mcident

PILOTS, COUNT = 64, 600
KINDS = ("white noise", "counts", "uneven pulses", "wandering baseline", "fast clock", "jitter")
EDGES = np.array([0, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.501])


def transmit(kind, rng):
    """The experiment as a receiver knows it, the recording, and the symbols that were sent."""
    bits, interval = rng.integers(0, 2, COUNT), rng.uniform(1.2, 3.0)
    rig = uniform(np.exp(rng.uniform(np.log(0.02), 0)), "poisson")
    pace = interval * (1 - (kind == "fast clock") * rng.uniform(0.002, 0.01))
    starts = 10 + pace * (np.arange(COUNT) + (kind == "jitter") * 0.08 * rng.standard_normal(COUNT))
    heights = bits * (1 + (kind == "uneven pulses") * 0.15 * rng.standard_normal(COUNT))
    times, ages = np.arange(0, starts[-1] + 25, interval / 5), np.arange(0, 200, 0.05)
    pulse = mcident.simulate(rig, ages)["rx"]
    pulse = pulse / pulse.max()
    y = heights @ np.interp(times - starts[:, None], ages, pulse, left=0, right=0)
    sigma, white = np.exp(rng.uniform(np.log(0.05), np.log(0.3))), rng.standard_normal((2, len(y)))
    if kind == "counts":
        y = rng.poisson(2 / sigma**2 * np.maximum(y, 0))
    else:
        y += sigma * white[0]
        y += (kind == "wandering baseline") * signal.lfilter([0.04], [1, -0.99], white[1])
    known = rig.replace(
        {"D": None, "v0": None, "release.symbol_interval": interval},
        noise={"model": "poisson" if kind == "counts" else "gaussian"},
        fit={},
        detect={"pilots": "".join(map(str, bits[:PILOTS])), "count": COUNT},
    )
    return known, (times, y), bits


def one_run(kind, seed):
    """Each symbol's claimed chance of error, whether it is wrong, and whether it warned."""
    known, data, bits = transmit(kind, np.random.default_rng([KINDS.index(kind), seed]))
    found = mcident.detect(known, data)
    wrong = np.array(list(found.symbols), int) != bits
    warned = any(warning.code == "unreliable" for warning in found.warnings)
    return 1 - np.array(found.confidence[PILOTS:]), wrong[PILOTS:], warned


def draw(axes, claimed, wrong, label):
    bins = np.digitize(claimed, EDGES)
    groups = [bins == i for i in np.unique(bins)]
    points = [(claimed[g].mean(), wrong[g].mean()) for g in groups if wrong[g].sum() >= 3]
    axes.loglog(*np.transpose(points), "o-", markersize=4, linewidth=1, label=label)


def main():
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes, line = figure.subplots(), np.array([1e-5, 0.5])
    axes.fill_between(line, line / 3, line * 3, color="0.92", label="within a factor of 3")
    axes.plot(line, line, color="0.5", linewidth=0.8)
    print_header("Link", "Warned", "Wrong in the rest", "Claimed", "`error_rate` right")
    for kind in KINDS:
        outcomes = mcident.Workers().map(one_run, [(kind, seed) for seed in range(runs(30))])
        claimed, wrong, warned = map(np.array, zip(*outcomes, strict=True))
        draw(axes, claimed[~warned].ravel(), wrong[~warned].ravel(), kind)
        said, rate = claimed.mean(axis=1), wrong.mean(axis=1)
        right = (rate <= 3 * said + 0.005) & (said <= 3 * rate + 0.01)
        rates = (f"{x[~warned].mean():.2%}" for x in (rate, said))
        print_row(kind, f"{warned.mean():.0%}", *rates, f"{right.mean():.0%}")
    axes.set(xlabel="claimed chance of error", ylabel="share of wrong symbols", xlim=(1e-5, 0.6))
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(Path(__file__).parent.parent / "docs/confidence.png", dpi=100)


if __name__ == "__main__":
    main()
