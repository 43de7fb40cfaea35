"""Every key that an experiment's file can hold, under the dotted name that a column gives it.

The list is read from the tables' own fields, so a new key of the file is a new column as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args, get_origin

from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.parameters import unit_of
from mcident.experiment.release import LONE_RELEASE, Inlet
from mcident.experiment.table import Table, Unit
from mcident.io.quantities.tables import SPEEDS

Path = tuple[str | int, ...]
Content = Literal["number", "word", "list", "table"]

# Other keys refer to the names, and the rest are mcident's own bookkeeping.
_NOT_SETTABLE = {"format", "name", "flow_given_as", "pressure_drop", "warnings"}
# Each set holds the ways of stating one thing, of which a table takes only one.
_ALTERNATIVES = (
    {"radius", "diameter"},
    {"v0", "mean_velocity", "flow_rate", "pressure"},
    {"z_width", "injection", "volume"},
    {"time", "times"},
)


@dataclass(frozen=True)
class Key:
    """One key of the experiment file.

    `name` is what messages call it, such as "rx.z". `path` leads to it through the file's tables
    and lists, such as ("receivers", 0, "z"). `unit` is its SI unit, if it has one.
    """

    name: str
    path: Path
    content: Content
    unit: str = ""

    def clashes_with(self, other: "Key") -> bool:
        """Return whether the two keys state the same thing, or one is a part of the other."""
        for depth, (mine, theirs) in enumerate(zip(self.path, other.path, strict=False), 1):
            if mine != theirs:
                return theirs in alternatives_to(self.path[:depth])
        return True


ANY_SPEED = Key("v0", ("channel", "v0"), "number")  # it clashes with every form of the flow


def alternatives_to(path: Path) -> set[str]:
    """Return the keys that cannot stand in one table with the key at this path."""
    return next((ways - {path[-1]} for ways in _ALTERNATIVES if path[-1] in ways), set())


def _hints(annotation: Any) -> list[Any]:
    """Return a type annotation and everything that is nested in it."""
    return [annotation, *(hint for part in get_args(annotation) for hint in _hints(part))]


def _by_parameter(key: Key, is_pair: bool, experiment: Experiment) -> Iterator[Key]:
    """Yield the keys of a table such as `fit.bounds`, which has an entry for any parameter."""
    for name in dict.fromkeys([*experiment.parameter_names(), *FLUID_UNITS]):
        unit = FLUID_UNITS.get(name) or unit_of(name)
        if key.path[-1] == "drift":
            unit = f"{unit or 1}/s^0.5"
        yield Key(f"{key.name}.{name}", (*key.path, name), "list" if is_pair else "number", unit)


def _keys_of_field(key: Key, hints: list[Any], value: Any, experiment: Experiment) -> Iterator[Key]:
    """Yield the key of one field, and all keys below it."""
    origins = [get_origin(hint) for hint in hints]
    table = next((h for h in hints if isinstance(h, type) and issubclass(h, Table)), None)
    unit = next((hint.symbol for hint in hints if isinstance(hint, Unit)), "")
    if dict in origins:
        yield from _by_parameter(key, tuple in origins, experiment)
    elif table and tuple in origins:
        yield key
        for i, item in enumerate(value or ()):
            name = getattr(item, "name", f"{key.name}.{i + 1}")
            if key.name == "recordings":  # their names may be those of other tables
                name = f"recordings.{name}"
            yield from _keys_in(table, item, Key(name, (*key.path, i), "table"), experiment)
    elif table:
        yield key
        yield from _keys_in(table, value, key, experiment)
    elif tuple in origins:
        yield replace(key, content="list", unit=unit)
    else:
        yield replace(key, content="number" if float in hints else "word", unit=unit)


def _keys_in(
    table: type[Table], stated: Table | None, parent: Key, experiment: Experiment
) -> Iterator[Key]:
    """Yield the keys of a table. `stated` is None if the experiment leaves the table out."""

    def child(word: str, content: Content, unit: str = "") -> Key:
        name = word if parent.name in ("", "channel") else f"{parent.name}.{word}"
        return Key(name, (*parent.path, word), content, unit)

    for word, field in table.model_fields.items():
        if word not in _NOT_SETTABLE:
            hints = [*field.metadata, *_hints(field.annotation)]
            value = getattr(stated, word, None)
            key = child(field.alias or word, "table")
            yield from _keys_of_field(key, hints, value, experiment)
    # The file's reader turns these further keys into fields.
    if "radius" in table.model_fields:
        yield child("diameter", "number", "m")
    if "v0" in table.model_fields:
        yield from (child(w, "number", u) for w, u in SPEEDS.items() if w not in table.model_fields)
    if table is Inlet:
        yield child("file", "word")


def keys_of(experiment: Experiment) -> list[Key]:
    """Return every key that a sample sheet can set for this experiment."""
    keys = _keys_in(Experiment, experiment, Key("", (), "table"), experiment)
    return [key for key in keys if len(key.path) > 1]


def full_names(key: Key, experiment: Experiment) -> list[str]:
    """Return the dotted names of a key, such as "rx.z", "receivers.rx.z" and "receivers.1.z".

    The only entry of a list needs neither its name nor its number, as in "receiver.z".
    """
    top, index, *rest = key.path
    names = [key.name, ".".join(str(s + 1) if isinstance(s, int) else s for s in key.path)]
    if isinstance(index, int):
        names.append(f"{top}.{key.name}")
        if len(getattr(experiment, str(top))) == 1:
            singular = LONE_RELEASE if top == "releases" else str(top).removesuffix("s")
            names += [".".join(map(str, [owner, *rest])) for owner in (top, singular)]
    return list(dict.fromkeys(names))
