"""A diagnosis for people: its ranking, its residuals, and what to do."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mcident.diagnosis.causes import CAUSES
from mcident.diagnosis.result import Diagnosis, Explanation
from mcident.estimation.result import Curve
from mcident.experiment.display import shown_interval, shown_value
from mcident.experiment.parameters import KINDS
from mcident.report.figures import panels, text, thinned
from mcident.report.tables import estimate_tables
from mcident.report.text_table import TextTable

_SHOWN = 8
_BARS = "▁▂▃▄▅▆▇█"


def _label(explanation: Explanation) -> str:
    return " + ".join(explanation.causes).replace("none", "as written")


def _shown(diagnosis: Diagnosis) -> list[Explanation]:
    """The best, and always the experiment as written."""
    return [e for i, e in enumerate(diagnosis.explanations) if i < _SHOWN - 1 or not e.lines]


def _worst(explanation: Explanation) -> Curve:
    return max(
        explanation.curves, key=lambda c: np.std(c.data - c.model) / (np.ptp(c.data) or np.inf)
    )


def _sparklines(explanations: Sequence[Explanation]) -> list[str]:
    """The residuals along the recording, on one scale."""
    misses = [(curve := _worst(e)).data - curve.model for e in explanations]
    means = [np.array([part.mean() for part in np.array_split(m, min(len(m), 32))]) for m in misses]
    top = max(max(np.abs(mean).max() for mean in means), min(m.std() for m in misses) * 2, 1e-300)
    return [
        "".join(_BARS[int(3.5 + 3.49 * value / top + 0.45)] for value in mean) for mean in means
    ]


def diagnosis_tables(diagnosis: Diagnosis) -> list[TextTable]:
    shown = _shown(diagnosis)
    rows = [
        [
            _label(e),
            "plausible" if e.plausible else "ruled out",
            f"{e.worse_by:.0f}",
            f"{e.residual:.2%}",
            "-" if e.D is None else shown_value(e.D, KINDS["D"].unit),
            line,
        ]
        for e, line in zip(shown, _sparklines(shown), strict=True)
    ]
    header = [
        "explanation",
        "status",
        "worse by (χ²)",
        "residual",
        "D",
        "residuals along the recording",
    ]
    return [
        TextTable("What could explain the data", header, rows),
        *_species_tables(diagnosis),
        *estimate_tables(diagnosis.parameters, "D under all of them"),
    ]


def _species_tables(diagnosis: Diagnosis) -> list[TextTable]:
    unit = KINDS["D"].unit
    rows = [
        [
            _label(e),
            one.name,
            shown_value(one.D, unit),
            shown_interval(*one.interval, unit),
            f"{one.fraction:.0%}",
        ]
        for e in diagnosis.explanations
        if e.plausible
        for one in e.species
    ]
    header = ["explanation", "species", "D", "95% interval", "fraction"]
    return (
        [TextTable("Species; D above and below is the fastest one's", header, rows)] if rows else []
    )


def diagnosis_words(diagnosis: Diagnosis) -> list[str]:
    best = diagnosis.explanations[0]
    words = []
    if best.plausible:
        words.append(f"Best explanation: {'; '.join(CAUSES[c].meaning for c in best.causes)}.")
    words += diagnosis.advice
    if untried := [code for code, verdict in diagnosis.causes.items() if verdict is None]:
        words.append(
            f"Not tried, as the experiment has them or does not allow them: {', '.join(untried)}."
        )
    if best.lines:
        words.append(f"For '{_label(best)}', put into the experiment file:\n\n{best.lines}")
    return words


def diagnosis_plot(diagnosis: Diagnosis) -> Figure:
    shown = _shown(diagnosis)
    figure, axes = panels(
        len(shown), size=(9, 1.15 if len(shown) > 2 else 2.2), sharex=True, sharey=True
    )
    for one, explanation in zip(axes[:, 0], shown, strict=True):
        curve = _worst(explanation)
        k = thinned(misses := curve.data - curve.model)
        one.plot(
            curve.time[k],
            misses[k],
            ".",
            markersize=2,
            color="C2" if explanation.plausible else "C7",
        )
        one.axhline(0, color="black", linewidth=0.6)
        status = "plausible" if explanation.plausible else "ruled out"
        one.set_title(
            f"{_label(explanation)}: {status}, residual {explanation.residual:.2%}",
            loc="left",
            fontsize="small",
        )
    axes[-1, 0].set_xlabel("time (s)")
    figure.supylabel(text("data - fit", curve.unit), fontsize="medium")
    return figure
