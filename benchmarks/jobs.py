"""Whole jobs, in units of one dense eigendecomposition of a 1040 x 1040 matrix on one thread.

The cases are those of the acceptance suite, if its folder lies beside the project.
"""

import compileall
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from rigs import print_header, print_row
from timing import seconds

import mcident
from mcident.channel.engines.tabulated.plan import forget
from mcident.threads import single_threaded

SHARED = Path(__file__).resolve().parents[2] / "shared"
TUBE = {"radius": 1e-4, "v0": 5e-5}
SECTION = {"name": "rx", "shape": "section", "z": 2e-3, "length": 4e-5}
POINT = {"shape": "point", "r": 6e-5, "z": 0.0, "r_width": 4e-5, "phi_width": 0.8, "z_width": 4e-5}
BOXES = [
    {"name": f"rx{i}", "shape": "box", "r": 5e-5, "phi": i * 0.6, "z": 2e-4, "side": 4e-5}
    for i in (0, 1)
]


def slow_fits():
    """Simulated recordings of the sharp pulses and point releases, with 1% noise."""
    sharp = {"shape": "uniform", "z": 0.0, "z_width": 4e-5}
    narrow = {**POINT, "r": 5e-5, "r_width": 1e-5, "phi_width": 0.2, "z_width": 2e-5}
    small, placed = [{**BOXES[0], "side": 1e-5}], ["D", "v0", "release.r", "release.z"]
    for label, alpha, release, receivers, free in (
        ("a release of 1/50 of the distance, alpha = 3e-5", 3e-5, sharp, [SECTION], ["D", "v0"]),
        ("a point release, alpha = 0.01", 0.01, POINT, BOXES, placed),
        ("a point release, alpha = 0.002", 0.002, POINT, BOXES, placed),
        ("a release of 1/10 of the radius, alpha = 3e-4", 3e-4, narrow, small, ["D", "v0"]),
    ):
        distance = receivers[0]["z"]
        rig = mcident.load(
            {
                "channel": {**TUBE, "D": alpha * 2.5e-13 / distance},
                "release": release,
                "receivers": receivers,
                "sampling": {"interval": 400 * distance, "duration": 8e4 * distance},
                "fit": {"free": free},
            }
        )
        peak = max(signal.max() for signal in mcident.simulate(rig).signals.values())
        data = mcident.simulate(rig.replace(noise={"sigma": 0.01 * float(peak)}), noise=True)
        yield f"`fit` of {label}", rig.replace(dict.fromkeys(free)), data


def case(name):
    folder = next(SHARED.glob(f"*/{name}"))
    data = json.loads((folder / "check.json").read_text()).get("file", "data.csv")
    return folder / "experiment.toml", folder / data


def command(*words):
    return seconds(
        lambda: subprocess.run([sys.executable, *words], capture_output=True, check=True), 7
    )


def main():
    matrix = np.random.default_rng(0).standard_normal((1040, 1040))
    with single_threaded():
        unit = seconds(lambda: np.linalg.eig(matrix), 3)
    print_header("Job", "Time", f"In units of {unit:.2f} s", "Goal")

    def row(label, function, experiment, data, goal, repeats):
        if repeats > 1:
            function(experiment, data)  # imports and compilation
        taken = seconds(lambda: function(experiment, data), repeats, forget)
        print_row(label, f"{taken:.2f} s", f"{taken / unit:.2f}", goal)

    jobs = [("fit", "fit-particles-point", 0.6), ("fit", "fit-flow-dominant", 0.3)]
    jobs += [
        ("track", "track-pump-step", 1.5),
        ("detect", "salt-100ms-pump2-0", 4),
        ("fit", "fit-taylorgram", ""),
    ]
    jobs += [
        ("fit", path.name, "10 times the Taylorgram")
        for path in sorted(SHARED.glob("targets/rigfit-*"))
    ]
    for verb, name, goal in jobs if SHARED.exists() else ():
        experiment, data = mcident.load(case(name)[0]), case(name)[1]
        recording = mcident.read(data, **experiment.data.model_dump())
        row(f"`{verb}` of `{name}`", getattr(mcident, verb), experiment, recording, goal, 3)
    for label, experiment, data in slow_fits():
        row(label, mcident.fit, experiment, data, "", 1)
    if SHARED.exists():
        compileall.compile_dir(Path(mcident.__file__).parent, quiet=1)  # as an installation does
        files, lmfit = case("fit-taylorgram"), command("-c", "import lmfit")
        print_header("Whole command", "Time", f"Over `import lmfit` ({lmfit:.2f} s)", "Goal")
        for words, goal in ((("fit", *files), 1.5), (("inspect", files[1]), 0.5)):
            taken = command("-m", "mcident", *words)
            print_row(
                f"`mcident {words[0]}` of `fit-taylorgram`",
                f"{taken:.2f} s",
                f"{taken / lmfit:.2f}",
                goal,
            )


if __name__ == "__main__":
    main()
