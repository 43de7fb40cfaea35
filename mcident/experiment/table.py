"""The base of every table of an experiment, and the quantities that its keys hold."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from mcident.errors import InputError
from mcident.experiment.parameters import KINDS


@dataclass(frozen=True)
class Unit:
    """Marks a key as a physical quantity, with the SI unit in which it is held.

    The key may also hold a `word` in place of a quantity.
    """

    symbol: str
    word: str | None = None


Number = Annotated[float, Field(strict=True)]
Position = Annotated[Number, Unit("m")]
Extent = Annotated[Number, Field(ge=0), Unit("m")]
Size = Annotated[Number, Field(gt=0), Unit("m")]
Angle = Annotated[Number, Unit("rad")]
Instant = Annotated[Number, Unit("s")]
Delay = Annotated[Number, Field(ge=0), Unit("s")]
Period = Annotated[Number, Field(gt=0), Unit("s")]
Speed = Annotated[Number, Field(ge=0), Unit("m/s")]
Bound = Annotated[float, Field(allow_inf_nan=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Bits = Annotated[str, Field(pattern=r"^[01]+$", max_length=10_000_000)]
Digits = Annotated[str, Field(pattern=r"^[0-9]+$", max_length=10_000_000)]


def suggest(word: str, known: Iterable[str]) -> str:
    """Name the known word that was probably meant, or list them all."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"did you mean '{by_lower[close[0]]}'?"
    return "choose from " + ", ".join(f"'{name}'" for name in list(by_lower.values())[:30])


def choice(name: str, value: object, known: Iterable[str]) -> None:
    """Raise `InputError` unless the argument `name` has one of the known words as its value."""
    if value not in (words := list(known)):
        raise InputError(f"{name}: '{value}' is not known; {suggest(str(value), words)}")


def whole_number(name: str, value: object, low: int, high: float = 1e18) -> None:
    """Raise `InputError` unless the argument `name` is a whole number from `low` to `high`."""
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name}: must be a whole number from {low} to {high:.0f}, not {value}")


def explain(error: ValidationError, place: str = "") -> InputError:
    """Turn pydantic's report into one line for each faulty key."""
    lines: list[str] = []
    for fault in error.errors():
        steps = (f"[{s + 1}]" if isinstance(s, int) else f".{s}" for s in fault["loc"])
        where = (place + "".join(steps)).lstrip(".")
        if fault["type"] == "too_short" and lines:  # only because an item of it was faulty
            continue
        if fault["type"] == "missing":
            text = "is missing; add it"
        elif fault["type"] == "too_long":
            text = f"the limit is {fault['ctx']['max_length']} entries; remove some"
        elif fault["type"] == "value_error":
            text = fault["msg"].removeprefix("Value error, ")
        elif fault["type"] == "string_pattern_mismatch":
            allowed = "digits" if "9" in fault["ctx"]["pattern"] else "0 and 1"
            text = f'must be a string of {allowed}, such as "1011"'
        else:
            wording = fault["msg"].replace("tuple", "list").replace("Input should", "must")
            text = f"{wording}, not {str(fault['input'])[:60]}"
        lines.append(f"{where}: {text}" if where else text)
    return InputError("\n".join(lines))


if TYPE_CHECKING:  # pydantic's metaclass has no public name
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _Explaining(ModelMetaclass):
    """Turns the errors of a table that is built in Python into an `InputError`."""

    def __call__(cls, /, **values: Any) -> Any:
        try:
            return super().__call__(**values)
        except ValidationError as error:
            raise explain(error, cls.__name__) from None


class Table(BaseModel, metaclass=_Explaining):
    """A validated, immutable group of keys."""

    model_config = ConfigDict(
        ser_json_inf_nan="constants",
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        defer_build=True,
    )
    fixed_keys: ClassVar[tuple[str, ...]] = ()  # named like parameters, but never estimated
    optional_keys: ClassVar[tuple[str, ...]] = ()  # without effect while they are 0 or left out

    @classmethod
    @cache
    def parameter_keys(cls) -> tuple[str, ...]:
        """Return the keys that hold a single number, and that the registry of parameters knows."""
        return tuple(k for k in KINDS if k in cls.model_fields and k not in cls.fixed_keys)

    @property
    def unused_keys(self) -> set[str]:
        """The keys that have no effect, given the values of the others."""
        return set()

    @property
    def dormant_keys(self) -> set[str]:
        """The keys that become parameters only if they are listed in `fit.free`."""
        return {key for key in self.optional_keys if not getattr(self, key)}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'; {suggest(str(key), cls.model_fields)}")
        return values
