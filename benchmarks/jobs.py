"""Time whole jobs, in seconds and in solves by the paper's method.

The first table is that of docs/performance.md. Its jobs use the files of the tutorials and of
datasets/, so anyone can run them. With `--acceptance`, a second table times cases of the acceptance
suite, whose folder must lie beside the project.
"""

import argparse
import compileall
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
from rigs import print_header, print_row
from timing import seconds, solve_by_the_paper
from vessels import bed

import mcident
from mcident.channel.engines.plume.table import forget_tables
from mcident.channel.engines.tabulated.plan import forget
from mcident.filtering.setup import forget_setups

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
REPEATS = 3

ACCEPTANCE_JOBS = {
    "simulate": ["network-tree", "place-fast-flow", "live-pulsatile"],
    "fit": [
        "fit-taylorgram", "fit-flow-dominant", "fit-particles-point", "place-ideal-point-fit",
        "place-long-tube-fit", "place-fast-flow-fit", "several-points-fit", "rigfit-wall",
        "lab-ramp-fit", "network-fork-fit", "network-which-tube", "live-pulsatile-fit",
    ],
    "track": [
        "track-pump-step", "place-ideal-point-track", "place-very-fast-track",
        "live-pulsatile-track", "live-unknown-symbols", "network-fork-track",
    ],
    "detect": ["salt-100ms-pump2-0", "link-line-4-pumps-1"],
}  # fmt: skip
ACCEPTANCE_COMMANDS = {
    "fit": ["fit-taylorgram", "sturdy-front-as-pulse", "sturdy-turbulent", "lab-axial-dispersion"],
    "diagnose": ["diagnose-bubble", "diagnose-wall"],
}


def tutorial(name, experiment, data):
    folder = ROOT / "docs/tutorials" / name
    return folder / experiment, folder / data


def dataset(name):
    folder = ROOT / "datasets" / name
    return folder / "experiment.toml", folder / "data.csv"


def acceptance_case(name):
    folder = next(SHARED.glob(f"*/{name}"))
    data = json.loads((folder / "check.json").read_text()).get("file", "data.csv")
    return folder / "experiment.toml", folder / data


def call(verb, file, data):
    """Return the work of one Python function, with its files read beforehand."""
    experiment = mcident.load(file)
    if verb == "simulate":
        return partial(mcident.simulate, experiment)
    recording = mcident.read(data, **experiment.data.model_dump())
    return partial(getattr(mcident, verb), experiment, recording)


def command(verb, file, data):
    """Return the work of one whole command, in a process of its own."""
    words = [sys.executable, "-m", "mcident", verb, file, data]
    return partial(subprocess.run, words, capture_output=True, check=False)


def long_diagnosis():
    """Return the work of diagnosing a Taylor peak with an undeclared lag, in 40,000 samples."""
    rig = mcident.load(Path(mcident.__file__).parent / "io/templates/taylor.toml")
    truth = rig.replace(
        {"uv.lag": 4.0}, sampling={"interval": 0.0075, "duration": 300}, noise={"sigma": 0.2}
    )
    return partial(mcident.diagnose, rig, mcident.simulate(truth, noise=True))


def manual_jobs():
    """Yield the label and the work of each job whose files come with the project."""
    peak = tutorial("taylor", "capillary.toml", "run1.csv")
    slow_sensor = tutorial("taylor", "capillary.toml", "run2.csv")
    reactor = tutorial("reactor", "reactor.toml", "tracer.csv")
    source = tutorial("locate", "three.toml", "counts.csv")
    yield "Fit the tutorial's Taylor peak", call("fit", *peak)
    yield "The same as a whole command", command("fit", *peak)
    yield "Diagnose the tutorial's slow sensor", call("diagnose", *slow_sensor)
    yield "Diagnose a slow sensor in 40,000 samples", long_diagnosis()
    yield "Fit the tutorial's reactor", call("fit", *reactor)
    yield "Locate the tutorial's source", call("fit", *source)
    vessels = tutorial("vessels", "two.toml", "counts.csv")
    yield "Find the tutorial's source among ten vessels", call("fit", *vessels)
    for count in (30, 1000):
        rig = bed(np.random.default_rng(0), count)
        times = np.arange(400.0)
        yield f"Simulate a random network of {count} tubes", partial(mcident.simulate, rig, times)
    for verb, name in [
        ("fit", "flow-dominant-uniform-gaussian"),
        ("fit", "mixed-point-particles"),
        ("track", "drifting-pump"),
        ("detect", "drifting-pump"),
    ]:
        yield f"`{verb}` of `datasets/{name}`", call(verb, *dataset(name))


def acceptance_jobs():
    """Yield the label and the work of each job from the acceptance suite."""
    for verb, names in ACCEPTANCE_JOBS.items():
        for name in names:
            yield f"`{verb}` of `{name}`", call(verb, *acceptance_case(name))
    for verb, names in ACCEPTANCE_COMMANDS.items():
        for name in names:
            yield f"The whole command `{verb}` of `{name}`", command(verb, *acceptance_case(name))


def forget_all():
    forget()
    forget_tables()
    forget_setups()


def print_times(jobs, solve):
    print_header("Job", "Seconds", f"Solves of {solve:.2f} s")
    for label, work in jobs:
        work()  # imports and compilation
        taken = seconds(work, REPEATS, forget_all)
        print_row(label, f"{taken:.2f}", f"{taken / solve:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--acceptance", action="store_true", help="also time the acceptance cases")
    acceptance = parser.parse_args().acceptance
    if acceptance and not SHARED.exists():
        parser.error(f"the acceptance cases are not in {SHARED}")

    compileall.compile_dir(Path(mcident.__file__).parent, quiet=1)  # as an installation does
    solve = solve_by_the_paper()
    print_times(manual_jobs(), solve)
    if acceptance:
        print_times(acceptance_jobs(), solve)


if __name__ == "__main__":
    main()
