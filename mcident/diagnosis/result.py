"""What a diagnosis found."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from mcident.errors import Notice
from mcident.estimation.result import Curve, Estimate, FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice
from mcident.io.experiments.loading import to_document
from mcident.io.files import PathLike, to_json, write_text


@dataclass(frozen=True)
class FoundSpecies:
    """Its `D` in m²/s, the 95% interval of that, and its share of the signal."""

    name: str
    D: float
    interval: tuple[float | None, float | None]
    fraction: float


@dataclass(frozen=True, eq=False)
class Explanation:
    """One fitted set of `causes`, with the `experiment` that holds them and its `curves`.

    `worse_by` is in chi-square, with a charge for each parameter. `D` is where the fit rests, and
    `interval` is known only if it is `plausible`. `lines` are those to add to the experiment file.
    In a mixture `D` is that of the fastest of its `species`.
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

    def _summary(self) -> dict[str, Any]:
        small = {
            key: value for key, value in vars(self).items() if key not in ("experiment", "curves")
        }
        return {**small, "species": [asdict(one) for one in self.species]}


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`explanations` are ranked, and `diagnosis["D"]` spans all that are plausible.

    `causes` says of each cause whether it is plausible; None if it could not be tried. `fit` is
    that of the experiment as written.
    """

    causes: Mapping[str, bool | None]
    explanations: tuple[Explanation, ...]
    parameters: Mapping[str, Estimate]
    advice: tuple[str, ...]
    warnings: tuple[Notice, ...]
    fit: FitResult = field(repr=False)

    def __getitem__(self, name: str) -> Estimate:
        choice("name", name, self.parameters)
        return self.parameters[name]

    def to_json(self) -> str:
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
        """The experiment file with the best explanation in it.

        If `like` names the file of the experiment as written, its comments and units are kept. Else
        all is in SI units.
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
