"""Are the detector's probabilities right? Seeded, simulated links, decoded from their pilots alone.

The first table is for whole recordings, and is drawn in docs/confidence.png. The second is for
streams, which take longer, and has a fifth of the runs.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rigs import DISTANCE, SPEED, print_header, print_row, runs, uniform
from scipy import signal

import mcident

PILOTS, COUNT = 64, 600
KINDS = ("white noise", "counts", "uneven pulses", "wandering baseline", "fast clock", "jitter")
LINKS = ("four levels", "two senders", "two receivers", "a gap", "receptors")
MISSTATED = ("wrong start", "wrong distance", "wrong start, pumps", "wrong distance, pumps")
FIRST_SEED = 3000  # the decoders were developed on lower seeds
FIRST_STREAM_SEED = 4000
LOST = 0.15  # a sender with a larger share of wrong symbols counts as lost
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
    return known, mcident.Recording(times, {"rx": y}), bits


def sender(rng, name, alphabet, **keys):
    """A release with its symbols, and the message in them."""
    pilots = "".join(rng.choice(alphabet, PILOTS))
    message = rng.integers(0, len(alphabet), COUNT // 2)
    symbols = pilots + "".join(np.array(alphabet)[message])
    sent = {"alphabet": alphabet, "pilots": pilots, "message_length": len(message)}
    return {"name": name, **sent, "symbols": symbols, **keys}, message


def one_link(kind, seed):
    """Like `link`, for the links that are more than on-off keying. They count particles."""
    rng = np.random.default_rng([len(KINDS) + LINKS.index(kind), seed])
    rig = uniform(np.exp(rng.uniform(np.log(0.02), 0)), "poisson")
    keys = {"shape": "uniform", "z": 0.0, "z_width": 30e-6, "time": 10.0}
    keys |= {"symbol_interval": rng.uniform(2, 3), "amount": 60 * 4 ** rng.random()}
    receivers = [rig.receivers[0].model_dump()]
    sent = [sender(rng, "a", ["0", "1"], **keys)]
    unknown = ["D", "v0"]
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
    if kind == "receptors":
        sent = [sender(rng, "a", ["0", "1"], **keys | {"amount": 10 * keys["amount"]})]
        receivers[0]["binding"] = {"on": 2e-3, "off": 1.0, "receptors": 3000}
        unknown += ["rx.gain", "rx.offset"]
    releases, messages = zip(*sent, strict=True)
    truth = rig.replace(releases=releases, receivers=receivers, fit={"free": unknown})
    times = np.arange(0, 90 + keys["symbol_interval"] * len(releases[0]["symbols"]), 0.5)
    readings = mcident.simulate(truth, times, noise=True, seed=seed)
    known = truth.replace(
        {"D": None, "v0": None}, releases=[{**release, "symbols": None} for release in releases]
    )
    if kind == "a gap":
        readings["rx"][np.abs(times - 0.6 * times[-1]) < 15] = np.nan
    if kind == "receptors":
        scaled = rng.uniform(-500, 500) + 10 ** rng.uniform(-1, 1) * readings["rx"]
        readings = mcident.Recording(times, {"rx": scaled})
        known = known.replace(noise={})
    return known, readings, messages


def coded_sender(rng, name, slots, in_runs, **keys):
    """A release that sends each bit as a balanced code or its complement, and its message."""
    code = rng.permutation(np.arange(slots) % 2)
    alphabet = ["".join(map(str, word)) for word in (code, 1 - code)]
    bits = np.append(1, rng.permutation(np.arange(11) % 2))
    pilots = np.repeat(bits, 8) if in_runs else rng.permutation(np.arange(96) % 2)
    pilots = "".join(map(str, pilots))
    message = rng.integers(0, 2, 60)
    symbols = pilots + "".join(np.array(alphabet)[message])
    sent = {"alphabet": alphabet, "pilots": pilots, "message_length": len(message)}
    return {"name": name, **sent, "symbols": symbols, **keys}, message


def misstated_link(kind, seed):
    """Like `link`, for two or three senders whose stated start or distance is wrong.

    Each is off by up to two symbols, in time or in the travel of the fastest particles. Pumps are
    like those of the salt testbed: their pilots come in long runs, and a stroke jolts the sensor.
    """
    rng = np.random.default_rng([len(KINDS + LINKS) + MISSTATED.index(kind), seed])
    rig = uniform(np.exp(rng.uniform(np.log(0.05), 0)), "gaussian")
    pumps = "pumps" in kind
    slots, interval = rng.choice([4, 6, 8]), rng.uniform(1.2, 2.0)
    keys = {"shape": "uniform", "z_width": 30e-6, "symbol_interval": interval}
    sent = []
    for k in range(rng.integers(2, 4)):
        place = {"z": -rng.uniform(0, 6e-4), "time": 40 + (100 * k + rng.random()) * interval}
        sent.append(coded_sender(rng, "abc"[k], slots, pumps, amount=1000, **keys, **place))
    releases, messages = zip(*sent, strict=True)
    end = releases[-1]["time"] + interval * len(releases[-1]["symbols"]) + 90
    times = np.arange(0, end, interval / 2)
    readings = mcident.simulate(rig.replace(releases=releases, fit={}), times)["rx"]
    sigma = readings.max() * np.exp(rng.uniform(np.log(0.005), np.log(0.03)))
    readings = readings + sigma * rng.standard_normal(len(times))
    stated = []
    for release in releases:
        if pumps:
            strokes = np.flatnonzero(np.array(list(release["symbols"]), int))
            ages = (times[:, None] - release["time"]) / interval - strokes
            jolts = np.sum(-ages * np.exp(-2 * ages**2), axis=1)
            readings += sigma * rng.uniform(3, 10) * jolts
        error = rng.uniform(-2, 2) * slots * interval
        moved = {"time": release["time"] + error}
        if "distance" in kind:
            moved = {"z": min(release["z"] + error * SPEED, DISTANCE / 2)}
        stated.append({**release, **moved, "symbols": None})
    known = rig.replace({"D": None, "v0": None}, releases=stated, fit={}, noise={})
    return known, mcident.Recording(times, {"rx": readings}), messages


def link(kind, seed):
    """Return the experiment as a receiver knows it, a recording, and each sender's message."""
    if kind in MISSTATED:
        return misstated_link(kind, seed)
    if kind in LINKS:
        return one_link(kind, seed)
    known, data, bits = transmit(kind, np.random.default_rng([KINDS.index(kind), seed]))
    return known, data, [bits[PILOTS:]]


def warned(warnings, names):
    """Return whether each sender is called unreliable, or no pilots were found at all."""
    doubted = [w.message.split(":")[0] for w in warnings if w.code == "unreliable"]
    return np.isin(names, doubted) | any(w.code == "no-signal" for w in warnings)


def one_run(kind, seed):
    """Return each symbol's claimed chance of error, whether it is wrong, and who is warned of."""
    known, data, messages = link(kind, seed)
    found = mcident.detect(known, data)
    decided = np.array([list(one.message) for one in found.releases.values()], int)
    confidence = np.array([one.confidence for one in found.releases.values()])
    return 1 - confidence, decided != messages, warned(found.warnings, list(found.releases))


def one_stream(kind, seed):
    """Like `one_run`, but sample by sample. A symbol that never comes out counts as a guess."""
    known, data, messages = link(kind, seed)
    names = [release.name for release in known.releases]
    decoder = mcident.LiveDecoder(known)
    samples = zip(data.time, np.column_stack(list(data.signals.values())), strict=True)
    decisions = [one for sample in samples for one in decoder.update(*sample)] + decoder.finish()
    decided = np.zeros_like(messages)
    confidence = np.full(decided.shape, 0.5)
    for one in decisions:
        decided[names.index(one.release), one.index] = one.symbol
        confidence[names.index(one.release), one.index] = one.confidence
    return 1 - confidence, decided != messages, warned(decoder.warnings, names)


def draw(axes, claimed, wrong, label):
    bins = np.digitize(claimed, EDGES)
    groups = [bins == i for i in np.unique(bins)]
    points = [(claimed[g].mean(), wrong[g].mean()) for g in groups if wrong[g].sum() >= 3]
    if points:
        axes.loglog(*np.transpose(points), "o-", markersize=4, linewidth=1, label=label)


def table(run, seeds):
    """Print a row for each kind of link. Return the claims and errors of those not warned of."""
    print_header(
        "Link", "Warned", "Lost unwarned", "Wrong in the rest", "Claimed", "Error rate right"
    )
    unwarned = {}
    for kind in KINDS + LINKS + MISSTATED:
        outcomes = mcident.Workers().map(run, [(kind, seed) for seed in seeds])
        claimed, wrong, alarms = map(np.concatenate, zip(*outcomes, strict=True))
        unwarned[kind] = claimed[~alarms].ravel(), wrong[~alarms].ravel()
        said, rate = claimed.mean(axis=1), wrong.mean(axis=1)
        right = (rate <= 3 * said + 0.005) & (said <= 3 * rate + 0.01)
        rates = (f"{x[~alarms].mean():.2%}" if not alarms.all() else "" for x in (rate, said))
        lost = np.sum((rate > LOST) & ~alarms)
        print_row(kind, f"{alarms.sum()} of {len(rate)}", lost, *rates, f"{right.mean():.0%}")
    return unwarned


def main():
    count = runs(10)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes, line = figure.subplots(), np.array([1e-5, 0.5])
    axes.fill_between(line, line / 3, line * 3, color="0.92", label="within a factor of 3")
    axes.plot(line, line, color="0.5", linewidth=0.8)
    for kind, (claimed, wrong) in table(one_run, range(FIRST_SEED, FIRST_SEED + count)).items():
        draw(axes, claimed, wrong, kind)
    axes.set(xlabel="claimed chance of error", ylabel="share of wrong symbols", xlim=(1e-5, 0.6))
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(Path(__file__).parent.parent / "docs/confidence.png", dpi=100)
    table(one_stream, range(FIRST_STREAM_SEED, FIRST_STREAM_SEED + max(count // 5, 1)))


if __name__ == "__main__":
    main()
