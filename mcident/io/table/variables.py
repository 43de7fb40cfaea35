"""Named arrays as tables: one table, or one for each run if the runs have their own times."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import in_unit
from mcident.experiment.settings import MAX_SAMPLES, DataOptions
from mcident.experiment.table import suggest
from mcident.io.cells.values import Column, Sheet, kind_of
from mcident.io.cells.words import folded, is_numbered_time, is_time_name

_INDEX = re.compile(r"[{(]\d+[)}]")
_FEW = 4  # values, up to which an array beside longer ones holds settings and no signal


class Variable(NamedTuple):
    """An array under its own `name`, and under its `path`, such as "runs{2}.time".

    `unreadable` says what it is instead, if it is no array.
    """

    name: str
    path: str
    values: Array
    unreadable: str = ""


class _Vector(NamedTuple):
    """A variable that is a vector, or the `place`-th column of one that is a matrix."""

    variable: Variable
    place: int
    values: Array

    def named(self, name: str) -> str:
        return f"{name} {self.place}" if name and self.place else name


def variables_of(value: Any, name: str = "", path: str = "") -> Iterator[Variable]:
    """Yield every array within nested dictionaries and record arrays."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from variables_of(item, str(key), f"{path}.{key}" if path else str(key))
    elif hasattr(value, "m_as"):  # a quantity of pint; durations keep their unit by their type
        timed = value.check("[time]")
        nanoseconds = np.round(value.m_as("ns")).astype("timedelta64[ns]") if timed else None
        yield from variables_of(nanoseconds if timed else value.magnitude, name, path)
    elif not name.startswith("__"):
        masked = isinstance(value, np.ma.MaskedArray)
        array = np.squeeze(value.astype(float).filled(np.nan) if masked else np.asarray(value))
        if array.ndim:
            yield Variable(name, path, array)


def _column(name: str, position: int, values: Array) -> Column | None:
    """Return a vector as a column of values, or None if it holds words."""
    if values.dtype.kind == "O" and len(values) and isinstance(values[0], timedelta):
        values = values.astype("timedelta64[us]")
    if values.dtype.kind == "m":
        return Column(name, position, in_unit(values, "s"), elapsed=True)
    if values.dtype.kind == "M":
        return Column(name, position, values.astype("datetime64[us]").tolist(), clock=True)
    if values.dtype.kind in "fiu":
        return Column(name, position, values)
    cells = [
        None if type(cell).__name__ in ("NAType", "NaTType") else cell for cell in values.tolist()
    ]
    kinds = [kind_of(cell) for cell in cells[:200]]
    if kinds.count("number") + kinds.count("clock") <= kinds.count("text"):
        return None
    return Column(name, position, cells, kinds.count("clock") > kinds.count("number"))


def _chosen(variables: Sequence[Variable], key: str | int, source: str) -> list[Variable]:
    """Return the variable of this name or position, or all that lie within it."""
    within = re.compile(re.escape(str(key)) + r"($|[.{(])")
    outermost = list(dict.fromkeys(re.split(r"[.{(]", v.path)[0] for v in variables))
    found = [v for v in variables if within.match(v.path)]
    found = found or [v for v in variables if v.name == key]
    if not found and str(key).isdecimal() and 0 < int(key) <= len(outermost):
        name = outermost[int(key) - 1]
        return [v for v in variables if re.split(r"[.{(]", v.path)[0] == name]
    if not found:
        names = list(dict.fromkeys([*outermost, *(v.path for v in variables)]))
        raise InputError(f"{source}: no variable '{key}'; {suggest(str(key), names)}")
    return found


def _why_unusable(variable: Variable) -> str:
    if variable.values.ndim > 2 or variable.values.dtype.kind == "c":
        return f"'{variable.path}' is not a real vector or matrix"
    return variable.unreadable and f"'{variable.path}' is {variable.unreadable}"


def _vectors(variables: Sequence[Variable], options: DataOptions) -> list[_Vector]:
    vectors = []
    for variable in variables:
        array = variable.values
        if array.ndim == 1:
            vectors.append(_Vector(variable, 0, array))
            continue
        across = options.layout == "rows" or (not options.layout and len(array) < array.shape[1])
        vectors += [_Vector(variable, i, v) for i, v in enumerate(array if across else array.T, 1)]
    return vectors


def _sheet(vectors: Sequence[tuple[str, Array]], options: DataOptions, source: str) -> Sheet:
    """Return the longest of these named vectors as a table."""
    length = max((len(vector) for _, vector in vectors), default=0)
    if length > MAX_SAMPLES:
        raise InputError(f"{source}: the limit is {MAX_SAMPLES:,} samples; split the data")
    low, high = options.rows or (1, length)
    columns = []
    texts = []
    notes = []
    for i, (name, vector) in enumerate(vectors, 1):
        column = _column(name or f"column {i}", i, vector[low - 1 : high])
        if column and length / 2 < len(vector) < length:
            raise InputError(
                f"{source}: '{column.name}' has {len(vector)} values, but others have "
                f"{length}; make them equal"
            )
        if len(vector) < length:
            notes.append(f"variable '{name}' left out")
        elif column:
            columns.append(column)
        else:
            texts.append(Column(name, i, vector[low - 1 : high].tolist()))
    if not columns or not len(columns[0].cells):
        raise InputError(f"{source}: no arrays of numbers found; store time and signal as vectors")
    rows = np.arange(len(columns[0].cells)) + low
    return Sheet(source, columns, rows, any(name for name, _ in vectors), notes=notes, texts=texts)


def _is_named_time(vector: _Vector, options: DataOptions) -> bool:
    name = _INDEX.sub("", vector.variable.name)
    if options.time is not None:
        names = (name, vector.variable.path, vector.named(name), str(vector.place))
        return folded(str(options.time)) in map(folded, names)
    return is_time_name(name) or is_numbered_time(name)


def _times_among(vectors: Sequence[_Vector], options: DataOptions) -> list[_Vector]:
    """Return those that are named as time, and the unnamed ones that look like it."""
    named = [vector for vector in vectors if _is_named_time(vector, options)]
    if options.time is not None or options.rate:
        return named
    served = {len(vector.values) for vector in named}

    def rises(vector: _Vector) -> bool:
        if (
            len(vector.values) in served
            or vector.place > 1
            or vector.values.dtype.kind not in "fiu"
        ):
            return False
        steps = np.diff(vector.values.astype(float))
        steps = steps[np.isfinite(steps)]
        if not len(steps) or steps.min() < 0 or np.median(steps) == 0:
            return False
        # A lone vector that rises unevenly may well be the response to a step.
        return vector.place == 1 or np.mean(np.abs(steps / np.median(steps) - 1) < 0.5) > 0.9

    return [*named, *filter(rises, vectors)]


def _kinship(signal: _Vector, time: _Vector, distance: int) -> tuple[Any, ...]:
    """Rank a time as the axis of a signal, which comes `distance` vectors after it."""
    paths = [signal.variable.path, time.variable.path]
    numbers = [re.findall(r"\d+", path) for path in paths]
    same_variable = paths[0] == paths[1]
    same_column = signal.place == time.place
    shared = len(re.split(r"[.{(]", os.path.commonprefix(paths)))
    return (
        same_variable,
        numbers[0] == numbers[1],
        shared,
        same_column,
        distance > 0,
        -abs(distance),
    )


def _runs(vectors: Sequence[_Vector], options: DataOptions, source: str) -> list[Sheet]:
    """Return a table for each time, with the signals of its length that are stored nearest."""
    longest = max(len(vector.values) for vector in vectors)
    numeric = [v for v in vectors if _column("", 0, v.values)]
    usable = [v for v in numeric if len(v.values) > _FEW or len(v.values) == longest]
    order = {id(vector): i for i, vector in enumerate(usable)}
    times = _times_among(usable, options)
    timed = set(map(id, times))
    runs: dict[int, list[_Vector]] = {}
    untimed = []
    for signal in (vector for vector in usable if id(vector) not in timed):
        fitting = [time for time in times if len(time.values) == len(signal.values)]
        if options.rate:
            runs[id(signal)] = [signal]
        elif fitting:
            ranks = [_kinship(signal, t, order[id(signal)] - order[id(t)]) for t in fitting]
            time = fitting[ranks.index(max(ranks))]
            runs.setdefault(id(time), [time]).append(signal)
        else:
            untimed.append(signal)
    if not runs:
        names = ", ".join(list(dict.fromkeys(f"'{v.variable.path}'" for v in vectors))[:12])
        raise InputError(
            f"{source}: found no time and signal of one length among {names}; name the time with "
            "--time, or state the sampling rate with --rate"
        )
    sheets = [
        _sheet([(v.named(v.variable.path), v.values) for v in run], options, source)
        for run in runs.values()
    ]
    if not options.rate:
        untimed += [time for time in times if id(time) not in runs]
    if untimed and not options.columns:
        names = ", ".join(list(dict.fromkeys(f"'{v.variable.path}'" for v in untimed))[:12])
        message = f"{source}: {names} left out, for lack of a time or a signal of the same length"
        sheets[0].warnings.append(Notice("left-out", message))
    return [replace(sheet, time_first=True) for sheet in sheets]


def _holds_runs(vectors: Sequence[_Vector], options: DataOptions) -> bool:
    """Return whether the arrays are several runs, and not the columns of one table."""
    longest = max((len(vector.values) for vector in vectors), default=0)
    long = [vector for vector in vectors if len(vector.values) > _FEW or longest <= _FEW]
    variables = {vector.variable.path: vector.variable for vector in long}.values()
    if len(variables) < 2:
        return False
    if any(re.search(r"\{\d+\}|\(\d+\)\.", variable.path) for variable in variables):
        return True
    repeated = max(Counter(variable.name for variable in variables).values()) > 1
    times = _times_among(long, options)
    lengths = Counter(len(vector.values) for vector in long)
    with_signals = {len(time.values) for time in times if lengths[len(time.values)] > 1}
    matrices = sum(time.place == 1 for time in times)
    return repeated or len(with_signals) > 1 or matrices > 1


def tables_of(variables: Sequence[Variable], options: DataOptions, source: str) -> list[Sheet]:
    """Return these arrays as one table, or as one for each run."""
    if options.sheet is not None:
        variables = _chosen(variables, options.sheet, source)
    reasons = [reason for reason in map(_why_unusable, variables) if reason]
    usable = [variable for variable in variables if not _why_unusable(variable)]
    vectors = _vectors(usable, options)
    if reasons and len(vectors) < (1 if options.rate else 2):
        raise InputError(f"{source}: {reasons[0]}; store time and signal as vectors of numbers")
    if _holds_runs(vectors, options):
        sheets = _runs(vectors, options, source)
    else:
        lone = len(usable) == 1
        named = [("" if lone and v.place else v.named(v.variable.name), v.values) for v in vectors]
        sheets = [_sheet(named, options, source)]
    if not options.columns:
        warnings = (Notice("left-out", f"{source}: {why}, and is left out") for why in reasons[:5])
        sheets[0].warnings += warnings
    return sheets
