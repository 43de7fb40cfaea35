"""Recover D, v0 and the release position in filterpy's idiom, from the demo's simulated data."""

from pathlib import Path

import numpy as np

import mcident

DEMO = Path(__file__).parent.parent / "datasets" / "mixed-point-particles"


def main():
    experiment = mcident.load(DEMO / "experiment.toml")
    data = mcident.read(DEMO / "data.csv", time_unit="s")
    counts = np.column_stack([data[receiver.name] for receiver in experiment.receivers])

    kf = mcident.kalman_filter(experiment, method="ekf")  # filterpy's ExtendedKalmanFilter
    for reading in counts[1:]:  # it starts at time 0, and finds its own starting values
        kf.predict()
        kf.update(reading)

    print("trusted" if kf.trusted else "not trusted")
    for name, value in kf.values.items():
        print(f"{name} = {value:.4g} ± {kf.stderr[name]:.2g}")
    return kf.values


if __name__ == "__main__":
    main()
