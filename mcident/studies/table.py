"""Studies return their results as a tidy table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mcident.experiment.table import choice
from mcident.io.files import PathLike, write_csv
from mcident.io.tabular import Tabular


@dataclass(frozen=True, eq=False, repr=False)
class ResultTable(Tabular):
    """This table holds results. `table["D"]` is a column, and `to_dataframe` makes a data frame.

    Attributes
    ----------
    rows : list of dict
        The cells of each row under their columns' names, in SI units.
    """

    rows: Sequence[Mapping[str, Any]]

    @property
    def columns(self) -> list[str]:
        """Return the names of the columns, in their order."""
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def _records(self) -> Sequence[Mapping[str, Any]]:
        return self.rows

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.rows)} rows of {', '.join(self.columns)}>"

    def __getitem__(self, column: str) -> list[Any]:
        choice("column", column, self.columns)
        return [row.get(column) for row in self.rows]

    def lines(self) -> Iterator[Sequence[Any]]:
        """Yield the header, and then the cells of each row."""
        columns = self.columns
        yield columns
        yield from ([row.get(name) for name in columns] for row in self.rows)

    def save(self, path: PathLike) -> None:
        """Write the table as CSV.

        Parameters
        ----------
        path : str or path
            The file, which is replaced only once the new one is complete.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        write_csv(path, self.lines())
