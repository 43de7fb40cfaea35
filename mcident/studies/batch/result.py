"""The result of a batch, and how its table is put together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mcident.errors import ALARM, NOTE, Notice
from mcident.experiment.experiment import Experiment
from mcident.studies.batch.columns import headline_names
from mcident.studies.batch.outcome import Row, message_of
from mcident.studies.batch.samples import COUNT_COLUMNS
from mcident.studies.batch.screening import Run
from mcident.studies.batch.trend import Trend, trend_of
from mcident.studies.table import ResultTable


@dataclass(frozen=True, eq=False, repr=False)
class Batch(ResultTable):
    """The table of a batch, with a row for each run, in SI units.

    Attributes
    ----------
    rows : list of dict
        Each has `file`, `status`, `message`, and every estimate with its `_stderr`. `alarm_codes`
        and `note_codes` sort the run's warnings by level. `left_out` says why the run is in no
        mean, and is empty otherwise.
    samples : ResultTable
        A row for each sample of the sample sheet.
    experiment : Experiment
        The experiment before the sheet changed it.
    warnings : tuple of Notice
        The warnings about the sample sheet.
    sketches : list
        Some rows of (time, reading, fit) for each run, for the report.
    run_warnings : list of tuple of Notice
        The warnings of each run.
    settings : dict of str to str
        The sheet's headings that were settings, each with the key that it set.
    copied : list of str
        The sheet's headings that were only copied to the tables.
    """

    samples: ResultTable
    experiment: Experiment
    warnings: tuple[Notice, ...] = ()
    sketches: Sequence[Sequence[Sequence[float]]] = field(default=())
    run_warnings: Sequence[tuple[Notice, ...]] = field(default=(), kw_only=True)
    settings: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    copied: Sequence[str] = field(default=(), kw_only=True)

    def trend(
        self, result: str | None = None, against: str | None = None, *, line: bool = False
    ) -> Trend:
        """Return one result against another column, and optionally a weighted line through it.

        Parameters
        ----------
        result : str, optional
            An estimate such as "D", or "arrival_time", "peak_width" or "residual". The default
            is D, or else the first estimate.
        against : str, optional
            Any column, such as one of the sample sheet. Its unit may be left out of its name.
            The default is "sample", or "file" without a sheet.
        line : bool
            Whether to fit a straight line. Runs with an alarm and excluded runs stay out of it.

        Returns
        -------
        Trend
            The points and the line, which `mcident.plot` draws. The result is in SI units, and
            the other column keeps its own unit.

        Raises
        ------
        InputError
            If a column does not exist, or a line is wanted through words or under three runs.
        """
        result = result or next(iter(headline_names(self.rows)), "D")
        against = against or ("sample" if self.samples.rows else "file")
        return trend_of(self.rows, result, against, line)


def run_rows(runs: Sequence[Run], expected: Sequence[str]) -> tuple[list[Row], list[str]]:
    """Return the row of each run, and the names that the sheet's columns have in them.

    The `expected` estimates have their columns even if every run has failed. A column of the
    sheet that is named like one of the batch's own gets "stated" before its name.
    """
    blank = dict.fromkeys(name + end for name in expected for end in ("", "_stderr"))
    rows = [{"file": r.name, "status": "", "message": "", **blank, **r.outcome.row} for r in runs]
    verdicts = [
        {
            "alarm_codes": ", ".join(run.codes(ALARM)),
            "note_codes": ", ".join(run.codes(NOTE)),
            "left_out": ", ".join(run.reasons),
        }
        for run in runs
    ]
    taken = {column for row in (*rows, *verdicts) for column in row} | set(COUNT_COLUMNS)
    names = {c: f"stated {c}" if c in taken else c for run in runs for c in run.entry.cells}
    # Every row has every column, so that a failed run does not change their order.
    sheet_columns = ["sample", *names.values()] if any(run.sample for run in runs) else []
    columns = [*dict.fromkeys(column for row in rows for column in row), *sheet_columns]
    for i, (run, verdict) in enumerate(zip(runs, verdicts, strict=True)):
        rows[i] = dict.fromkeys(columns) | rows[i] | verdict
        rows[i] |= {names[heading]: cell for heading, cell in run.entry.cells.items()}
        if run.sample:
            rows[i]["sample"] = run.sample
        if run.findings:
            rows[i]["message"] = message_of(run.warnings)
    return rows, list(names.values())
