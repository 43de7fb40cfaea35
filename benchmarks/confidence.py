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
LINKS = ("four levels", "two senders", "two receivers", "a gap")
EDGES = np.array([0, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.501])


def transmit(kind, rng):
    """The experiment as a receiver knows it, the recording, and the symbols that were sent."""
    bits, interval = rng.integers(0, 2, COUNT), rng.uniform(1.2, 3.0)
    rig = uniform(np.exp(rng.uniform(np.log(0.02), 0)), "poisson")
    fast = rng.uniform(0.002, 0.01)
    jitter, uneven = rng.standard_normal((2, COUNT))
    pace = interval * (1 - fast) if kind == "fast clock" else interval
    starts = 10 + pace * (np.arange(COUNT) + (0.08 * jitter if kind == "jitter" else 0))
    heights = bits * (1 + 0.15 * uneven) if kind == "uneven pulses" else bits
    times, ages = np.arange(0, starts[-1] + 25, interval / 5), np.arange(0, 200, 0.05)
    pulse = mcident.simulate(rig, ages)["rx"]
    pulse = pulse / pulse.max()
    y = heights @ np.interp(times - starts[:, None], ages, pulse, left=0, right=0)
    sigma, white = np.exp(rng.uniform(np.log(0.05), np.log(0.3))), rng.standard_normal((2, len(y)))
    if kind == "counts":
        y = rng.poisson(2 / sigma**2 * np.maximum(y, 0))
    else:
        y += sigma * white[0]
    if kind == "wandering baseline":
        y += signal.lfilter([0.04], [1, -0.99], white[1])
    known = rig.replace(
        {"D": None, "v0": None, "release.symbol_interval": interval},
        noise={"model": "poisson" if kind == "counts" else "gaussian"},
        fit={},
        detect={"pilots": "".join(map(str, bits[:PILOTS])), "count": COUNT},
    )
    return known, (times, y), bits


def sender(rng, name, alphabet, **keys):
    """A release with its symbols, and the message in them."""
    pilots = "".join(rng.choice(alphabet, PILOTS))
    message = rng.integers(0, len(alphabet), COUNT // 2)
    symbols = pilots + "".join(np.array(alphabet)[message])
    sent = {"alphabet": alphabet, "pilots": pilots, "message_length": len(message)}
    return {"name": name, **sent, "symbols": symbols, **keys}, message


def one_link(kind, seed):
    """Like `one_run`, for the links that are more than on-off keying. They count particles."""
    rng = np.random.default_rng([len(KINDS) + LINKS.index(kind), seed])
    rig = uniform(np.exp(rng.uniform(np.log(0.02), 0)), "poisson")
    keys = {"shape": "uniform", "z": 0.0, "z_width": 30e-6, "time": 10.0}
    keys |= {"symbol_interval": rng.uniform(2, 3), "amount": 60 * 4 ** rng.random()}
    receivers = [rig.receivers[0].model_dump()]
    sent = [sender(rng, "a", ["0", "1"], **keys)]
    if kind == "four levels":
        sent = [sender(rng, "a", list("0123"), **keys | {"amount": 5 * keys["amount"]})]
    if kind == "two senders":
        later = keys | {"time": 60.0, "z": -5e-5}
        sent = [
            sender(rng, "a", ["1100", "0011"], **keys),
            sender(rng, "b", ["1010", "0101"], **later),
        ]
    if kind == "two receivers":
        receivers.insert(0, {**receivers[0], "name": "small", "z": 2.5e-4, "length": 1e-5})
    releases, messages = zip(*sent, strict=True)
    truth = rig.replace(releases=releases, receivers=receivers, fit={})
    times = np.arange(0, 90 + keys["symbol_interval"] * len(releases[0]["symbols"]), 0.5)
    data = mcident.simulate(truth, times, noise=True, seed=seed)
    if kind == "a gap":
        data["rx"][np.abs(times - 0.6 * times[-1]) < 15] = np.nan
    unsent = [{**release, "symbols": None} for release in releases]
    found = mcident.detect(truth.replace({"D": None, "v0": None}, releases=unsent), data)
    decided = np.array(list("".join(one.message for one in found.releases.values())), int)
    confidence = np.concatenate([one.confidence for one in found.releases.values()])
    warned = any(warning.code == "unreliable" for warning in found.warnings)
    return 1 - confidence, decided != np.concatenate(messages), warned


def one_run(kind, seed):
    """Each symbol's claimed chance of error, whether it is wrong, and whether it warned."""
    if kind in LINKS:
        return one_link(kind, seed)
    known, data, bits = transmit(kind, np.random.default_rng([KINDS.index(kind), seed]))
    found = mcident.detect(known, data)
    wrong = np.array(list(found.symbols), int) != bits
    warned = any(warning.code == "unreliable" for warning in found.warnings)
    return 1 - np.array(found.confidence[PILOTS:]), wrong[PILOTS:], warned


def draw(axes, claimed, wrong, label):
    bins = np.digitize(claimed, EDGES)
    groups = [bins == i for i in np.unique(bins)]
    points = [(claimed[g].mean(), wrong[g].mean()) for g in groups if wrong[g].sum() >= 3]
    if points:
        axes.loglog(*np.transpose(points), "o-", markersize=4, linewidth=1, label=label)


def main():
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes, line = figure.subplots(), np.array([1e-5, 0.5])
    axes.fill_between(line, line / 3, line * 3, color="0.92", label="within a factor of 3")
    axes.plot(line, line, color="0.5", linewidth=0.8)
    print_header("Link", "Warned", "Wrong in the rest", "Claimed", "`error_rate` right")
    for kind in KINDS + LINKS:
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
