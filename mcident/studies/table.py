"""A tidy table of results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mcident.experiment.table import choice
from mcident.io.files import PathLike, write_csv


@dataclass(frozen=True, eq=False)
class ResultTable:
    """Rows as dictionaries in SI units; `pandas.DataFrame(table.rows)` makes a data frame."""

    rows: Sequence[Mapping[str, Any]]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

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
