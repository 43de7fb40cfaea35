"""What a diagnosis found."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from mcident.errors import Notice
from mcident.estimation.result import Curve, Estimate, FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice
from mcident.io.experiments.loading import to_document
from mcident.io.files import PathLike, to_json, write_text
from mcident.threads import single_threaded


@dataclass(frozen=True)
class FoundSpecies:
    """One species of a mixture that a diagnosis has fitted.

    Attributes
    ----------
    name : str
        Its name in the explanation's experiment.
    D : float
        Its diffusion coefficient, in m²/s.
    interval : tuple of float or None
        The 95% interval of D. An end that is not known is None.
    fraction : float
        Its share of the signal.
    """

    name: str
    D: float
    interval: tuple[float | None, float | None]
    fraction: float


@dataclass(frozen=True, eq=False)
class Explanation:
    """One set of causes, and how well the experiment fits with them.

    Attributes
    ----------
    causes : tuple of str
        The codes of the causes. The experiment as written has the code "none".
    plausible : bool
        Whether it explains the data, about as well as the best explanation does.
    worse_by : float
        Its chi-square minus that of the best, with a charge of 2 for each parameter.
    residual : float
        The root mean square of its residuals, as a share of the readings' range.
    D : float or None
        The fitted D in m²/s, or that of the fastest species. None if D is not free.
    interval : tuple of float or None
        The 95% interval of D. It is computed only if the explanation is plausible or closest.
    lines : str
        The text to add to the experiment file.
    experiment : Experiment
        The experiment with these causes.
    curves : tuple of Curve
        The data and the fitted readings of each receiver and recording.
    species : tuple of FoundSpecies
        The species, if the explanation is a mixture.
    closest : bool
        Whether it misses, but counts for the interval because nothing convincing fits better.
    forms : mapping of str to str
        For a cause that has several forms, the one that was fitted, as in {"baseline": "step"}.
    """

    causes: tuple[str, ...]
    plausible: bool
    worse_by: float
    residual: float
    D: float | None
    interval: tuple[float | None, float | None]
    lines: str
    experiment: Experiment = field(repr=False)
    curves: tuple[Curve, ...] = field(repr=False)
    species: tuple[FoundSpecies, ...] = ()
    closest: bool = False
    forms: Mapping[str, str] = field(default_factory=dict)

    def _summary(self) -> dict[str, Any]:
        small = {
            key: value for key, value in vars(self).items() if key not in ("experiment", "curves")
        }
        return {**small, "species": [asdict(one) for one in self.species]}


class _FitOnDemand:
    """A field that takes a fit, or a function that makes it when it is first read.

    The profiles of a model that misses are slow, and only a report needs them.
    """

    def __get__(self, diagnosis: "Diagnosis | None", owner: type) -> FitResult:
        if diagnosis is None:
            raise AttributeError("fit")  # which tells `dataclass` that there is no default
        fit = vars(diagnosis)["fit"]
        if isinstance(fit, FitResult):
            return fit
        with single_threaded():
            made: FitResult = fit()
        vars(diagnosis)["fit"] = made
        return made

    def __set__(self, diagnosis: "Diagnosis", fit: FitResult | Callable[[], FitResult]) -> None:
        vars(diagnosis)["fit"] = fit


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `diagnose`. `diagnosis["D"]` is the estimate of D, in m²/s.

    Attributes
    ----------
    causes : mapping of str to bool or None
        For each cause's code, whether it is plausible. None means that it could not be tried.
    explanations : tuple of Explanation
        What was fitted, with the best first.
    parameters : mapping of str to Estimate
        D, if it is free. Its interval spans all plausible explanations, or else the closest ones.
    advice : tuple of str
        What to measure or check next.
    warnings : tuple of Notice
        Those of the best explanation's fit. If nothing is plausible, the first is `unexplained`.
    fit : FitResult
        The fit of the experiment as written.
    """

    causes: Mapping[str, bool | None]
    explanations: tuple[Explanation, ...]
    parameters: Mapping[str, Estimate]
    advice: tuple[str, ...]
    warnings: tuple[Notice, ...]
    fit: _FitOnDemand = _FitOnDemand()

    def __repr__(self) -> str:
        plausible = [code for code, verdict in self.causes.items() if verdict]
        return f"Diagnosis(plausible={plausible}, parameters={self.parameters})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "fit": self.fit}

    def __getitem__(self, name: str) -> Estimate:
        choice("name", name, self.parameters)
        return self.parameters[name]

    def to_json(self) -> str:
        """Return the diagnosis as JSON text, in SI units and without the curves."""
        causes = [
            {"code": code, "plausible": bool(verdict), "tried": verdict is not None}
            for code, verdict in self.causes.items()
        ]
        return to_json(
            {
                "format": 1,
                "causes": causes,
                "parameters": {name: asdict(e) for name, e in self.parameters.items()},
                "explanations": [explanation._summary() for explanation in self.explanations],
                "advice": self.advice,
                "warnings": [asdict(notice) for notice in self.warnings],
            }
        )

    def write_experiment(self, path: PathLike, like: PathLike | None = None) -> None:
        """Write an experiment file that holds the best explanation.

        Parameters
        ----------
        path : path
            The file to write.
        like : path, optional
            The original experiment file, whose comments and units are then kept. Without it,
            all values are in SI units.

        Raises
        ------
        InputError
            If `like` cannot be read, or `path` cannot be written.
        """
        import tomli_w

        from mcident.io.experiments.editing import edited_text

        best = self.explanations[0]
        found = (
            "explains the data" if best.plausible else "fits best, but does not explain the data"
        )
        heading = f"# Written by mcident diagnose. '{' + '.join(best.causes)}' {found}.\n"
        if like is None:
            write_text(path, heading + tomli_w.dumps(to_document(best.experiment)))
        else:
            write_text(path, heading + edited_text(like, best.experiment, path))
