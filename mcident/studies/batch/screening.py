"""Which runs of a batch enter their sample's means, and why the others do not."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcident.errors import ALARM, Notice
from mcident.experiment.display import shown_value
from mcident.studies.batch.columns import column_unit, estimated_in, is_diffusion
from mcident.studies.batch.outcome import Outcome, random_error
from mcident.studies.batch.outliers import REPEATABILITY, Replicates, outliers_in
from mcident.studies.batch.sheet.entries import Entry

OTHER_CONDITIONS = "other-conditions"
# Runs count as replicates while their settings are within this share of each other. A kelvin
# changes D in water by about as much.
_SAME_SETTING = 2.5 * REPEATABILITY
_SAME_KELVIN = 1.0
_LEAVE_THE_TIMING = ("temperature", "gain", "offset", "drift", "amount", "sigma")
_CONCENTRATION = re.compile(r"(?i:conc)|[(\[] ?([pnuµμm]?M|(?i:[nuµμm]?(g|mol)/[uµμmd]?l)|.*%)")


@dataclass(eq=False)
class Run:
    """One run on its way into the tables. `findings` come from comparing it with the others.

    `kept_alarms` are the codes that the user has allowed into the means.
    """

    name: str
    sample: str
    entry: Entry
    outcome: Outcome
    kept_alarms: Collection[str] = ()
    findings: list[Notice] = field(default_factory=list)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return (*self.outcome.warnings, *self.findings)

    def codes(self, level: str) -> list[str]:
        return list(dict.fromkeys(w.code for w in self.warnings if w.level == level))

    @property
    def reasons(self) -> list[str]:
        """Why the run stays out of the means. The list is empty if it enters them."""
        if self.outcome.row["status"] != "ok":
            return ["failed"]
        reasons = [self.entry.excluded] if self.entry.excluded else []
        reasons += [code for code in self.codes(ALARM) if code not in self.kept_alarms]
        return reasons + [w.code for w in self.findings if w.code == OTHER_CONDITIONS]


def _by_sample(runs: Iterable[Run]) -> list[list[Run]]:
    samples: dict[str, list[Run]] = {}
    for run in runs:
        if run.sample:
            samples.setdefault(run.sample, []).append(run)
    return list(samples.values())


def _split(groups: Iterable[list[Run]], alike: Callable[[Run, Run], bool]) -> list[list[Run]]:
    """Divide each group into parts whose runs are all like the part's first."""
    found = []
    for group in groups:
        parts: list[list[Run]] = []
        for run in group:
            if part := next((part for part in parts if alike(part[0], run)), None):
                part.append(run)
            else:
                parts.append([run])
        found += parts
    return found


def _close(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_SAME_SETTING)
    return bool(one == other)


def _same_fluid(one: Run, other: Run) -> bool:
    first = one.entry.experiment.channel
    second = other.entry.experiment.channel
    # A run whose temperature is stated nowhere may have been at any.
    warmer = (
        first.temperature - second.temperature if first.temperature and second.temperature else 0
    )
    viscous = first.viscosity and second.viscosity and not _close(first.viscosity, second.viscosity)
    return abs(warmer) <= _SAME_KELVIN and not viscous


def _same_concentration(one: Run, other: Run) -> bool:
    cells = one.entry.cells
    return all(_close(cells[h], other.entry.cells[h]) for h in cells if _CONCENTRATION.search(h))


def _same_timing(one: Run, other: Run) -> bool:
    """Return whether the sheet sets nothing that would give two runs different arrival times."""
    names = one.entry.settings.keys() | other.entry.settings.keys()
    return all(
        _close(one.entry.settings.get(name), other.entry.settings.get(name))
        for name in names
        if name.rpartition(".")[2] not in _LEAVE_THE_TIMING
    )


def _flag_duplicates(runs: Sequence[Run]) -> None:
    """Flag runs with the same readings as an earlier one, whatever the format of their files."""
    firsts: dict[bytes, Run] = {}
    for run in runs:
        if run.entry.excluded or not run.outcome.sketch:
            continue
        readings = np.array(run.outcome.sketch, dtype=float)[:, :2]
        first = firsts.setdefault(readings.tobytes(), run)
        if first is run:
            continue
        run.findings.append(Notice("duplicate", f"it has the same readings as {first.name}"))
        if first.entry.sample != run.entry.sample:  # either may have the wrong name
            message = f"it has the same readings as {run.name}, which is listed as another sample"
            first.findings.append(Notice("duplicate", message))


def _flag_outliers(groups: Iterable[list[Run]], name: str) -> None:
    """Flag the runs that disagree with their group in this column."""
    groups = [[run for run in group if (run.outcome.row.get(name) or 0) > 0] for group in groups]
    groups = [group for group in groups if len(group) > 1]
    sets = [
        Replicates(
            np.array([run.outcome.row[name] for run in group]),
            np.array([random_error(run.outcome.row, name) for run in group]),
        )
        for group in groups
    ]
    for group, (values, _), outliers in zip(groups, sets, outliers_in(sets), strict=True):
        for i in outliers:
            usual = float(np.median(np.delete(values, i)))
            message = (
                f"its {name} is {values[i] / usual:.3g} times that of its replicates "
                f"({shown_value(usual, column_unit(name))}); check the vial, the flow and the sheet"
            )
            if len(group) == 2:
                message += ". Of two runs either may be wrong, so measure a third"
            group[i].findings.append(Notice("outlier", message))


def _flag_other_fluids(sample: list[Run]) -> None:
    """Keep a sample's mean to the temperature and viscosity that most of its runs had."""
    usual = max(_split([sample], _same_fluid), key=len)
    message = (
        f"its temperature or viscosity differs from that of {usual[0].name}, so it is not in the "
        "same mean; give each condition a sample name of its own"
    )
    for run in sample:
        if run not in usual:
            run.findings.append(Notice(OTHER_CONDITIONS, message))


def screen(runs: Sequence[Run]) -> None:
    """Compare the runs with each other, and add what is found to their `findings`."""
    _flag_duplicates(runs)
    samples = _by_sample(run for run in runs if not run.reasons)
    replicates = _split(_split(samples, _same_fluid), _same_concentration)
    repeats = _split(replicates, _same_timing)
    # In plug flow, D is an axial dispersion, which changes with the flow.
    is_plug = any(run.entry.experiment.channel.profile == "plug" for run in runs)
    for name in filter(is_diffusion, estimated_in([run.outcome.row for run in runs])):
        _flag_outliers(repeats if is_plug else replicates, name)
    for name in ("arrival_time", "mean"):  # of a fit, and of a tracer test
        _flag_outliers(repeats, name)
    for sample in _by_sample(run for run in runs if not run.reasons):
        _flag_other_fluids(sample)
