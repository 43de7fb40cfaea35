"""Stay in lmfit: fit the channel and a foreign peak that is tied to it. The data are simulated."""

from pathlib import Path

import numpy as np
from lmfit.models import GaussianModel
from matplotlib.figure import Figure

import mcident

RIG = {
    "channel": {"radius": "25 um", "D": "8e-11 m^2/s", "v0": "4 mm/s"},
    "release": {"shape": "uniform", "z": 0, "z_width": "2 mm"},
    "receivers": [
        {"name": "uv", "shape": "section", "z": "50 cm", "length": "0.2 mm", "gain": 1e4}
    ],
    "sampling": {"interval": "1 s", "duration": "400 s"},
    "noise": {"sigma": 0.2},
    "fit": {"free": ["D", "v0", "uv.gain", "uv.offset"], "bounds": {"D": [1e-12, 1e-8]}},
}


def main(out=Path("out")):
    experiment = mcident.load(RIG)
    recording = mcident.simulate(experiment, noise=True)
    t = recording.time
    y = recording["uv"] + 8 * np.exp(-((t - 225) ** 2) / 50)

    channel, impurity = mcident.lmfit_model(experiment), GaussianModel(prefix="impurity_")
    params = channel.guess(y, t=t) + impurity.make_params(amplitude=50, sigma=4)
    params["impurity_center"].expr = "0.9 * 0.5 / (v0 / 2)"  # at 90% of the mean transit time
    result = (channel + impurity).fit(y, params, t=t, x=t)

    print(result.fit_report(show_correl=False))
    out.mkdir(exist_ok=True)
    figure = Figure()
    figure.subplots().plot(t, y, ".", t, result.best_fit, "k")
    figure.supxlabel("time (s)")
    figure.savefig(out / "lmfit.png")
    return result


if __name__ == "__main__":
    main()
