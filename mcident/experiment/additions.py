"""What a real rig adds to the ideal tube: a wall, a mixture, and parts in series."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from mcident.experiment.table import NonNegative, Number, Positive, Size, Speed, Table, Unit

MAX_SPECIES = 8
MAX_PARTS = 8
MAX_DEFICIT = 10.0  # the size of a negative fraction that cancels 91% of the others' signal
_NEGLIGIBLE = 5e-5  # a share of very slow particles, whose low, wide pulse is the dearest to solve
Name = Annotated[str, Field(min_length=1)]


class Wall(Table):
    """The tube's wall, which may hold particles for a while, or remove them.

    `retention` is the amount on the wall over that in the fluid, at equilibrium. `desorption` is
    the rate at which held particles leave it. `loss` is the speed at which it removes them.
    """

    retention: NonNegative | None = 0.0
    desorption: Annotated[Positive, Unit("1/s")] | None = None
    loss: Speed | None = 0.0

    @property
    def inert(self) -> bool:
        """Whether it only reflects the particles."""
        return self.retention == 0 and self.loss == 0


class Species(Table):
    """`fraction` is its share of the release; one species may leave it out and takes the rest.

    A negative fraction is a deficit: the sample holds less of this species than the buffer does.
    """

    name: Name
    D: Annotated[Positive, Unit("m^2/s")] | None = None
    fraction: Annotated[Number, Field(ge=-MAX_DEFICIT)] | None = None


class Part(Table):
    """A stirred volume, or a further tube with an inert wall, that all the flow passes."""

    name: Name
    kind: Literal["mixer", "tube"]
    volume: Annotated[NonNegative, Unit("m^3")] | None = None
    radius: Size | None = None
    length: Size | None = None

    @property
    def unused_keys(self) -> set[str]:
        return {"radius", "length"} if self.kind == "mixer" else {"volume"}

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        for key in sorted(self.unused_keys):
            if getattr(self, key) is not None:
                own = "volume" if self.kind == "mixer" else "radius and length"
                raise ValueError(f"a {self.kind} has no key '{key}'; it takes {own}")
        return self


def shares_of(species: Sequence[Species]) -> list[float]:
    """The fractions, which sum to 1 even where a search has stepped beyond that."""
    rest = max(1 - sum(one.fraction or 0.0 for one in species), 0.0)
    shares = [rest if one.fraction is None else one.fraction for one in species]
    return [share / (sum(shares) or 1.0) for share in shares]


class Component(NamedTuple):
    """The particles that share one diffusion coefficient `D`, in m²/s.

    `slopes` holds the derivative of that D by each parameter that sets it.
    """

    share: float
    D: float
    slopes: dict[str, float]


@lru_cache(maxsize=8)
def _normal_quadrature(count: int) -> list[tuple[float, float]]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def log_normal(median: float, spread: float, name: str) -> list[Component]:
    """Return species that stand for a log-normal distribution of D, by Gauss-Hermite quadrature.

    `spread` is the standard deviation of ln D, and `name` is the parameter that holds the median.
    There are enough nodes to follow a Taylor peak to 1e-4 of its height.
    """
    count = 5 if spread < 0.3 else 7 if spread < 0.6 else 13
    components = []
    for node, weight in _normal_quadrature(count):
        if node < 0 and weight < _NEGLIGIBLE:
            continue
        factor = math.exp(spread * node)
        D = median * factor
        components.append(Component(weight, D, {name: factor, "spread": node * D}))
    return components


def balancing(species: Sequence[Species], varied: Collection[str]) -> str | None:
    """Return the species whose fraction follows from the others, when these parameters vary."""
    others = [one for one in species if f"{one.name}.fraction" not in varied]
    unstated = [one for one in others if one.fraction is None]
    present = [one for one in others if (one.fraction or 0.0) >= 0]
    return (unstated or present or others)[-1].name if others else None


def deficits(species: Sequence[Species], bounds: Mapping[str, tuple[float, float]]) -> list[str]:
    """Name the species whose fraction may be negative, as its value or its lower bound is."""
    return [
        one.name
        for one in species
        if min(one.fraction or 0.0, bounds.get(f"{one.name}.fraction", (0.0, 1.0))[0]) < 0
    ]


def check_fractions(species: Sequence[Species], free: Collection[str]) -> None:
    rest = balancing(species, free)
    if species and rest is None:
        raise ValueError("fit.free: fractions sum to 1, so leave out that of one species")
    if rest in deficits(species, {}):
        raise ValueError(
            f'fit.free: a negative fraction cannot take the rest; free "{rest}.fraction" in place '
            "of another species' fraction"
        )
    stated = [one.fraction for one in species if one.fraction is not None]
    # Thirds are typed as 0.333.
    if sum(stated) > 1.002 or (species and len(stated) == len(species) and sum(stated) < 0.998):
        raise ValueError(
            f"species.fraction: they sum to {sum(stated):g}, not 1; correct them, or leave out the "
            "last"
        )
