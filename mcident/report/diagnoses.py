"""A diagnosis for people: its ranking, its residuals, and what to do."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mcident.diagnosis.causes import CAUSES
from mcident.diagnosis.result import Diagnosis, Explanation
from mcident.estimation.result import Curve
from mcident.experiment.display import shown_interval, shown_value
from mcident.experiment.parameters import KINDS
from mcident.report.figures import panels, shared_ylabel, text, thinned
from mcident.report.tables import estimate_tables
from mcident.report.text_table import TextTable

_SHOWN = 8  # explanations
_BARS = "▁▂▃▄▅▆▇█"
_STRETCHES = 32  # of a recording, each of which gets one bar


def _label(explanation: Explanation) -> str:
    forms = explanation.forms
    causes = (f"{code} ({forms[code]})" if code in forms else code for code in explanation.causes)
    return " + ".join(causes).replace("none", "as written")


def _counts(explanation: Explanation) -> bool:
    """Return whether the interval for D rests on this explanation."""
    return explanation.plausible or explanation.closest


def _status(explanation: Explanation) -> str:
    if explanation.plausible:
        return "plausible"
    return "closest" if explanation.closest else "ruled out"


def _shown(diagnosis: Diagnosis) -> list[Explanation]:
    """Return the best explanations, and always the experiment as written."""
    return [e for i, e in enumerate(diagnosis.explanations) if i < _SHOWN - 1 or not e.lines]


def _worst(explanation: Explanation) -> Curve:
    """Return the curve whose residuals are the largest share of its range."""
    return max(
        explanation.curves, key=lambda c: np.std(c.data - c.model) / (np.ptp(c.data) or np.inf)
    )


def _sparklines(explanations: Sequence[Explanation]) -> list[str]:
    """Return each explanation's residuals along the recording as bars, all on one scale."""
    misses = [curve.data - curve.model for curve in map(_worst, explanations)]
    means = [
        np.array([part.mean() for part in np.array_split(one, min(len(one), _STRETCHES))])
        for one in misses
    ]
    # The scale is at least twice the noise, so that noise alone looks flat.
    noise = min(one.std() for one in misses)
    top = max(max(np.abs(mean).max() for mean in means), 2 * noise, 1e-300)
    edges = np.linspace(-top, top, len(_BARS) + 1)[1:-1]
    return ["".join(_BARS[level] for level in np.digitize(mean, edges)) for mean in means]


def diagnosis_tables(diagnosis: Diagnosis) -> list[TextTable]:
    """Return the ranking, the species of any mixture, and the estimate of D."""
    shown = _shown(diagnosis)
    rows = [
        [
            _label(e),
            _status(e),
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
        *estimate_tables(diagnosis.parameters, "D under the explanations that are not ruled out"),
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
        if _counts(e)
        for one in e.species
    ]
    header = ["explanation", "species", "D", "95% interval", "fraction"]
    return (
        [TextTable("Species; D above and below is that of the sample's fastest", header, rows)]
        if rows
        else []
    )


def _ruled_out_without_a_fit(diagnosis: Diagnosis) -> list[str]:
    """Name the causes that a score test has ruled out, if the experiment as written misses."""
    if len(diagnosis.explanations) == 1 and diagnosis.explanations[0].plausible:
        return []
    fitted = {code for explanation in diagnosis.explanations for code in explanation.causes}
    return [
        code
        for code, verdict in diagnosis.causes.items()
        if verdict is False and CAUSES[code].check and code not in fitted
    ]


def diagnosis_words(diagnosis: Diagnosis) -> list[str]:
    """Return the paragraphs that say what was found and what to do next."""
    best = diagnosis.explanations[0]
    words = []
    if best.plausible or best.lines:
        meanings = "; ".join(CAUSES[code].meaning for code in best.causes)
        words.append(f"{'Best' if best.plausible else 'Closest'} explanation: {meanings}.")
    words += diagnosis.advice
    if unfitted := _ruled_out_without_a_fit(diagnosis):
        words.append(f"Too unlike the residuals to need a fit: {', '.join(sorted(unfitted))}.")
    if untried := [code for code, verdict in diagnosis.causes.items() if verdict is None]:
        words.append(
            "Not tried, as the experiment has them already or could not be fitted with them: "
            f"{', '.join(untried)}."
        )
    if best.lines:
        words.append(f"For '{_label(best)}', put into the experiment file:\n\n{best.lines}")
    return words


def diagnosis_plot(diagnosis: Diagnosis) -> Figure:
    """Draw the residuals under each explanation, one panel each and on one scale."""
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
            color="C2" if _counts(explanation) else "C7",
        )
        one.axhline(0, color="black", linewidth=0.6)
        one.set_title(
            f"{_label(explanation)}: {_status(explanation)}, residual {explanation.residual:.2%}",
            loc="left",
            fontsize="small",
        )
    axes[-1, 0].set_xlabel("time (s)")
    shared_ylabel(figure, axes, text("data - fit", curve.unit))
    return figure
