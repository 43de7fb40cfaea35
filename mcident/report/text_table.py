"""A table of text, which the terminal, the HTML pages and a notebook each lay out."""

from dataclasses import dataclass

_LONGEST_LABEL = 36  # characters; a longer cell with spaces in it is prose


@dataclass(frozen=True)
class TextTable:
    """Cells that are already formatted. The `caption` explains them, and stands below them."""

    title: str
    header: list[str]
    rows: list[list[str]]
    caption: str = ""

    @property
    def prose_columns(self) -> set[int]:
        """The indices of the columns that hold sentences, whose lines may be broken."""
        cells = (pair for row in self.rows for pair in enumerate(row))
        return {i for i, cell in cells if len(cell) > _LONGEST_LABEL and " " in cell}


def number(value: float | None, digits: int = 3) -> str:
    """Return a value rounded to these significant digits, or a dash for None."""
    return "-" if value is None else f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"
