"""What results that are tables share: a data frame, and a table in a notebook."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

from mcident.errors import InputError

_SHOWN_ROWS = 30


def _cell(value: object) -> str:
    if value is None:
        return ""
    return html.escape(f"{value:.6g}" if isinstance(value, float) else str(value))


class Tabular:
    """A result that can list its rows."""

    def _records(self) -> Sequence[Mapping[str, Any]]:
        raise NotImplementedError

    def to_dataframe(self) -> Any:
        """A `pandas.DataFrame` in SI units. pandas must be installed."""
        try:
            import pandas
        except ImportError:
            raise InputError("a data frame needs pandas; run: pip install pandas") from None
        return pandas.DataFrame(list(self._records()))

    def _repr_html_(self) -> str:
        """The first rows and any warnings, for a notebook."""
        rows = self._records()
        columns = list(dict.fromkeys(name for row in rows[:_SHOWN_ROWS] for name in row))
        lines = ["<table>", "<tr>", *(f"<th>{_cell(name)}</th>" for name in columns), "</tr>"]
        for row in rows[:_SHOWN_ROWS]:
            lines += ["<tr>", *(f"<td>{_cell(row.get(name))}</td>" for name in columns), "</tr>"]
        lines.append("</table>")
        if len(rows) > _SHOWN_ROWS:
            lines.append(f"<p>and {len(rows) - _SHOWN_ROWS} more rows</p>")
        for warning in getattr(self, "warnings", ()):
            lines.append(f"<p>{_cell(warning)}</p>")
        return "".join(lines)
