"""Whole jobs, in units of one dense eigendecomposition of a 1040 x 1040 matrix on one thread.

The cases are those of the acceptance suite, if its folder lies beside the project.
"""

import compileall
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

from rigs import print_header, print_row
from timing import seconds, solve_by_the_paper

import mcident
from mcident.channel.engines.plume.table import forget_tables
from mcident.channel.engines.tabulated.plan import forget

SHARED = Path(__file__).resolve().parents[2] / "shared"
JOBS = {
    "simulate": ["place-fast-flow"],
    "fit": [
        "fit-taylorgram", "fit-flow-dominant", "fit-particles-point", "place-ideal-point-fit",
        "place-long-tube-fit", "place-fast-flow-fit", "several-points-fit", "rigfit-wall",
        "lab-ramp-fit",
    ],
    "track": ["track-pump-step", "place-ideal-point-track"],
    "detect": ["salt-100ms-pump2-0", "link-line-4-pumps-1"],
}  # fmt: skip
COMMANDS = [
    ("fit", "fit-taylorgram"),
    ("fit", "sturdy-front-as-pulse"),
    ("fit", "sturdy-turbulent"),
    ("fit", "lab-axial-dispersion"),
    ("diagnose", "diagnose-bubble"),
    ("diagnose", "diagnose-wall"),
]


def case(name):
    folder = next(SHARED.glob(f"*/{name}"))
    data = json.loads((folder / "check.json").read_text()).get("file", "data.csv")
    return folder / "experiment.toml", folder / data


def job(verb, name):
    file, data = case(name)
    experiment = mcident.load(file)
    if verb == "simulate":
        return partial(mcident.simulate, experiment)
    recording = mcident.read(data, **experiment.data.model_dump())
    return partial(getattr(mcident, verb), experiment, recording)


def long_taylorgram():
    """`diagnose` of a simulated one with an undeclared lag, in 40,000 samples."""
    rig = mcident.load(Path(mcident.__file__).parent / "io/templates/taylor.toml")
    truth = rig.replace(
        {"uv.lag": 4.0}, sampling={"interval": 0.0075, "duration": 300}, noise={"sigma": 0.2}
    )
    return partial(mcident.diagnose, rig, mcident.simulate(truth, noise=True))


def forget_all():
    forget()
    forget_tables()


def main():
    unit = solve_by_the_paper()

    def row(label, work, before=forget_all):
        work()  # imports and compilation
        taken = seconds(work, 3, before)
        print_row(label, f"{taken:.2f}", f"{taken / unit:.2f}")

    print_header("Job", "Seconds", f"Solves of {unit:.2f} s")
    for verb, names in JOBS.items() if SHARED.exists() else ():
        for name in names:
            row(f"`{verb}` of `{name}`", job(verb, name))
    row("`diagnose` of a taylorgram of 40,000 samples", long_taylorgram())
    compileall.compile_dir(Path(mcident.__file__).parent, quiet=1)  # as an installation does
    for verb, name in COMMANDS if SHARED.exists() else ():
        words = [sys.executable, "-m", "mcident", verb, *case(name)]
        run = partial(subprocess.run, words, capture_output=True, check=False)
        row(f"the whole command `{verb}` of `{name}`", run, list)


if __name__ == "__main__":
    main()
