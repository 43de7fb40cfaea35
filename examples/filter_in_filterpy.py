"""Stay in filterpy: notice a release that was not planned. The data are simulated."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mcident

RIG = {
    "channel": {"radius": "100 um", "D": "2.5e-10 m^2/s", "v0": "50 um/s"},
    "release": {"shape": "uniform", "z": 0, "z_width": "30 um", "amount": 1000},
    "receivers": [{"name": "rx", "shape": "section", "z": "200 um", "length": "50 um"}],
    "sampling": {"interval": "0.2 s", "duration": "40 s"},
    "noise": {"sigma": 15},
    "track": {"source_noise": 0.1},
}


def main(out=Path("out")):
    plan = mcident.load(RIG)
    truth = plan.replace({"release.symbols": "11", "release.symbol_interval": 17.0})
    data, clean = mcident.simulate(truth, noise=True), mcident.simulate(truth)["rx"]

    kf = mcident.kalman_filter(plan)
    filtered = [(kf.H @ kf.x)[0]]
    for reading in data["rx"][1:]:
        kf.predict()
        kf.update(reading)
        filtered.append((kf.H @ kf.x)[0])

    errors = np.std(filtered - clean), np.std(data["rx"] - clean)
    print(f"{kf.dim_x} states; error {errors[0]:.1f} filtered, {errors[1]:.1f} as measured")
    out.mkdir(exist_ok=True)
    figure = Figure()
    figure.subplots().plot(data.time, data["rx"], ".", data.time, filtered, "k")
    figure.supxlabel("time (s)")
    figure.savefig(out / "filterpy.png")
    return errors


if __name__ == "__main__":
    main()
