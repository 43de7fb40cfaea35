"""How fits, experiments, recordings and detections appear in a notebook."""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from mcident.detection.decoding import Detection
from mcident.detection.message import Message
from mcident.estimation.result import FitResult
from mcident.estimation.result_words import summary_of
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import unit_of
from mcident.experiment.recording import Recording
from mcident.report.recordings import recording_tables
from mcident.report.signal_plots import recording_plot
from mcident.report.tables import fit_tables
from mcident.report.templates import as_toml, embedded, filled
from mcident.report.text_table import TextTable

# A notebook stores its output, so a large object is shown only in part.
_MOST_ROWS = 30
_MOST_SYMBOLS = 512
_MOST_CHARACTERS = 20_000  # of an experiment file
_SURE = 0.99  # a symbol with a lower confidence is marked
# The value of these keys says something even when it is 0, so it is always shown.
_COORDINATES = ("r", "phi", "z")


def _shortened(table: TextTable) -> TextTable:
    if len(table.rows) <= _MOST_ROWS:
        return table
    caption = f"And {len(table.rows) - _MOST_ROWS} more rows. {table.caption}"
    return replace(table, rows=table.rows[:_MOST_ROWS], caption=caption)


def _cell(tables: list[TextTable], **content: object) -> str:
    return filled("notebook.html", tables=list(map(_shortened, tables)), **content)


@singledispatch
def as_html(thing: object) -> str:
    """Return the HTML that a notebook shows for a fit, experiment, recording or detection."""
    raise TypeError(f"a {type(thing).__name__} has no display")


@as_html.register
def _fit(result: FitResult) -> str:
    return _cell(fit_tables(result), summary=summary_of(result), warnings=result.warnings)


def _stated(experiment: Experiment, name: str) -> str | None:
    """Return a parameter as "key = value", or None if it is free or has no effect."""
    value = experiment.get(name)
    key = name.rpartition(".")[2]
    if value is None or name in experiment.fit.free or not (value or key in _COORDINATES):
        return None
    return f"{key} = {shown_value(value, unit_of(name), experiment.uncertainty.get(name))}"


def _rig_table(experiment: Experiment) -> TextTable:
    """Return a row for the tube, and for each release, receiver and other table that has values."""
    stated: dict[str, list[str]] = {}
    for name in experiment.parameter_names():
        if text := _stated(experiment, name):
            stated.setdefault(name.rpartition(".")[0], []).append(text)
    rows = []
    for owner, table in experiment.owners():
        kind = type(table).__name__.lower()
        if kind == "wall" and owner not in stated:
            continue
        form = next((vars(table)[k] for k in ("shape", "kind", "profile") if k in vars(table)), "")
        rows.append([kind, owner, form, ", ".join(stated.get(owner, []))])
    return TextTable("Experiment", ["table", "name", "form", "fixed values"], rows)


@as_html.register
def _experiment(experiment: Experiment) -> str:
    free = experiment.fit.free
    unknowns = f"Free parameters: {', '.join(free)}." if free else "No parameter is free."
    text = as_toml(experiment)
    if len(text) > _MOST_CHARACTERS:
        text = f"{text[:_MOST_CHARACTERS]}\n# and {len(text) - _MOST_CHARACTERS} more characters"
    return _cell([replace(_rig_table(experiment), caption=unknowns)], experiment=text)


@as_html.register
def _recording(recording: Recording) -> str:
    signals, *others = recording_tables(recording)
    signals = replace(
        signals, title=f"{recording.source}: {signals.title}", caption="; ".join(recording.notes)
    )
    picture = embedded(recording_plot(recording)) if recording.signals else None
    return _cell([signals, *others], picture=picture, warnings=recording.warnings)


def _marked_symbols(found: Message) -> list[tuple[str, bool]]:
    """Return the first symbols of a message, each with whether it is in doubt."""
    pairs = zip(found.message[:_MOST_SYMBOLS], found.confidence, strict=False)
    return [(symbol, confidence < _SURE) for symbol, confidence in pairs]


@as_html.register
def _detection(detection: Detection) -> str:
    rows = [
        [
            name,
            str(len(found.message)),
            shown_value(found.start, "s"),
            f"{found.error_rate:.2%}",
            str(np.sum(np.less(found.confidence, _SURE))),
        ]
        for name, found in detection.releases.items()
    ]
    table = TextTable(
        "Decoded messages",
        ["sender", "symbols", "start", "expected share of wrong symbols", "symbols in doubt"],
        rows,
        f"A symbol is in doubt, and is marked below, if its confidence is under {_SURE:.0%}.",
    )
    messages = [
        (name, _marked_symbols(found), max(len(found.message) - _MOST_SYMBOLS, 0))
        for name, found in detection.releases.items()
    ]
    return _cell([table], messages=messages, warnings=detection.warnings)
