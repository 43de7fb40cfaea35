"""Write every data set in this folder. All of them are simulated, from fixed seeds.

Each has data.csv, the experiment.toml to estimate from it, and the truth.toml that made it.
"""

import copy
import sys
import zlib
from pathlib import Path

import numpy as np
import tomli_w

import mcident

# For 200 um of travel at 50 um/s these give alpha = 0.01, 0.1 and 2.
DIFFUSION = {"flow-dominant": "1.25e-11", "mixed": "1.25e-10", "dispersive": "2.5e-9"}
SECTION = {"name": "rx", "shape": "section", "z": "280 um", "length": "50 um"}
CUBES = [
    {"name": f"rx{angle}", "shape": "box", "r": "50 um", "phi": f"{angle} deg"}
    | {"z": "280 um", "side": "40 um"}
    for angle in (0, 45, 90)
]
UNIFORM = {"shape": "uniform", "z": "80 um", "z_width": "30 um", "amount": 20_000}
POINT = {"shape": "point", "r": "60 um", "phi": "30 deg", "z": "80 um", "amount": 100_000}
POINT |= {"r_width": "40 um", "phi_width": "45 deg", "z_width": "40 um"}


def single_release(regime, release, noise):
    """The truth, and the experiment with the free parameters' values left out."""
    placed = ["z"] if release is UNIFORM else ["r", "phi", "z"]
    truth = {
        "channel": {"radius": "100 um", "D": f"{DIFFUSION[regime]} m^2/s", "v0": "50 um/s"},
        "release": release,
        "receivers": [SECTION] if release is UNIFORM else CUBES,
        "sampling": {"interval": "0.15 s", "duration": "15 s"},
        "noise": noise,
        "fit": {"free": ["D", "v0", *(f"release.{key}" for key in placed)]},
    }
    blind = copy.deepcopy(truth)
    blind["channel"] = {"radius": "100 um"}
    blind["release"] = {key: value for key, value in release.items() if key not in placed}
    blind["noise"] = {"model": noise["model"]}
    return truth, blind


def drifting_pump():
    """80 symbols, during which the pump jumps by a fifth and then sags in small steps."""
    symbols = "1011" + "".join(map(str, np.random.default_rng(7).integers(0, 2, 76)))
    steps = [(100, 60), *((200 + 10 * k, 59 - k) for k in range(8))]
    rig = {
        "channel": {"radius": "100 um", "D": "2.5e-10 m^2/s", "v0": "45 um/s"},
        "release": {**UNIFORM, "amount": 3000, "symbols": symbols, "symbol_interval": "4 s"},
        "receivers": [SECTION],
        "sampling": {"interval": "0.25 s", "duration": "335 s"},
        "noise": {"model": "particles"},
        "fit": {"free": ["v0"]},
        "track": {"drift": {"v0": "0.5 um/s^1.5"}},
        "detect": {"pilots": symbols[:16], "count": len(symbols)},
    }
    flow = {"v0": "50 um/s", "steps": [{"time": f"{t} s", "v0": f"{v} um/s"} for t, v in steps]}
    return {**rig, "channel": {**rig["channel"], **flow}}, rig


def catalogue():
    sets = {"drifting-pump": drifting_pump()}
    for regime in DIFFUSION:
        for release, synthetic in (
            (UNIFORM, {"model": "gaussian", "sigma": 40}),
            (POINT, {"model": "poisson"}),
        ):
            for noise in (synthetic, {"model": "particles"}):
                sets[f"{regime}-{release['shape']}-{noise['model']}"] = single_release(
                    regime, release, noise
                )
    return sets


def write(name, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for stem, document in zip(("truth", "experiment"), catalogue()[name], strict=True):
        header = "# For simulated data; written by datasets/regenerate.py.\n\n"
        (folder / f"{stem}.toml").write_text(
            header + tomli_w.dumps({**document, "data": {"time_unit": "s"}})
        )
    data = mcident.simulate(
        mcident.load(folder / "truth.toml"), noise=True, seed=zlib.crc32(name.encode())
    )
    table = np.column_stack([data.time, *data.signals.values()])
    np.savetxt(
        folder / "data.csv",
        table,
        "%.6g",
        ",",
        header=",".join(["time", *data.signals]),
        comments="",
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or catalogue():
        write(name, Path(__file__).parent / name)
