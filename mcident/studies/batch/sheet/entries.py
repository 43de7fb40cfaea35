"""A sample sheet as a whole: an entry for each run, and warnings about the sheet."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

from mcident.errors import ALARM, NOTE, InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.studies.batch.sheet.cells import FILE_HEADINGS, SAMPLE_HEADINGS, name_in, read_cells
from mcident.studies.batch.sheet.editing import edited
from mcident.studies.batch.sheet.file_names import FileColumn
from mcident.studies.batch.sheet.headings import COPY_MARK, Vocabulary
from mcident.studies.batch.sheet.settings import Setting, holds_numbers, unit_of_cells

EXCLUDE_HEADINGS = ("exclude", "excluded")
_NO = re.compile(r"no?|f|false|falsch|nein|non|0+([.,]0*)?|none|na|null|ok|keep|include")
_YES = re.compile(r"y|yes|t|true|wahr|ja|oui|x|1([.,]0*)?|exclude|excluded")


@dataclass(frozen=True)
class Entry:
    """What is known of one run before it is fitted.

    `experiment` has the run's `settings` in it, which are in SI units under their keys' names.
    `cells` holds the row as it goes into the tables. `excluded` is the reason for keeping the run
    out of the means, or "" if there is none.
    """

    experiment: Experiment
    sample: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    cells: Mapping[str, Any] = field(default_factory=dict)
    excluded: str = ""


def _exclusion(cell: str) -> str:
    """Return the reason that a cell of the column `exclude` gives, or "" if it keeps the run."""
    if not name_in(cell) or _NO.fullmatch(cell.lower()):
        return ""
    return "excluded" if _YES.fullmatch(cell.lower()) else f"excluded: {cell}"


class SampleSheet:
    """A sheet that has been read and checked against an experiment.

    `settings` gives the key that each heading sets, and `copied` lists the headings that set
    nothing. `warnings` grows when the sheet is matched to the runs.
    """

    def __init__(self, sheet: Any, experiment: Experiment) -> None:
        is_file = isinstance(sheet, str | os.PathLike)
        self._source = str(sheet) if is_file else "the sample sheet"
        self._folder = Path(sheet).parent if is_file else Path()
        self._experiment = experiment
        self._cells = read_cells(sheet, self._source)
        self._edits: dict[tuple[tuple[str, str], ...], Experiment] = {}
        self.warnings: list[Notice] = []

        files = self._cells.column_named(FILE_HEADINGS)
        assert files is not None  # the header was found by it
        self._listed = files.texts
        self._files = FileColumn(files.texts, self._folder)
        faulty = files.texts.index("") if "" in files.texts else self._files.repeated()
        if faulty is not None:
            raise self._error(faulty, "its file is missing, or listed twice; correct it")

        self._samples = self._cells.column_named(SAMPLE_HEADINGS)
        self._exclude = self._cells.column_named(EXCLUDE_HEADINGS)
        self._columns = [c for c in self._cells.columns if c is not files and c.values]
        self._settings = list(self._usable_settings())
        self._refuse_clashes()
        self._entries = [self._entry(row) for row in range(len(files.texts))]
        self._warn_of_doubts()

    @property
    def settings(self) -> dict[str, str]:
        return {setting.column.heading: setting.key.name for setting in self._settings}

    @property
    def copied(self) -> list[str]:
        others = (c for c in self._columns if c not in (self._samples, self._exclude))
        return [column.heading for column in others if column.heading not in self.settings]

    def _error(self, row: int, message: object) -> InputError:
        return InputError(f"{self._source}: row {self._cells.rows[row]}: {message}")

    def _warn(self, message: str, level: str = ALARM) -> None:
        self.warnings.append(Notice("sample-sheet", f"{self._source}: {message}", level))

    def _named_settings(self) -> Iterator[Setting]:
        """Yield the columns whose headings name a key, and warn of those that only look so."""
        vocabulary = Vocabulary(self._experiment)
        for column in self._columns:
            if column in (self._samples, self._exclude):
                continue
            unit = unit_of_cells(column)
            if heading := vocabulary.meaning(column.heading, unit):
                yield Setting(column, heading, self._folder)
            elif alike := vocabulary.resembled(column.heading, unit, holds_numbers(column)):
                meant = " or ".join(f"'{name}'" for name in alike[:3])
                self._warn(
                    f"the column '{column.heading}' sets nothing; did you mean {meant}? If not, "
                    f"call it '{COPY_MARK} {column.heading}'"
                )

    def _usable_settings(self) -> Iterator[Setting]:
        """Yield the columns that are settings.

        An everyday heading such as "flow" may be a mere remark. If the experiment can take none
        of its cells, it is copied with a warning. A key's own name is always a setting.
        """
        named = list(self._named_settings())
        for setting in named:
            reason = None if setting.heading.exact else self._why_unusable(setting, named)
            if reason is None:
                yield setting
                continue
            harmless = setting.is_hint_in(self._experiment)
            message = f"the column '{setting.column.heading}' sets nothing ({reason})"
            self._warn(message, NOTE if harmless else ALARM)

    def _why_unusable(self, setting: Setting, named: Sequence[Setting]) -> str | None:
        """Return the first error of a column in which no cell works, alone or with its row."""
        errors = []
        for row in range(len(self._listed)):
            if setting.is_empty(row):
                continue
            for settings in ([setting], named):
                try:
                    self._edited(settings, row)
                    return None
                except InputError as error:
                    errors.append(" ".join(str(error).split()))
        return errors[0] if errors else None

    def _refuse_clashes(self) -> None:
        """Refuse two columns for one key, and two ways of stating one thing in the same row."""
        for one, other in combinations(self._settings, 2):
            if not one.key.clashes_with(other.key):
                continue
            rows = range(len(self._listed))
            if one.key == other.key or any(
                not (one.is_empty(i) or other.is_empty(i)) for i in rows
            ):
                second = other.column.heading
                raise InputError(
                    f"{self._source}: the columns '{one.column.heading}' and '{second}' set the "
                    f"same thing; remove one, or call it '{COPY_MARK} {second}' to have it copied"
                )

    def _edited(self, settings: Sequence[Setting], row: int) -> Experiment:
        """Return the experiment of a row. Rows with the same settings share one."""
        filled = [setting for setting in settings if not setting.is_empty(row)]
        texts = tuple((setting.column.heading, setting.column.texts[row]) for setting in filled)
        if texts not in self._edits:
            values = {setting.key: setting.value(row) for setting in filled}
            self._edits[texts] = edited(self._experiment, values)
        return self._edits[texts]

    def _entry(self, row: int) -> Entry:
        try:
            experiment = self._edited(self._settings, row)
        except InputError as error:
            raise self._error(row, error) from None
        return Entry(
            experiment,
            sample=name_in(self._samples.texts[row]) if self._samples else "",
            settings={s.key.name: s.value(row) for s in self._settings if not s.is_empty(row)},
            cells={column.heading: column.values[row] for column in self._columns},
            excluded=_exclusion(self._exclude.texts[row]) if self._exclude else "",
        )

    def _warn_of_doubts(self) -> None:
        for position in self._cells.unnamed:
            self._warn(f"column {position} has no heading, so it is left out; give it one", NOTE)
        for setting in self._settings:
            sets = f"the column '{setting.column.heading}' sets {setting.key.name}"
            if far := setting.far_off(self._experiment):
                self._warn(f"{sets} {far}; check its unit")
            if setting.is_hint_in(self._experiment):
                self._warn(f"{sets}, but that is estimated, so its values are only hints", NOTE)

    def entries_for(self, runs: Sequence[str]) -> list[Entry | None]:
        """Return the entry of each of these runs, or None for one that the sheet does not list."""
        rows = self._files.rows_of(runs)
        moved = self._files.moved(runs, rows)
        for run, row in moved.items():
            rows[run] = row
        if moved:
            run, row = next(iter(moved.items()))
            example = f"{runs[run]} for {self._listed[row]}"
            self._warn(f"{len(moved)} file(s) were found in another folder: {example}", NOTE)
        uses = Counter(rows)
        if unused := [file for row, file in enumerate(self._listed) if not uses[row]]:
            message = f"{len(unused)} listed file(s) are not in the batch, such as {unused[0]}"
            self._warn(message, NOTE)
        if shared := [file for row, file in enumerate(self._listed) if uses[row] > 1]:
            self._warn(f"the row of {shared[0]} was used for several runs; give their full paths")
        return [None if row is None else self._entries[row] for row in rows]
