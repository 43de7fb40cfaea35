"""A column that sets a key of the experiment file: the values of its cells, and doubts on them."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.io.cells.values import kind_of
from mcident.io.quantities.units import measured
from mcident.studies.batch.sheet.cells import SheetColumn, name_in
from mcident.studies.batch.sheet.editing import stated_value
from mcident.studies.batch.sheet.headings import Heading
from mcident.studies.batch.sheet.keys import ANY_SPEED, Key
from mcident.studies.batch.sheet.units import respelt

_NUMBER = r"[-+\N{MINUS SIGN}]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*(.*)")
_PLUS_MINUS = r"\s*(?:±|\+/-|\+-)\s*"
# A comma before exactly three digits may separate thousands, unless only a 0 stands before it.
_DECIMAL_COMMA = re.compile(r"(?<=\b0),(?=\d)|(?<=\d),(?=\d)(?!\d{3}(?!\d))")
_COLDEST_KELVIN = 150.0  # a smaller number without a unit is far more likely in degrees Celsius
# A value that is this many times the experiment's own, or as many times smaller, is doubted. The
# smallest slip of a forgotten unit is minutes or degrees for SI, which is about 60 times.
_FAR_WITHOUT_UNIT = 30.0
_FAR_WITH_UNIT = 100.0


def unit_of_cells(column: SheetColumn) -> str:
    """Return the unit that a column's first quantity states, such as "um" for "50 ± 1 um"."""
    for text in column.texts:
        if found := _QUANTITY.fullmatch(re.split(_PLUS_MINUS, text)[-1]):
            return "" if kind_of(text) == "number" or found[2] == "%" else found[2].strip(") ")
    return ""


def holds_numbers(column: SheetColumn) -> bool:
    """Return whether some cell begins with a number, and is no date or clock reading."""
    return any(
        _QUANTITY.fullmatch(text.lstrip("(")) and not re.match(r"\d+(:|[-./]\d+[-./])\d", text)
        for text in column.texts
    )


def _quantity(text: str, unit: str, key: Key) -> str:
    """Return a typed quantity as the experiment file writes it. Its own unit beats `unit`."""
    parts = re.split(_PLUS_MINUS, _DECIMAL_COMMA.sub(".", text))
    found = [_QUANTITY.fullmatch(part) for part in parts]
    pairs = [(one[1], one[2]) for one in found if one]
    if len(pairs) < len(parts):  # such as "(5.2 ± 0.1)e-10"
        return f"{text} {respelt(unit, key.unit)}" if text[-1] in "0123456789)" else text
    if not any(own for _, own in pairs[:1]) and pairs[-1][1] in ("", "%"):
        pairs[0] = (pairs[0][0], unit)
    return " ± ".join(f"{number} {respelt(own, key.unit)}".strip() for number, own in pairs)


def _inline_toml(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise InputError(f"cannot read '{text[:80]}'; write it as in the experiment file") from None


@dataclass(frozen=True)
class Setting:
    """A column, the key that it sets, and the folder from which it names any files."""

    column: SheetColumn
    heading: Heading
    folder: Path

    @property
    def key(self) -> Key:
        return self.heading.key

    @property
    def has_unit(self) -> bool:
        return bool(self.heading.unit or unit_of_cells(self.column))

    def is_empty(self, row: int) -> bool:
        """Return whether a cell is empty. A spreadsheet's failed formula, such as #REF!, is not."""
        text = self.column.texts[row]
        if self.key.content != "number":
            return not name_in(text)
        return self.column.values[row] is None and not text.startswith("#")

    def value(self, row: int) -> Any:
        """Return the value of a cell that is not empty, as the experiment file would hold it."""
        text = self.column.texts[row]
        try:
            if self.key.content == "number":
                number = self.column.values[row]
                return self._number(repr(number) if isinstance(number, float) else text)
            if self.key.content == "word":
                if self.heading.unit:  # a quantity whose unit the key leaves open
                    return _quantity(text, self.heading.unit, self.key)
                is_file = self.key.path[-1] == "file"
                return str(self.folder / text.replace("\\", "/")) if is_file else text
            if self.key.content == "table" or text.startswith("["):
                return self._with_units(_inline_toml(text))
            return self._with_units(re.split(r"\s*;\s*" if ";" in text else r"\s*,\s*", text))
        except InputError as error:
            raise InputError(f"{self.key.name}: {error}") from None

    def _with_units(self, items: Any) -> Any:
        if not self.key.unit or not isinstance(items, list):
            return items
        return [_quantity(str(item), self.heading.unit, self.key) for item in items if item != ""]

    def _number(self, text: str) -> float:
        quantity = _quantity(text, self.heading.unit, self.key)
        value = measured(quantity, self.key.unit)
        if self.key.name == "temperature" and value < _COLDEST_KELVIN and "K" not in quantity:
            raise InputError(f"{text} would be in kelvin; add the unit, as in 'temperature (degC)'")
        return value

    def is_hint_in(self, experiment: Experiment) -> bool:
        """Return whether the column sets something that the experiment estimates."""
        free = experiment.fit.free
        if self.key.clashes_with(ANY_SPEED):
            return "v0" in free
        return re.sub("diameter$", "radius", self.key.name) in free

    def far_off(self, experiment: Experiment) -> str | None:
        """Describe the first value that is so far from the experiment's that its unit is in doubt.

        The value of a free parameter is only a hint, so it is never doubted.
        """
        own = stated_value(experiment, self.key) if self.key.content == "number" else None
        if not own or not self.key.unit or self.is_hint_in(experiment):
            return None
        limit = _FAR_WITH_UNIT if self.has_unit else _FAR_WITHOUT_UNIT
        values = (self.value(i) for i in range(len(self.column.texts)) if not self.is_empty(i))
        for value in filter(None, values):
            if not 1 / limit < abs(value / own) < limit:
                unit = self.key.unit
                return f"to {value:.3g} {unit}, where the experiment has {own:.3g} {unit}"
        return None
