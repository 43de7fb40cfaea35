"""How well an experiment can measure its parameters, before it is built."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mcident._types import Array, Progress
from mcident.channel.model import Model
from mcident.channel.physics.regime import coil_notices
from mcident.errors import ComputationError, InputError, Notice
from mcident.estimation.fitting import fit
from mcident.estimation.problem import Problem
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.parameters import Role, bare, kind_for, with_role
from mcident.experiment.table import choice, whole_number
from mcident.simulation import sample_times, simulate
from mcident.studies.parallel import Workers
from mcident.studies.settings import adjusted, combinations, in_units
from mcident.studies.table import ResultTable


@dataclass(frozen=True, eq=False)
class Design(ResultTable):
    """Each row holds the varied settings, each parameter's `_stderr`, and their `score`.

    `best` holds the settings with the lowest score, `experiment` has them applied, and `stderr` is
    the prediction there: None for what cannot be known. `observed` is the root mean square error
    of simulated fits there, if any were asked for.
    """

    best: Mapping[str, float]
    experiment: Experiment = field(repr=False)
    stderr: Mapping[str, float | None]
    observed: Mapping[str, float | None]
    warnings: tuple[Notice, ...]


def predicted_errors(experiment: Experiment) -> dict[str, tuple[float | None, float]]:
    """For each free parameter its standard error, and that on the scale on which they compare.

    This is the Cramér-Rao bound; under particle noise, the error of the weighted fit, which lies
    some 10% above it.
    """
    experiment.require_values()
    if not (experiment.noise.law.counts or experiment.noise.sigma):
        raise InputError("a design needs the size of the noise; set noise.sigma")
    times = sample_times(experiment)
    model = Model(experiment.solver.tolerance, experiment.fit.free)
    readings = model.solve(experiment, times).readings
    least = 0.0 if experiment.noise.law.independent_counts else -np.inf
    problem = Problem.of_readings(experiment, times, np.maximum(readings, least))
    variables = problem.variables
    x = problem.point()
    deviations = problem.predicted_deviations()
    return {
        v.name: (
            float(sd * v.transform.slope(at)) if 4 * sd < v.useful else None,
            float(sd * math.log(10) / v.useful),
        )
        for v, at, sd in zip(variables, x, deviations, strict=True)
        if v.reported
    }


def _assess(
    experiment: Experiment, settings: dict[str, float], targets: Sequence[str]
) -> dict[str, float | None]:
    errors = predicted_errors(adjusted(experiment, settings))
    scores = [scaled for name, (_, scaled) in errors.items() if bare(name) in targets]
    stderr = {f"{name}_stderr": error for name, (error, _) in errors.items()}
    return {**settings, **stderr, "score": float(np.sqrt(np.mean(np.square(scores))))}


def _trial(experiment: Experiment, seed: int) -> dict[str, float]:
    """The errors of one fit, which is not told the truth."""
    roles = (Role.DIFFUSION, Role.SPEED, Role.RADIAL, Role.POSITION)
    hidden = dict.fromkeys(with_role(experiment.fit.free, *roles))
    # The rig differs from what is stated of it, by as much as it says.
    rng = np.random.default_rng(seed)
    stated = experiment.with_values(hidden)
    names = experiment.uncertainty.keys() - {*FLUID_UNITS, *experiment.fit.free}
    drawn = {n: rng.normal(experiment[n], experiment.uncertainty[n]) for n in sorted(names)}
    truth = experiment.with_values({n: np.clip(v, *kind_for(n).defined) for n, v in drawn.items()})
    try:
        result = fit(stated, simulate(truth, noise=True, seed=seed))
    except ComputationError:
        return {}
    known = {
        n: e.value - experiment[n]
        for n, e in result.parameters.items()
        if e.value is not None and "[" not in n
    }
    return {
        n: math.remainder(miss, 2 * math.pi) if kind_for(n).role is Role.ANGLE else miss
        for n, miss in known.items()
    }


def _axis(low: float, high: float, count: int) -> Array:
    return np.geomspace(low, high, count) if low > 0 else np.linspace(low, high, count)


def design(
    experiment: Experiment,
    vary: Mapping[str, Sequence[float | str]] | None = None,
    *,
    targets: Sequence[str] | None = None,
    points: int = 13,
    check: int = 0,
    seed: int = 0,
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> Design:
    """Predict the errors of `experiment.fit.free`, taking the experiment's values as the truth.

    `vary` maps settings to (low, high). They are mapped on `points` values each, and then on a
    finer grid round the best. The score is the root mean square relative error of the `targets`, by
    default all but gains and baselines. `check` simulated recordings are fitted at the optimum.
    """
    whole_number("points", points, 3, 1000)
    whole_number("check", check, 0, 100_000)
    whole_number("seed", seed, 0)
    free = experiment.fit.free
    targets = (
        targets or [n for n in free if kind_for(n).role not in (Role.GAIN, Role.BASELINE)] or free
    )
    for name in targets:
        choice("targets", name, free)
    ranges = {name: in_units(experiment, name, ends) for name, ends in (vary or {}).items()}
    for name, ends in ranges.items():
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise InputError(f"{name}: give a range as low and high")
    workers = workers or Workers()
    axes = {name: _axis(low, high, points) for name, (low, high) in ranges.items()}
    rows: list[dict[str, float | None]] = []
    for _ in range(2 if axes else 1):
        grid = [
            s
            for s in combinations({n: a.tolist() for n, a in axes.items()})
            if not any(s.items() <= r.items() for r in rows)
        ]
        pool = workers if axes else Workers(1)
        rows += pool.map(_assess, [(experiment, settings, targets) for settings in grid], progress)
        top = min(rows, key=lambda row: row["score"] or 0.0)
        best = {name: float(top[name] or 0.0) for name in axes}
        nearest = {name: int(np.abs(axis - best[name]).argmin()) for name, axis in axes.items()}
        axes = {
            n: _axis(a[max(nearest[n] - 1, 0)], a[min(nearest[n] + 1, len(a) - 1)], 8)
            for n, a in axes.items()
        }
    chosen = adjusted(experiment, best)
    stderr = {
        key.removesuffix("_stderr"): value for key, value in top.items() if key.endswith("_stderr")
    }
    warnings = [
        Notice(
            "at-bound", f"the best {name} is at the end of its range; a wider range may do better"
        )
        for name, ends in ranges.items()
        if any(math.isclose(best[name], end) for end in ends)
    ]
    warnings += coil_notices(chosen)
    fits = (
        workers.map(_trial, [(chosen, seed * 1_000_003 + i) for i in range(check)], progress)
        if check
        else []
    )
    observed: dict[str, float | None] = {}
    for name in stderr if check else ():
        misses = [found[name] for found in fits if name in found]
        observed[name] = float(np.sqrt(np.mean(np.square(misses)))) if misses else None
        if stderr[name] and len(misses) < 0.9 * check and "[" not in name:
            message = (
                f"{name} was identified in only {len(misses)} of {check} simulated fits; "
                "the bound is local, and misses a second solution"
            )
            warnings.append(Notice("not-identifiable", message))
    return Design(
        sorted(rows, key=lambda row: [row[n] for n in best]),
        best,
        chosen,
        stderr,
        observed,
        tuple(warnings),
    )
