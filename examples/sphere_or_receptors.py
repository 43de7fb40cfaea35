"""A transparent sphere that counts particles, or receptors that bind them? Both are simulated."""

from pathlib import Path

from matplotlib.figure import Figure

import mcident

INTERVALS = [1.0, 1.5, 2.0, 3.0, 4.5]
SPHERE = {"name": "rx", "shape": "sphere", "r": 0, "z": "200 um", "radius": "30 um"}
RECEIVERS = {
    "transparent sphere": SPHERE,
    "300 receptors": {**SPHERE, "binding": {"on": 0.02, "off": 2.0, "receptors": 300}},
    "30 receptors": {**SPHERE, "binding": {"on": 0.02, "off": 2.0, "receptors": 30}},
}


def link(receiver):
    release = {"shape": "point", "r": 0, "z": 0, "amount": 500, "symbol_interval": "2 s"}
    return mcident.load(
        {
            "channel": {"radius": "100 um", "D": "2.5e-10 m^2/s", "v0": "50 um/s"},
            "release": {**release, "message_length": 400},
            "receivers": [receiver],
            "sampling": {"interval": "0.25 s", "duration": "20 s"},
            "noise": {"model": "poisson"},
        }
    )


def main(out=Path("out"), intervals=INTERVALS, symbols=2000, workers=None):
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    found = {}
    for name, receiver in RECEIVERS.items():
        sweep = {"release.symbol_interval": intervals}
        rates = found[name] = mcident.error_rates(
            link(receiver), sweep, detectors=["adaptive"], symbols=symbols, workers=workers
        )
        print(f"{name}: at best {max(rates['information']):.2f} bit/s")
        axes.plot(intervals, rates["rate"], "o-", label=name)
    axes.set(xlabel="slot (s)", ylabel="symbol error rate")
    axes.legend(frameon=False)
    out.mkdir(exist_ok=True)
    figure.savefig(out / "receptors.png")
    return found


if __name__ == "__main__":
    main()
