"""On-off keying, four levels or pulse position? Simulated, at an equal number of particles."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mcident

PARTICLES = 150  # in a slot, on average
INTERVALS = [1.0, 1.5, 2.0, 3.0, 4.5]
ALPHABETS = {
    "on-off": ["0", "1"],
    "four levels": ["0", "1", "2", "3"],
    "pulse position": ["10", "01"],
}


def link(alphabet):
    mean_height = np.mean([int(digit) for word in alphabet for digit in word])
    release = {"shape": "uniform", "z": 0, "z_width": "30 um", "symbol_interval": "2 s"}
    release |= {"alphabet": alphabet, "amount": PARTICLES / mean_height, "message_length": 400}
    return mcident.load(
        {
            "channel": {"radius": "100 um", "D": "2.5e-10 m^2/s", "v0": "50 um/s"},
            "release": release,
            "receivers": [{"name": "rx", "shape": "section", "z": "200 um", "length": "50 um"}],
            "sampling": {"interval": "0.25 s", "duration": "20 s"},
            "noise": {"model": "poisson"},
        }
    )


def main(out=Path("out"), intervals=INTERVALS, symbols=2000, workers=None):
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    errors, information = figure.subplots(1, 2)
    found = {}
    for name, alphabet in ALPHABETS.items():
        sweep = {"release.symbol_interval": intervals}
        rates = found[name] = mcident.error_rates(
            link(alphabet), sweep, detectors=["adaptive"], symbols=symbols, workers=workers
        )
        print(f"{name}: at best {max(rates['information']):.2f} bit/s")
        errors.plot(intervals, rates["bit_error_rate"], "o-", label=name)
        information.plot(intervals, rates["information"], "o-")
    errors.set(xlabel="slot (s)", ylabel="bit error rate")
    information.set(xlabel="slot (s)", ylabel="information (bit/s)")
    errors.legend(frameon=False)
    out.mkdir(exist_ok=True)
    figure.savefig(out / "alphabets.png")
    return found


if __name__ == "__main__":
    main()
