"""How often a batch flags a run that is 10% off, and how often it flags a good run.

Each set is five simulated Taylor peaks. In one of them, either D or the flow is 10% too high or too
low. The others scatter by 1% in their flow, and by the stated share in D.
"""

import argparse
import tempfile

import numpy as np
from rigs import print_header, print_row

import mcident
from mcident.studies.batch.outliers import Replicates, outliers_in

RIG = {
    "channel": {"diameter": "50 um", "fluid": "liquid", "D": 1e-10, "v0": "4 mm/s"},
    "release": {"shape": "uniform", "z": 0, "z_width": "2 mm"},
    "receivers": [{"name": "uv", "shape": "section", "z": 0.5, "length": 2e-4, "gain": 8000}],
    "noise": {"sigma": 0.2},  # 0.5% of the peak
    "fit": {"free": ["D", "v0", "uv.gain"]},
}
TIMES = np.arange(170.0, 340.0, 1.0)
REPLICATES = 5


def print_rates(labels, flagged):
    """`flagged` has a row for each set, whose first run is the bad one."""
    flagged = np.reshape(flagged, (-1, REPLICATES))
    print_row(*labels, f"{flagged[:, 0].mean():.1%}", f"{flagged[:, 1:].mean():.1%}")


def fitted_sets(sets, rng, journal):
    """Simulate and fit the recordings, and screen them as one batch and as a batch for each set."""
    rig = mcident.load(RIG)
    runs, sheet = {}, []
    for number in range(sets):
        factors = {name: 1 + 0.01 * rng.standard_normal(REPLICATES) for name in ("D", "v0")}
        factors["v0" if number % 4 == 3 else "D"][0] *= rng.choice([0.9, 1.1])
        for i in range(REPLICATES):
            truth = rig.replace({name: rig[name] * factor[i] for name, factor in factors.items()})
            name = f"{number}-{i}"
            runs[name] = mcident.simulate(truth, TIMES, noise=True, seed=int(rng.integers(2**31)))
            sheet.append({"file": name, "sample": f"set {number}"})

    def flags(rows):
        own = {row["file"]: runs[row["file"]] for row in rows}
        table = mcident.batch(rig, own, journal, samples=rows, workers=mcident.Workers(1))
        return [bool(codes) for codes in table["alarm_codes"]]

    print_rates(["fitted", "1%", sets], flags(sheet))
    alone = [flags(sheet[i : i + REPLICATES]) for i in range(0, len(sheet), REPLICATES)]
    print_rates(["fitted", "1%", 1], alone)


def drawn_sets(sets, rng, scatter, per_batch):
    """Draw the values of D directly, which allows many more sets."""
    values = 1 + scatter * rng.standard_normal((sets, REPLICATES))
    values[:, 0] *= rng.choice([0.9, 1.1], sets)
    flagged = []
    for batch in values.reshape(-1, per_batch, REPLICATES):
        found = outliers_in([Replicates(one, 0.003 * one) for one in batch])
        flagged += [np.isin(range(REPLICATES), outliers) for outliers in found]
    print_rates(["drawn", f"{scatter:.0%}", per_batch], flagged)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--sets", type=int, default=200, help="sets whose recordings are fitted")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    print_header(
        "Values", "Scatter in D", "Sets in a batch", "Bad runs flagged", "Good runs flagged"
    )
    for scatter in (0.01, 0.02, 0.05):
        for per_batch in (1, 10):
            drawn_sets(2000, rng, scatter, per_batch)
    with tempfile.TemporaryDirectory() as folder:
        fitted_sets(options.sets, rng, f"{folder}/table.csv")


if __name__ == "__main__":
    main()
