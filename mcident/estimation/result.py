"""This module holds the result of a fit, and writes and reads its file."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mcident._types import Array
from mcident._version import __version__
from mcident.channel.physics.regime import Regime
from mcident.displayed import Displayed
from mcident.errors import InputError, Notice
from mcident.estimation.result_words import listed_estimates, summary_of
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import bare, is_list
from mcident.experiment.table import suggest
from mcident.io.experiments.loading import from_document, to_document
from mcident.io.files import PathLike, read_json, to_json, undamaged, write_text
from mcident.io.tabular import Tabular

_KIND = "fit result"
_FORMAT = 1
_NO_FILE = ("data", "simulation")  # the sources of recordings that were made in Python
# The edge of a 95% region in a plane, in standard deviations: the square root of the 95% quantile
# of chi-square with two degrees of freedom.
REGION_RISE = 2.448
# Early results list the tests' p-values, but not which tests failed. They failed below this.
_EARLY_TEST_LEVEL = 0.002


@dataclass(frozen=True)
class Estimate:
    """An estimate holds what a fit found out about one parameter, in SI units.

    Whatever the data cannot tell is None.

    Attributes
    ----------
    value, stderr : float or None
        The value to quote, and its standard error.
    interval : (float or None, float or None)
        The 95% interval. An end is None if the data set no limit on that side.
    unit : str
        The SI unit. It is empty for a pure number, or for the instrument's own unit.
    identifiable : bool
        Whether the data confine the parameter on both sides, and no other value fits as well.
    verdict : str
        The same in words, with advice if the parameter is not identifiable.
    best : float
        Where the fit ended. Do not quote it unless the parameter is identifiable.
    alternatives : tuple of float
        The parameter's values in other solutions that fit as well.
    trades_with : tuple of str
        The parameters whose correlation with this one exceeds 0.98 in size.
    profile : tuple of (float, float)
        The profile likelihood: values of the parameter, each with the number of standard
        deviations by which the fit is worse there.
    shares : mapping of str to float
        The share of the variance that comes from each value that the experiment states with a ±,
        from the "repeatability" of several injections, and from the "data". It is empty if there
        is only the data.
    """

    value: float | None
    stderr: float | None
    interval: tuple[float | None, float | None]
    unit: str
    identifiable: bool
    verdict: str
    best: float
    alternatives: tuple[float, ...] = ()
    trades_with: tuple[str, ...] = ()
    profile: tuple[tuple[float, float], ...] = field(default=(), repr=False)
    shares: Mapping[str, float] = field(default_factory=dict, hash=False)

    def summary(self) -> str:
        """Return the value and its error as text, to as many digits as the error supports."""
        if self.value is None or not self.stderr:
            return "not identifiable"
        return shown_value(self.value, self.unit, self.stderr)


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve holds the fitted samples of one receiver, and the model's values at them.

    `spikes` holds the time and the reading of each sample that was left out.
    """

    recording: str
    receiver: str
    time: Array
    data: Array
    model: Array
    spikes: Array = field(default_factory=lambda: np.zeros((0, 2)))
    label: str = ""  # the signal's own name in its file
    unit: str = ""


@dataclass(frozen=True)
class Source:
    """A source describes one recording of a fit: its file, its numbers' SHA-256, and its regime.

    `residual` is the root mean square of data minus fit, divided by the range of the readings.
    With several receivers it is that of the worst.
    """

    name: str
    file: str
    sha256: str
    samples: int
    residual: float
    regime: Regime


@dataclass(frozen=True)
class Classical:
    """This holds the fit of a classical formula to the same data, for comparison.

    `residual` is defined as in `Source`.
    """

    values: Mapping[str, float]
    residual: float


@dataclass(frozen=True, eq=False)
class SourceMap:
    """A source map is the profile likelihood of a release's place in the cross-section.

    Attributes
    ----------
    r, phi : ndarray
        The places that were tried, in metres and radians. All others fit far worse.
    z : ndarray
        The position along the tube that fits best at each place, in metres.
    rise : ndarray
        The number of standard deviations by which the fit at each place is worse than the best.
    """

    r: Array = field(repr=False)
    phi: Array = field(repr=False)
    z: Array = field(repr=False)
    rise: Array = field(repr=False)

    @property
    def region(self) -> Array:
        """Return a mask of the places within the 95% region."""
        return np.asarray(self.rise < REGION_RISE)

    def holds(self, r: float, phi: float) -> bool:
        """Return whether the 95% region holds this place, given in metres and radians."""
        from scipy.interpolate import griddata

        known = np.column_stack([self.r * np.cos(self.phi), self.r * np.sin(self.phi)])
        place = r * np.array([[np.cos(phi), np.sin(phi)]])
        return bool(griddata(known, self.rise, place)[0] < REGION_RISE)


@dataclass(frozen=True)
class Place:
    """A place says where a release would be if it were in one tube of a network.

    `probability` is that of this tube. `z` and its 95% `interval` are in metres, and hold if the
    release is in this tube. The fit's other values are those for the tube that is `fitted`.
    """

    probability: float
    z: float
    interval: tuple[float, float]
    fitted: bool = False


@dataclass(frozen=True)
class Later:
    """These functions compute the slow parts of a result when they are first asked for."""

    lmfit: Callable[[], Any] = type(None)
    maps: Callable[[], dict[str, SourceMap]] = dict
    unseen: Callable[[], tuple[Notice, ...]] = tuple


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Displayed, Tabular):
    """`fit` returns this. `result["D"]` is an `Estimate`, and `print(result)` says what to quote.

    If v0 was fitted in laminar flow, `result["mean_velocity"]` is the mean speed.

    Attributes
    ----------
    parameters : mapping of str to Estimate
        The free parameters. One that belongs to a single recording has a name such as "v0@2".
    warnings : tuple of Notice
        The alarms and notes.
    experiment : Experiment
        The experiment as it was given; `fitted()` returns it with the estimates.
    recordings : tuple
        For each recording its `name`, `file`, `sha256`, `samples`, `residual` and `regime`.
    correlation : ndarray
        The correlation matrix of the estimates, in the order of `parameters`.
    solver_error : float
        The solver's estimate of its own error, as a share of the peak.
    derived : mapping of str to Estimate
        What follows from D, such as the hydrodynamic radius. With `release.times`, it also holds
        the D of each injection, as "D[1]", and their "repeatability".
    classical : mapping
        The `values` and the `residual` of each classical formula, if they were asked for.
    curves : tuple
        For each receiver in each recording the arrays `time`, `data` and `model`.
    version : str
        The version of mcident that made the fit.
    tests : mapping of str to float
        The p-value of each test of the residuals.
    failed_tests : tuple of str
        The names of the tests that failed.
    places : mapping of str to mapping
        For each release whose tube is free, the tubes that it may be in, the likeliest first. Each
        has its `probability`, and the `z` along it with its 95% `interval`, in metres.
    """

    parameters: Mapping[str, Estimate]
    warnings: tuple[Notice, ...]
    experiment: Experiment = field(repr=False)
    recordings: tuple[Source, ...]
    correlation: Array = field(repr=False)
    solver_error: float
    derived: Mapping[str, Estimate] = field(default_factory=dict)
    classical: Mapping[str, Classical] = field(default_factory=dict)
    curves: tuple[Curve, ...] = field(default=(), repr=False)
    version: str = __version__
    tests: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    failed_tests: tuple[str, ...] = field(default=(), kw_only=True)
    places: Mapping[str, Mapping[str, Place]] = field(default_factory=dict, kw_only=True)
    _later: Later = field(default=Later(), kw_only=True)

    @property
    def tubes(self) -> dict[str, dict[str, float]]:
        """Return the probability of each possible tube, for each release whose tube is free."""
        return {
            release: {tube: place.probability for tube, place in places.items()}
            for release, places in self.places.items()
        }

    @cached_property
    def lmfit(self) -> Any:
        """Return lmfit's `MinimizerResult`, or None if this result was loaded from a file.

        In it, a name such as `rx.gain` is written `rx_gain`.
        """
        return self._later.lmfit()

    @cached_property
    def maps(self) -> Mapping[str, SourceMap]:
        """Return a map for each release whose r and phi are free. The first use takes seconds."""
        return self._later.maps()

    @cached_property
    def unseen(self) -> tuple[Notice, ...]:
        """Return notes on faults that could hide in these data. No error bar allows for them."""
        return self._later.unseen()

    @cached_property
    def _mean_speeds(self) -> dict[str, Estimate]:
        """Return the mean speed for each fitted v0, or nothing in plug flow, where they agree."""
        ratio = self.experiment.channel.mean_ratio
        return {
            label.replace("v0", "mean_velocity", 1): _mean_speed(estimate, ratio)
            for label, estimate in self.parameters.items()
            if bare(label) == "v0" and ratio != 1
        }

    @cached_property
    def _flow_rates(self) -> dict[str, Estimate]:
        """Return the flow rate into a network for each fitted v0, unless the bore is free too."""
        experiment = self.experiment
        if not experiment.tubes or any(bare(n).endswith("radius") for n in self.parameters):
            return {}
        verdict = f"The flow through '{experiment.tubes[0].name}', from v0."
        return {
            label.replace("v0", "flow_rate", 1): replace(
                _mean_speed(estimate, experiment.channel.mean_area), unit="m^3/s", verdict=verdict
            )
            for label, estimate in self.parameters.items()
            if bare(label) == "v0"
        }

    @cached_property
    def _titles(self) -> dict[str, str]:
        files = {source.name: Path(source.file).name for source in self.recordings}
        distinct = len(set(files.values())) == len(files)
        return {
            name: file if distinct and name.isdigit() and file not in _NO_FILE else name
            for name, file in files.items()
        }

    def _records(self) -> list[dict[str, Any]]:
        return [
            {
                "parameter": name,
                "value": estimate.value,
                "stderr": estimate.stderr,
                "low": estimate.interval[0],
                "high": estimate.interval[1],
                "unit": estimate.unit,
                "verdict": estimate.verdict,
            }
            for name, estimate in {**self.parameters, **self.derived}.items()
        ]

    def __repr__(self) -> str:
        shown = [f"{name} = {e.summary()}" for name, e in list(self.parameters.items())[:6]]
        more = ["..."] if len(self.parameters) > len(shown) else []
        codes = dict.fromkeys(f"{warning.code} ({warning.level})" for warning in self.warnings)
        return f"<FitResult: {', '.join(shown + more)}; warnings: {', '.join(codes) or 'none'}>"

    def title_of(self, recording: str) -> str:
        """Return the name that the user gave a recording, or else the name of its file."""
        return self._titles[recording]

    def __getitem__(self, name: str) -> Estimate:
        known = {**self.parameters, **self.derived, **self._mean_speeds, **self._flow_rates}
        if name not in known:
            raise InputError(f"'{name}' was not estimated; {suggest(name, known)}")
        return known[name]

    def __str__(self) -> str:
        listed = listed_estimates(self)
        width = max(map(len, listed))
        rows = [f"{name:{width}}  {e.summary():26}  {e.verdict}" for name, e in listed.items()]
        return "\n".join([str(summary_of(self)), "", *rows, *map(str, self.warnings)])

    def fitted(self) -> Experiment:
        """Return the experiment with each parameter's `best` value, for the first recording."""
        first = self.recordings[0].name
        runs = self.experiment.recordings
        values: dict[str, Any] = dict(runs[0].set) if runs else {}
        for label, estimate in self.parameters.items():
            if label.partition("@")[2] in ("", first):
                name = bare(label)
                values[name] = (
                    (*values.get(name, ()), estimate.best) if is_list(name) else estimate.best
                )
        for release, places in self.places.items():
            values[f"{release}.tube"] = next(t for t, place in places.items() if place.fitted)
        return self.experiment.with_tables(recordings=()).with_values(values)

    def _document(self, curves: bool) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "kind": _KIND,
            "version": self.version,
            "parameters": {name: asdict(e) for name, e in self.parameters.items()},
            "warnings": [asdict(notice) for notice in self.warnings],
            "derived": {name: asdict(e) for name, e in self.derived.items()},
            "mean_speeds": {name: asdict(e) for name, e in self._mean_speeds.items()},
            "classical": {name: asdict(c) for name, c in self.classical.items()},
            "correlation": self.correlation,
            "solver_error": self.solver_error,
            "tests": self.tests,
            "failed_tests": self.failed_tests,
            "tubes": self.tubes,
            "places": {
                release: {tube: asdict(place) for tube, place in places.items()}
                for release, places in self.places.items()
            },
            "unseen": [asdict(notice) for notice in self.unseen],
            "recordings": [asdict(source) for source in self.recordings],
            "experiment": to_document(self.experiment),
            "curves": [vars(curve) for curve in self.curves if curves],
            "maps": {name: vars(one) for name, one in self.maps.items()} if curves else {},
        }

    def to_json(self) -> str:
        """Return everything but the curves and the maps as strict JSON, in SI units."""
        return to_json(self._document(curves=False))

    def save(self, path: PathLike) -> None:
        """Write the whole result to a JSON file, which `load_result` reads."""
        write_text(path, to_json(self._document(curves=True), None) + "\n")


def _mean_speed(v0: Estimate, ratio: float) -> Estimate:
    """Return the estimate of the mean speed, which is `ratio` times v0."""

    def scaled(speed: float | None) -> float | None:
        return None if speed is None else ratio * speed

    return replace(
        v0,
        value=scaled(v0.value),
        stderr=scaled(v0.stderr),
        interval=(scaled(v0.interval[0]), scaled(v0.interval[1])),
        verdict="Half of v0.",
        best=ratio * v0.best,
        alternatives=tuple(ratio * speed for speed in v0.alternatives),
        profile=(),
    )


def _estimate(stored: dict[str, Any]) -> Estimate:
    listed = {key: tuple(value) for key, value in stored.items() if isinstance(value, list)}
    listed["profile"] = tuple(map(tuple, stored["profile"]))
    return Estimate(**{**stored, **listed})


def _curve(stored: dict[str, Any]) -> Curve:
    arrays = {key: np.array(stored[key], dtype=float) for key in ("time", "data", "model")}
    spikes = np.array(stored.get("spikes", ()), dtype=float).reshape(-1, 2)
    return Curve(**{**stored, **arrays, "spikes": spikes})


def _places(stored: dict[str, Any]) -> dict[str, Place]:
    return {
        tube: Place(**{**place, "interval": tuple(place["interval"])})
        for tube, place in stored.items()
    }


def _source_map(stored: dict[str, Any]) -> SourceMap:
    return SourceMap(**{key: np.array(column, dtype=float) for key, column in stored.items()})


def load_result(path: PathLike) -> FitResult:
    """Read a fit's result from the JSON file that `FitResult.save` or `mcident fit` wrote.

    Parameters
    ----------
    path : str or path
        The file. The output of `--json` holds no curves, so only that of `--out` can be plotted.

    Returns
    -------
    FitResult
        The result as it was saved, but without its `lmfit`.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, is not a fit's result, or has a later format.

    Examples
    --------
    >>> mcident.fit(experiment, data).save("fit.json")
    >>> mcident.load_result("fit.json")["D"].identifiable
    True
    """
    stored = read_json(path, _KIND, _FORMAT)
    with undamaged(path, _KIND):
        maps = {name: _source_map(one) for name, one in stored.get("maps", {}).items()}
        unseen = [Notice(**notice) for notice in stored.get("unseen", ())]
        tests = stored.get("tests", {})
        failed = [name for name, p in tests.items() if p is None or p < _EARLY_TEST_LEVEL]
        return FitResult(
            parameters={name: _estimate(e) for name, e in stored["parameters"].items()},
            warnings=tuple(Notice(**notice) for notice in stored["warnings"]),
            experiment=from_document(stored["experiment"]),
            recordings=tuple(
                Source(**{**s, "regime": Regime(**s["regime"])}) for s in stored["recordings"]
            ),
            correlation=np.array(stored["correlation"], dtype=float),
            solver_error=stored["solver_error"],
            derived={name: _estimate(e) for name, e in stored["derived"].items()},
            classical={name: Classical(**c) for name, c in stored["classical"].items()},
            curves=tuple(_curve(c) for c in stored["curves"]),
            version=stored["version"],
            tests=tests,
            failed_tests=tuple(stored.get("failed_tests", failed)),
            places={name: _places(own) for name, own in stored.get("places", {}).items()},
            _later=Later(maps=partial(dict, maps), unseen=partial(tuple, unseen)),
        )
