"""A design predicts how well an experiment can measure its parameters, before it is built."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mcident._types import Array, Progress
from mcident.channel.model import Model
from mcident.channel.physics.coil_effects import coil_notices
from mcident.channel.physics.regime import womersley_notices
from mcident.errors import NOTE, ComputationError, InputError, Notice
from mcident.estimation.fitting import fit
from mcident.estimation.problem import Problem
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.parameters import Role, bare, is_list, kind_for, with_role
from mcident.experiment.table import choice, whole_number
from mcident.simulation import sample_times, simulate
from mcident.studies.parallel import Workers
from mcident.studies.settings import adjusted, combinations, in_units, setting_unit
from mcident.studies.table import ResultTable

Settings = dict[str, float]
Ranges = Mapping[str, Sequence[float | str]]
Row = dict[str, float | None]

# The range of each unknown setting is represented by this many cells.
_CELLS = 3
_FINER_POINTS = 8
# A 95% interval is about this many standard errors wide.
_INTERVAL_WIDTH = 4
# If a smaller share of the simulated fits identify a parameter, the local bound misleads.
_USUALLY_IDENTIFIED = 0.9
# This exceeds the most fits of a check, so that different seeds share no recording.
_SEED_STRIDE = 1_000_003


@dataclass(frozen=True, eq=False, repr=False)
class Design(ResultTable):
    """A design holds the predicted errors of an experiment, over a range of its settings.

    Each row of the table holds the varied settings, a column `<name>_stderr` for each free
    parameter, and the `score` that combines these errors. A lower score is better.

    Attributes
    ----------
    best : mapping of str to float
        The settings with the lowest score, in SI units.
    experiment : Experiment
        The experiment with those settings.
    stderr : mapping of str to float or None
        Each parameter's predicted standard error at those settings, in SI units. It is None for a
        parameter that the data could not tell.
    observed : mapping of str to float or None
        Each parameter's root mean square error in the simulated fits that `check` asked for.
    warnings : tuple of Notice
        What limits the prediction, such as a best setting at the end of its range.
    """

    best: Mapping[str, float]
    experiment: Experiment = field(repr=False)
    stderr: Mapping[str, float | None]
    observed: Mapping[str, float | None]
    warnings: tuple[Notice, ...]


def predicted_errors(experiment: Experiment) -> dict[str, tuple[float | None, float]]:
    """Return each free parameter's standard error in SI units, and its scaled error.

    The standard error is the Cramér-Rao bound, or None if the data could not tell the parameter.
    Under particle noise it is the error of the weighted fit, which lies some 10% above the bound.
    The scaled error has no unit, so that parameters can be compared. For D it is the relative
    error.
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
            float(sd * v.transform.slope(at)) if _INTERVAL_WIDTH * sd < v.useful else None,
            float(sd * math.log(10) / v.useful),
        )
        for v, at, sd in zip(variables, x, deviations, strict=True)
        if v.reported
    }


def _places(experiment: Experiment, over: Ranges) -> list[Settings]:
    """Return the midpoints of equal cells of these ranges. A radius gets rings of equal area."""
    middles = (np.arange(_CELLS) + 0.5) / _CELLS
    axes = {}
    for name, (low, high) in _in_si(experiment, over).items():
        power = 2 if with_role([name], Role.RADIAL) else 1
        axes[name] = ((low**power + middles * (high**power - low**power)) ** (1 / power)).tolist()
    return combinations(axes)


@dataclass(frozen=True)
class _Judge:
    """A judge scores settings by the `targets`' errors, as the mean or the `worst` of `places`."""

    experiment: Experiment
    targets: Sequence[str]
    places: Sequence[Settings]
    worst: bool

    def _overall(self, errors: Sequence[float | None]) -> float | None:
        """Return the mean or the largest of these errors, or None if any of them is unknown."""
        known = [error for error in errors if error is not None]
        if len(known) < len(errors):
            return None
        return max(known) if self.worst else float(np.mean(known))

    def __call__(self, settings: Settings) -> Row:
        rigs = (adjusted(self.experiment, settings | place) for place in self.places)
        each = [predicted_errors(rig) for rig in rigs]
        scores = []
        for errors in each:
            scaled = [error for name, (_, error) in errors.items() if bare(name) in self.targets]
            scores.append(float(np.sqrt(np.mean(np.square(scaled)))))
        stderr = {f"{n}_stderr": self._overall([errors[n][0] for errors in each]) for n in each[0]}
        return {**settings, **stderr, "score": self._overall(scores)}


def _trial(experiment: Experiment, seed: int) -> dict[str, float]:
    """Return each estimate less its stated value, from a blind fit of one simulated recording."""
    roles = (Role.DIFFUSION, Role.SPEED, Role.RADIAL, Role.POSITION)
    hidden = dict.fromkeys(with_role(experiment.fit.free, *roles))
    # The rig differs from what is stated of it, by as much as it says.
    rng = np.random.default_rng(seed)
    stated = experiment.with_values(hidden)
    names = experiment.uncertainty.keys() - {*FLUID_UNITS, *experiment.fit.free}
    drawn = {}
    for name in sorted(names):
        values = rng.normal(experiment.values_of(name), experiment.uncertainty[name])
        values = np.clip(values, *kind_for(name).defined)
        drawn[name] = tuple(values) if is_list(name) else values[0]
    truth = experiment.with_values(drawn)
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
        n: math.remainder(miss, 2 * math.pi) if kind_for(n).cyclic else miss
        for n, miss in known.items()
    }


def _in_si(experiment: Experiment, ranges: Ranges) -> dict[str, list[float]]:
    """Return the ends of these ranges in SI units, or raise an `InputError` for a wrong range."""
    converted = {name: in_units(experiment, name, ends) for name, ends in ranges.items()}
    for name, ends in converted.items():
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise InputError(f"{name}: give a range as low and high")
    return converted


def _axis(name: str, low: float, high: float, count: int) -> Array:
    """Return a geometric grid, or a linear one for an angle or a range that reaches 0."""
    evenly = low <= 0 or setting_unit(name) == "rad"
    return np.linspace(low, high, count) if evenly else np.geomspace(low, high, count)


def _score(row: Row) -> float:
    return row["score"] or 0.0


def _mapped(
    judge: _Judge, axes: Mapping[str, Array], workers: Workers, progress: Progress | None
) -> list[Row]:
    """Return the rows for the grid of these axes, and for a finer grid round its best point."""
    if not axes:
        return [judge({})]
    coarse = combinations({name: axis.tolist() for name, axis in axes.items()})
    rows = workers.map(judge, [(settings,) for settings in coarse], progress)
    best = min(rows, key=_score)
    finer = {}
    for name, axis in axes.items():
        at = axis.tolist().index(best[name])
        low, high = axis[max(at - 1, 0)], axis[min(at + 1, len(axis) - 1)]
        finer[name] = _axis(name, low, high, _FINER_POINTS).tolist()
    fine = [(settings,) for settings in combinations(finer) if settings not in coarse]
    return rows + workers.map(judge, fine, progress)


def _observed(
    fits: Sequence[Mapping[str, float]], stderr: Mapping[str, float | None], warnings: list[Notice]
) -> dict[str, float | None]:
    """Return each parameter's root mean square error in these fits.

    A warning is appended to `warnings` for each parameter that too few of the fits identified.
    """
    observed: dict[str, float | None] = {}
    for name in stderr:
        misses = [found[name] for found in fits if name in found]
        observed[name] = float(np.sqrt(np.mean(np.square(misses)))) if misses else None
        if stderr[name] and len(misses) < _USUALLY_IDENTIFIED * len(fits) and "[" not in name:
            message = (
                f"{name} was identified in only {len(misses)} of {len(fits)} simulated fits; "
                "the bound is local, and misses a second solution"
            )
            warnings.append(Notice("not-identifiable", message))
    return observed


def design(
    experiment: Experiment,
    vary: Ranges | None = None,
    *,
    targets: Sequence[str] | None = None,
    over: Ranges | None = None,
    worst: bool = False,
    points: int = 13,
    check: int = 0,
    seed: int = 0,
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> Design:
    """Predict the standard errors of a planned experiment, and find the settings that lower them.

    The experiment's values are taken as the truth. The prediction is the Cramér-Rao bound, or for
    the noise model "particles" the error of the weighted fit. Settings are scored by the root mean
    square of the targets' relative errors.

    Parameters
    ----------
    experiment : Experiment
        The rig, with a value for each free parameter, its sampling, and the size of its noise.
    vary : mapping of str to (low, high), optional
        The settings to choose, such as "rx.z" or "flow_rate". Each end of a range is a number in
        SI units or a string with a unit.
    targets : sequence of str, optional
        The free parameters whose errors count; by default all but gains and baselines.
    over : mapping of str to (low, high), optional
        The ranges of what is not known yet, such as "release.r". Errors and scores are then the
        mean over three values of each range.
    worst : bool
        Take the largest error over those ranges, in place of the mean.
    points : int
        The number of values to try for each setting, before a finer grid round the best.
    check : int
        The number of simulated recordings to fit at the best settings. Only such fits reveal a
        second solution.
    seed : int
        The seed of those recordings' noise.
    workers : Workers, optional
        Where the work runs; by default on all local cores.
    progress : callable, optional
        Is called with the number of tasks that are done, and the number in all.

    Returns
    -------
    Design
        The errors at each combination of settings, and the best of them.

    Raises
    ------
    InputError
        If a value, the sampling or the size of the noise is missing, a name or a range is wrong,
        or there are more than 10,000 combinations.
    ComputationError
        If the model cannot be solved at some setting.

    Examples
    --------
    >>> best = mcident.design(experiment, {"rx.z": (0.1, 0.5)}, points=3, targets=["v0"]).best
    >>> best["rx.z"]
    0.5
    """
    whole_number("points", points, 3, 1000)
    whole_number("check", check, 0, 100_000)
    whole_number("seed", seed, 0)
    free = experiment.fit.free
    physical = [name for name in free if kind_for(name).role not in (Role.GAIN, Role.BASELINE)]
    for name in (targets := targets or physical or free):
        choice("targets", name, free)
    ranges = _in_si(experiment, vary or {})
    if both := ranges.keys() & (over or {}).keys():
        raise InputError(f"{min(both)}: is both chosen and unknown; keep it in vary or in over")
    places = _places(experiment, over or {})
    workers = workers or Workers()
    axes = {name: _axis(name, low, high, points) for name, (low, high) in ranges.items()}
    rows = _mapped(_Judge(experiment, targets, places, worst), axes, workers, progress)
    top = min(rows, key=_score)
    best = {name: float(top[name] or 0.0) for name in axes}
    chosen = adjusted(experiment, best)
    stderr = {k.removesuffix("_stderr"): v for k, v in top.items() if k.endswith("_stderr")}
    warnings = [
        Notice("at-bound", f"the best {name} is at the end of its range; try a wider one", NOTE)
        for name, ends in ranges.items()
        if any(math.isclose(best[name], end) for end in ends)
    ]
    warnings += [
        Notice("which-tube", f"these errors hold if the tube of {name} is known", NOTE)
        for name in experiment.fit.free_tubes
    ]
    warnings += coil_notices(chosen) + womersley_notices(chosen)
    observed = {}
    if check:
        rigs = itertools.cycle([adjusted(chosen, place) for place in places])
        trials = [(next(rigs), seed * _SEED_STRIDE + i) for i in range(check)]
        observed = _observed(workers.map(_trial, trials, progress), stderr, warnings)
    rows.sort(key=lambda row: [row[name] for name in best])
    return Design(rows, best, chosen, stderr, observed, tuple(warnings))
