"""A tidy table of results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mcident.experiment.table import choice
from mcident.io.files import PathLike, write_csv
from mcident.io.tabular import Tabular


@dataclass(frozen=True, eq=False, repr=False)
class ResultTable(Tabular):
    """Rows as dictionaries in SI units; `to_dataframe` makes a data frame."""

    rows: Sequence[Mapping[str, Any]]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def _records(self) -> Sequence[Mapping[str, Any]]:
        return self.rows

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.rows)} rows of {', '.join(self.columns)}>"

    def __getitem__(self, column: str) -> list[Any]:
        choice("column", column, self.columns)
        return [row.get(column) for row in self.rows]

    def lines(self) -> Iterator[Sequence[Any]]:
        """The header, then each row's values."""
        columns = self.columns
        yield columns
        yield from ([row.get(name) for name in columns] for row in self.rows)

    def save(self, path: PathLike) -> None:
        """As CSV."""
        write_csv(path, self.lines())
