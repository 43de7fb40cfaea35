"""Recover D, v0 and the release position in lmfit's idiom, from the demo's simulated particles."""

from pathlib import Path

import numpy as np

import mcident

DEMO = Path(__file__).parent.parent / "datasets" / "mixed-point-particles"


def main():
    # lmfit takes samples as independent, which counts of particles that stay in view are not.
    # So its error bars are too small here; `mcident.fit` gives the true ones.
    experiment = mcident.load(DEMO / "experiment.toml").replace(noise={"model": "poisson"})
    data = mcident.read(DEMO / "data.csv", time_unit="s")
    counts = np.column_stack([data[receiver.name] for receiver in experiment.receivers])

    model = mcident.lmfit_model(experiment)
    params = model.guess(counts, t=data.time)  # no starting values are needed
    result = model.fit(counts, params, t=data.time)

    print(result.fit_report(show_correl=False))
    return {name: result.params[name.replace(".", "_")].value for name in experiment.fit.free}


if __name__ == "__main__":
    main()
