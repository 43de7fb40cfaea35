"""mcident's speed as ratios within one run, and how its time and memory grow.

Takes some minutes.
"""

import time

import baselines
import numpy as np
from rigs import print_header, print_row
from timing import megabytes, seconds

import mcident
from mcident.channel.engines.tabulated.plan import forget
from mcident.channel.model import Model
from mcident.particles.walker import Walker
from mcident.threads import single_threaded

TUBE = {"radius": "100 um", "D": "2.5e-10 m^2/s", "v0": "50 um/s"}
PLACE = {"name": "rx", "shape": "point", "phi": "90 deg", "z": "200 um", "volume": "64 um^3"}
PAPER = {
    "channel": TUBE,
    "release": {"shape": "uniform", "z": "100 um", "z_width": "30 um", "amount": 1000},
    "receivers": [{**PLACE, "r": 0}],
    "sampling": {"interval": "0.1 s", "duration": "10 s"},
}
POINT = {"shape": "point", "r": "50 um", "phi": "90 deg", "z": "100 um", "phi_width": "45 deg"}
POINT |= {"r_width": "40 um", "z_width": "40 um"}
OPEN, CLOSED = mcident.load(PAPER), mcident.load({**PAPER, "channel": {**TUBE, "length": "1 mm"}})
TIMES = OPEN.sampling.times()


def at_new_D(rig, work, repeats, before=lambda: None):
    factors = np.random.default_rng(0).uniform(0.85, 1.15, repeats)
    rigs = iter([rig.replace({"D": rig["D"] * factor}) for factor in factors])
    return seconds(lambda: work(next(rigs)), repeats, before)


def compare(work, ours, theirs, target):
    print_row(
        work, f"{ours * 1e3:.3g} ms", f"{theirs * 1e3:.4g} ms", f"{theirs / ours:.3g}", target
    )


def responses(rig, label, targets):
    fixed = baselines.cheapest_truncation(rig, TIMES, [1e-3])
    paper, model = seconds(baselines.eigendecomposition(fixed, TIMES), 3), Model(1e-3, ["D"])
    model.solve(rig, TIMES)
    label += f" (paper's method at {list(fixed.solver.modes)})"
    compare(
        f"{label}: `simulate`, nothing cached",
        at_new_D(rig, mcident.simulate, 15, forget),
        paper,
        "",
    )
    compare(
        "the same: `simulate` at a new D", at_new_D(rig, mcident.simulate, 101), paper, targets[0]
    )
    inside = at_new_D(rig, lambda r: model.solve(r, TIMES), 301)
    compare("the same: at a new D inside a fit", inside, paper, targets[1])
    both = at_new_D(rig, lambda r: model.solve(r, TIMES, ["D", "v0", "release.z"]), 301)
    compare("the same: alone, against with its Jacobian", inside, both, "at most 2.5")
    return paper


def whole_fit(paper):
    free = ["D", "v0", "release.z"]
    truth = OPEN.replace(noise={"sigma": 0.01 * float(mcident.simulate(OPEN)["rx"].max())})
    data, blind = (
        mcident.simulate(truth, noise=True),
        OPEN.replace(dict.fromkeys(free), fit={"free": free}),
    )
    mcident.fit(blind, data)
    compare(
        "Whole fit, nothing cached, against one response by the paper's method",
        seconds(lambda: mcident.fit(blind, data), 9, forget),
        paper,
        4,
    )
    compare(
        "the same, as a later fit of a batch",
        seconds(lambda: mcident.fit(blind, data), 9),
        paper,
        4,
    )


def shortened_tube():
    """Harder than the paper's own baseline: its tube is cut to the length that is needed."""
    fixed = baselines.cheapest_truncation(OPEN, TIMES, [4e-4, 5e-4, 7e-4])
    label = f"`simulate` at a new D, against {list(fixed.solver.modes)} in a shortened tube"
    compare(
        label,
        at_new_D(OPEN, mcident.simulate, 101),
        seconds(baselines.eigendecomposition(fixed, TIMES)),
        "",
    )


def papers_sizes():
    times, rig = 0.02 * np.arange(900), CLOSED.replace(solver={"modes": (0, 30, 200)})
    ours = seconds(lambda: mcident.simulate(rig, times))
    compare(
        "q = [0, 30, 200], 900 samples",
        ours,
        seconds(baselines.eigendecomposition(rig, times), 1),
        300,
    )
    rig = mcident.load(
        {
            **PAPER,
            "channel": {**TUBE, "length": "1 mm"},
            "release": POINT,
            "receivers": [{**PLACE, "r": "50 um"}],
            "solver": {"modes": [20, 30, 200]},
        }
    )
    taken, memory = (
        seconds(lambda: mcident.simulate(rig, times), 1),
        megabytes(lambda: mcident.simulate(rig, times)),
    )
    print_row(
        "Point release, q = [20, 30, 200], 900 samples",
        f"{taken:.1f} s, {memory:.0f} MB",
        "",
        "",
        "seconds, 1 GB",
    )


def other_methods():
    start = time.perf_counter()
    miss = baselines.error(baselines.finite_volumes(OPEN, TIMES), mcident.simulate(OPEN)["rx"])
    fipy = time.perf_counter() - start
    compare(
        f"`simulate` at a new D, against FiPy (its error {miss:.1e})",
        at_new_D(OPEN, mcident.simulate, 101),
        fipy,
        1000,
    )
    numpy_step = seconds(lambda: baselines.numpy_walk(20_000, 500)) / 1e7
    for label, rig in (("open tube", OPEN), ("absorbing ends", CLOSED)):
        walker = Walker(rig.replace({"D": 5e-9}), TIMES)
        steps = sum(block.steps for block in walker.blocks(np.array([20_000]), (0,)))
        taken = seconds(lambda walker=walker: walker.signals(20_000, (0,)))
        compare(
            f"A million particle steps, {label}, against NumPy",
            1e6 * taken / steps,
            1e6 * numpy_step,
            5,
        )


def growth():
    def rig(samples=10_000, symbols=1, receivers=1):
        sections = [
            {"name": f"rx{i}", "shape": "section", "z": 2e-4 + 5e-6 * i, "length": "50 um"}
            for i in range(receivers)
        ]
        release = {
            **PAPER["release"],
            "symbols": ("1101" * symbols)[:symbols],
            "symbol_interval": "4 s",
        }
        duration = 10 + 4 * symbols
        sampling = {"interval": duration / samples, "duration": duration}
        tables = {"release": release, "receivers": sections, "sampling": sampling}
        return mcident.load(
            {**PAPER, **tables, "noise": {"sigma": 3}, "fit": {"free": ["D", "v0"]}}
        )

    print_header("Ten times the", "`simulate`: time", "memory", "`fit`: time", "memory")
    for label, pair in {
        "samples (100,000 to 1,000,000)": (rig(100_000), rig(1_000_000)),
        "symbols (200 to 2,000, with their samples)": (rig(4000, 200), rig(40_000, 2000)),
        "receivers (2 to 20)": (rig(receivers=2), rig(receivers=20)),
    }.items():
        figures = []
        for one in pair:
            data = mcident.simulate(one, noise=True)
            jobs = (
                lambda one=one: mcident.simulate(one),
                lambda one=one, data=data: mcident.fit(one, data),
            )
            figures.append([x for job in jobs for x in (megabytes(job), seconds(job, 1))])
        small, large = np.array(figures)[:, [1, 0, 3, 2]]
        print_row(
            label,
            *(
                f"x {b / a:.1f} ({b:.3g} {unit})"
                for a, b, unit in zip(small, large, ("s", "MB") * 2, strict=True)
            ),
        )


def main():
    print_header("Work", "mcident", "Baseline", "Ratio", "Target")
    with single_threaded():
        whole_fit(responses(OPEN, "Response, open tube", (300, 3000)))
        shortened_tube()
        responses(CLOSED, "Response, absorbing ends", (20, 20))
        papers_sizes()
        other_methods()
        growth()


if __name__ == "__main__":
    main()
