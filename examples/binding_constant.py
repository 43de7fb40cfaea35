"""From a titration's folder to a binding constant, with `batch` and lmfit. The data are simulated.

A dye binds to a protein faster than it disperses, so it shows one D between the free and the bound.
"""

from pathlib import Path

import lmfit
import numpy as np

import mcident

RIG = {
    "channel": {"diameter": "50 ± 1 um", "fluid": "liquid", "v0": "6 mm/s"},
    "release": {"shape": "uniform", "z": 0, "z_width": "2 mm", "z_profile": "flat"},
    "receivers": [{"name": "uv", "shape": "section", "z": "50 cm", "length": "0.2 mm"}],
    "sampling": {"interval": "0.5 s", "duration": "260 s"},
    "fit": {"free": ["D", "v0", "uv.gain", "uv.offset"]},
}


def isotherm(protein, kd, free, bound):
    """The apparent D, in 1e-10 m²/s, at a concentration of protein in µM."""
    return free + (bound - free) * protein / (kd + protein)


def simulate_a_titration(folder):
    """Duplicates at six concentrations, whose flows differ by 1%, and their sample sheet."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    sheet = ["file,sample,protein (uM)"]
    for run, protein in enumerate(np.repeat([0, 0.5, 1.5, 4, 12, 40], 2)):
        values = {"D": 1e-10 * isotherm(protein, 2.0, 4.0, 0.6), "v0": rng.normal(6e-3, 6e-5)}
        truth = mcident.load(RIG).replace({**values, "uv.gain": 8000}, noise={"sigma": 0.3})
        data = mcident.simulate(truth, noise=True, seed=run)
        table = np.column_stack([data.time, data["uv"]])
        np.savetxt(folder / f"run-{run:02}.csv", table, delimiter=",", header="time (s),uv")
        sheet.append(f"run-{run:02}.csv,{protein:g} µM,{protein}")
    (folder / "samples.csv").write_text("\n".join(sheet), "utf-8")


def main(out=Path("out"), workers=None):
    simulate_a_titration(folder := out / "titration")
    sheet = folder / "samples.csv"
    runs = mcident.batch(
        mcident.load(RIG), folder, out / "runs.csv", samples=sheet, workers=workers
    )
    mcident.write_report(runs, out / "titration.html")

    # The bore's error scales every D alike, so it is in `D_shared` and does not touch kd.
    protein, D, error = (np.array(runs.samples[c]) for c in ("protein (uM)", "D", "D_stderr"))
    start = {"kd": 1.0, "free": 1e10 * D[0], "bound": 1e10 * D[-1]}
    result = lmfit.Model(isotherm).fit(1e10 * D, weights=1e-10 / error, protein=protein, **start)
    print(f"kd = {result.params['kd'].value:.3f} ± {result.params['kd'].stderr:.3f} µM; truth 2")
    return result.params["kd"]


if __name__ == "__main__":
    main()
