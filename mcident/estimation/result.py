"""The result of a fit, and its file."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mcident._types import Array
from mcident._version import __version__
from mcident.channel.physics.regime import Regime
from mcident.errors import InputError, Notice
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import bare, is_heights
from mcident.experiment.table import suggest
from mcident.io.experiments.loading import from_document, to_document
from mcident.io.files import PathLike, read_json, to_json, undamaged, write_text
from mcident.io.tabular import Tabular

_KIND = "fit result"
_FORMAT = 1
REGION_RISE = 2.448  # the root of the chi-square that 95% stay below, with two degrees of freedom


@dataclass(frozen=True)
class Estimate:
    """One parameter, in SI units. What the data cannot tell is None.

    `interval` is the 95% interval, with None for an open end. `best` is where the fit came to
    rest, which means nothing unless the parameter is `identifiable`. `alternatives` are the values
    in other solutions that fit as well. `profile` holds pairs of a value and the standard
    deviations by which the fit is worse there. If the experiment has ± values, `shares` splits the
    variance between them and the "data".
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
        """The value with its error, to as many digits as that supports."""
        if self.value is None or not self.stderr:
            return "not identifiable"
        return shown_value(self.value, self.unit, self.stderr)


@dataclass(frozen=True, eq=False)
class Curve:
    """The samples of one receiver that were fitted, and the model at them.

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
    """One recording: its file, the hash of its numbers, and how it was fitted.

    `residual` is the root mean square over the range of the readings, for the worst receiver.
    """

    name: str
    file: str
    sha256: str
    samples: int
    residual: float
    regime: Regime


@dataclass(frozen=True)
class Classical:
    """A closed form fitted to the same data; `residual` is as in `Source`."""

    values: Mapping[str, float]
    residual: float


@dataclass(frozen=True, eq=False)
class SourceMap:
    """Where a release could be: places `r` and `phi`, each with the `z` that fits best there.

    `rise` holds the standard deviations by which the best fit at each place is worse than the best
    of all. Places that are not listed are far worse than those round them.
    """

    r: Array = field(repr=False)
    phi: Array = field(repr=False)
    z: Array = field(repr=False)
    rise: Array = field(repr=False)

    @property
    def region(self) -> Array:
        """A mask of the places within the 95% region."""
        return np.asarray(self.rise < REGION_RISE)

    def holds(self, r: float, phi: float) -> bool:
        """Whether the 95% region holds this place, given in metres and radians."""
        from scipy.interpolate import griddata

        known = np.column_stack([self.r * np.cos(self.phi), self.r * np.sin(self.phi)])
        place = r * np.array([[np.cos(phi), np.sin(phi)]])
        return bool(griddata(known, self.rise, place)[0] < REGION_RISE)


@dataclass(frozen=True)
class Later:
    """The parts of a result that are worked out when they are first asked for."""

    lmfit: Callable[[], Any] = type(None)
    maps: Callable[[], dict[str, SourceMap]] = dict
    unseen: Callable[[], tuple[Notice, ...]] = tuple


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Tabular):
    """`result["D"]` is an `Estimate`. `correlation` is in the order of `parameters`.

    `tests` holds the p-value of each test of the residuals.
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
    _later: Later = field(default=Later(), kw_only=True)

    @cached_property
    def lmfit(self) -> Any:
        """lmfit's own `MinimizerResult`, in which `rx.gain` is `rx_gain`; None once stored."""
        return self._later.lmfit()

    @cached_property
    def maps(self) -> Mapping[str, SourceMap]:
        """One for each release whose r and phi are free, by its name. They take a few seconds."""
        return self._later.maps()

    @cached_property
    def unseen(self) -> tuple[Notice, ...]:
        """What these data cannot show, and what it would do. No error bar allows for it."""
        return self._later.unseen()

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
        codes = list(dict.fromkeys(warning.code for warning in self.warnings))
        return f"<FitResult: {', '.join(shown + more)}; warnings: {', '.join(codes) or 'none'}>"

    def title_of(self, recording: str) -> str:
        """What people call the recording of this name: by its file, unless it was given a name."""
        files = {source.name: Path(source.file).name for source in self.recordings}
        distinct = len(set(files.values())) == len(files) and files[recording] not in (
            "data",
            "simulation",
        )
        return files[recording] if distinct and recording.isdigit() else recording

    def __getitem__(self, name: str) -> Estimate:
        known = {**self.parameters, **self.derived}
        if name not in known:
            raise InputError(f"'{name}' was not estimated; {suggest(name, known)}")
        return known[name]

    def __str__(self) -> str:
        known = {**self.parameters, **self.derived}
        width = max(map(len, known))
        lines = [f"{name:{width}}  {estimate.summary()}" for name, estimate in known.items()]
        return "\n".join(lines + [f"warning [{w.code}]: {w.message}" for w in self.warnings])

    def fitted(self) -> Experiment:
        """The experiment at the values where the fit came to rest, for its first recording."""
        first = self.recordings[0].name
        runs = self.experiment.recordings
        values: dict[str, Any] = dict(runs[0].set) if runs else {}
        for label, estimate in self.parameters.items():
            if label.partition("@")[2] in ("", first):
                name = bare(label)
                values[name] = (
                    (*values.get(name, ()), estimate.best) if is_heights(name) else estimate.best
                )
        return self.experiment.with_tables(recordings=()).with_values(values)

    def _document(self, curves: bool) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "kind": _KIND,
            "version": self.version,
            "parameters": {name: asdict(e) for name, e in self.parameters.items()},
            "warnings": [asdict(notice) for notice in self.warnings],
            "derived": {name: asdict(e) for name, e in self.derived.items()},
            "classical": {name: asdict(c) for name, c in self.classical.items()},
            "correlation": self.correlation,
            "solver_error": self.solver_error,
            "tests": self.tests,
            "unseen": [asdict(notice) for notice in self.unseen],
            "recordings": [asdict(source) for source in self.recordings],
            "experiment": to_document(self.experiment),
            "curves": [vars(curve) for curve in self.curves if curves],
            "maps": {name: vars(one) for name, one in self.maps.items()} if curves else {},
        }

    def to_json(self) -> str:
        """Strict JSON of everything but the curves and the maps."""
        return to_json(self._document(curves=False))

    def save(self, path: PathLike) -> None:
        """Write everything, for `load_result`."""
        write_text(path, to_json(self._document(curves=True), None) + "\n")


def _estimate(stored: dict[str, Any]) -> Estimate:
    listed = {key: tuple(value) for key, value in stored.items() if isinstance(value, list)}
    listed["profile"] = tuple(map(tuple, stored["profile"]))
    return Estimate(**{**stored, **listed})


def _curve(stored: dict[str, Any]) -> Curve:
    arrays = {key: np.array(stored[key], dtype=float) for key in ("time", "data", "model")}
    spikes = np.array(stored.get("spikes", ()), dtype=float).reshape(-1, 2)
    return Curve(**{**stored, **arrays, "spikes": spikes})


def _source_map(stored: dict[str, Any]) -> SourceMap:
    return SourceMap(**{key: np.array(column, dtype=float) for key, column in stored.items()})


def load_result(path: PathLike) -> FitResult:
    """Read what `FitResult.save` or `mcident fit --json` wrote.

    >>> mcident.fit(experiment, data).save("fit.json")
    >>> mcident.load_result("fit.json")["D"].identifiable
    True
    """
    stored = read_json(path, _KIND, _FORMAT)
    with undamaged(path, _KIND):
        maps = {name: _source_map(one) for name, one in stored.get("maps", {}).items()}
        unseen = [Notice(**notice) for notice in stored.get("unseen", ())]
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
            tests=stored.get("tests", {}),
            _later=Later(maps=partial(dict, maps), unseen=partial(tuple, unseen)),
        )
