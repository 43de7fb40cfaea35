"""The registry: all that the reader, model, fitters, filters and reports know of a parameter.

A name is `D`, `release.z` or `<receiver>.gain`. Its last part, the key, decides its `Kind`.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache

from mcident.experiment.coordinates import Arcsinh, Linear, Logarithm, Transform

ANY = (-math.inf, math.inf)
NOT_NEGATIVE = (0.0, math.inf)
LIST_KEYS = ("heights", "times")
RADII = (0.2, 0.5, 0.8)  # a descent converges from a sixth of the radius


class Role(Enum):
    """What a parameter does to the signal."""

    DIFFUSION = auto()
    SPEED = auto()
    POSITION = auto()  # along the tube
    RADIAL = auto()
    ANGLE = auto()
    ACROSS = auto()  # the release's spread over the cross-section
    FRACTION = auto()
    SPREAD = auto()  # of a distribution of D
    VISCOSITY = auto()  # sets the speed, where a pressure drives the flow
    PULSATION = auto()  # of the flow
    BINDING = auto()
    WALL = auto()
    SHAPE = auto()  # any other change to the pulse
    TIMING = auto()
    STRENGTH = auto()
    GAIN = auto()
    BEND = auto()  # a sensor's departure from a straight line
    BASELINE = auto()
    HEIGHT = auto()  # one value for each pulse


@dataclass(frozen=True)
class Scales:
    """The sizes in one recording against which a parameter is measured, in SI units."""

    hint: float | None  # the value that the experiment states
    part: bool  # whether the owner is a part in series, or a tube of a network
    vessel_length: float  # of the owner, if it is a tube of a network; rough if it is not known
    order: float  # of the owner among the species, counted from their middle
    species: int
    shares: tuple[float, float]  # the range of the owner's fraction, if it is a species
    radius: float
    outermost: float  # the largest r within the owner: only the channel and tubes have any
    furthest: float  # the largest z within the owner, if it is a tube of a network
    flow: float
    narrow: float  # the length below which a change of distance hardly matters
    place: float  # of the parameter's owner, along the tube
    other_end: float | None  # of the link, in a single tube
    room: tuple[float, float]  # for the owner in the tube
    distance: float
    speed: float
    age: float  # of the pulse when it arrives
    onset: float
    width: float
    height: float
    sign: float
    offset: float
    drift: float
    counts: bool
    span: float  # of the recording
    symbols: int


@dataclass(frozen=True)
class Kind:
    """One row of the registry.

    `start` is a value of the right order when nothing is known, and a search moves from it in
    steps of `stride`. An interval wider than `useful` tells nothing. Both are in the coordinate of
    `transform`. `basins` are values between which a descent would not find its way. `limits` are
    physical, and `reach` is the solver's range. A filter can follow a parameter that has a `prior`:
    the usual deviation of its starting value, in the coordinate of `tracked`.
    """

    unit: str
    role: Role
    start: Callable[[Scales], float]
    transform: Callable[[Scales], Transform] = lambda s: Logarithm()
    useful: float = math.log(10)
    limits: Callable[[Scales], tuple[float, float]] = lambda s: ANY
    reach: tuple[float, float] = ANY
    stride: float = 0.0
    basins: Callable[[Scales], Sequence[float]] = lambda s: ()
    prior: Callable[[Scales], float] | None = None
    tracked: Transform = Linear()

    @property
    def linear(self) -> bool:
        """Whether the readings are linear in it."""
        return self.role in (Role.STRENGTH, Role.GAIN, Role.BASELINE, Role.HEIGHT)

    @property
    def cyclic(self) -> bool:
        """Whether a whole turn of 2 pi leaves it as it was."""
        return self.unit == "rad" and self.role in (Role.ANGLE, Role.PULSATION)

    @property
    def defined(self) -> tuple[float, float]:
        """The values for which the model can be solved at all."""
        signed = self.linear or self.cyclic or self.role in (Role.POSITION, Role.TIMING)
        signed |= self.role is Role.FRACTION
        return self.reach if signed or self.reach != ANY else NOT_NEGATIVE

    @property
    def transverse(self) -> bool:
        """Whether radial mixing erases its effect."""
        return self.role in (Role.RADIAL, Role.ANGLE, Role.ACROSS)


def _hint(otherwise: Callable[[Scales], float]) -> Callable[[Scales], float]:
    """Return a start that is the stated value if there is one, and else `otherwise`."""
    return lambda s: otherwise(s) if s.hint is None else s.hint


def _passed(s: Scales) -> float:
    """Return the volume that flows by during the pulse."""
    return s.flow * s.width


def _along_the_tube(s: Scales) -> Transform:
    """Return the coordinate of a z. Its scale is the distance to the other end of the link."""
    if s.other_end is None:
        return Linear(min(s.distance, s.room[1] - s.room[0]) / 2)
    return Arcsinh(s.narrow, s.other_end)


def _likely_length(s: Scales) -> float:
    """Return a length for a tube of a network, a part in series, or a receiver's window."""
    if s.vessel_length:
        return max(s.vessel_length, 1.5 * s.furthest)
    return s.distance / 10 if s.part else s.narrow


def _likely_fractions(s: Scales) -> list[float]:
    """Return a minor and a major share, or a slight and a deep dip if it may be negative."""
    return [-0.03, -0.3] if s.shares[0] < 0 else [0.4 / s.species, 1 - 0.4 / s.species]


_AMOUNT = Kind("", Role.STRENGTH, _hint(lambda s: 1.0), prior=lambda s: 1.0, tracked=Logarithm())
_BLEMISH = Kind("", Role.BASELINE, _hint(lambda s: 0.0), lambda s: Linear(s.height), useful=2.0)
_DELAY = Kind(
    "s",
    Role.SHAPE,
    lambda s: s.hint or s.width / 8,
    lambda s: Linear(s.width / 2),
    useful=2.0,
    limits=lambda s: NOT_NEGATIVE,
    stride=0.5,
)

# fmt: off
KINDS = {
    # The start is at alpha = 0.15, between the regimes. Species that started alike would stay so.
    "D": Kind(
        "m^2/s", Role.DIFFUSION, lambda s: 0.075 * s.speed * s.radius**2 / s.distance / 6**s.order,
        reach=(1e-18, 1e-2), prior=lambda s: 0.5, tracked=Logarithm(),
    ),
    "v0": Kind(
        "m/s", Role.SPEED, lambda s: s.speed,
        reach=(1e-12, 1e3), prior=lambda s: 0.35, tracked=Logarithm(),
    ),
    "radius": Kind(
        "m", Role.SHAPE, _hint(lambda s: s.radius),
        limits=lambda s: (s.outermost or -math.inf, math.inf), stride=0.4,
    ),
    "coil_radius": Kind(
        "m", Role.SHAPE, _hint(lambda s: 100 * s.radius), limits=lambda s: (s.radius, math.inf),
    ),
    "decay": Kind(
        "1/s", Role.SHAPE, _hint(lambda s: 0.0), lambda s: Linear(1 / max(s.age, s.width)),
        useful=2.0, limits=lambda s: NOT_NEGATIVE, stride=1.0,
    ),
    "r": Kind(
        "m", Role.RADIAL, _hint(lambda s: s.radius / 2), lambda s: Linear(s.radius / 4),
        useful=2.4, limits=lambda s: (0.0, s.radius), prior=lambda s: 0.3 * s.radius,
        basins=lambda s: [share * s.radius for share in RADII],
    ),
    "z": Kind(
        "m", Role.POSITION, lambda s: s.place, _along_the_tube,
        useful=1.5, limits=lambda s: s.room, prior=lambda s: 0.35 * max(s.distance, 2 * s.narrow),
    ),
    "r_width": Kind(
        "m", Role.ACROSS, lambda s: s.hint or s.radius / 2,
        limits=lambda s: (-math.inf, 4 * s.radius),
    ),
    "z_width": Kind("m", Role.SHAPE, lambda s: s.hint or s.narrow, stride=1.0),
    "side": Kind(
        "m", Role.SHAPE, _hint(lambda s: s.radius / 4), limits=lambda s: (-math.inf, 2 * s.radius),
    ),
    "length": Kind(
        "m", Role.SHAPE, _hint(_likely_length), stride=1.0,
        limits=lambda s: (s.furthest or -math.inf, math.inf),
    ),
    "flow_rate": Kind(
        "m^3/s", Role.SHAPE, lambda s: s.hint or s.flow / 3, stride=0.7,
    ),
    "phi": Kind(
        "rad", Role.ANGLE, _hint(lambda s: 0.0), lambda s: Linear(),
        useful=math.pi, prior=lambda s: 0.7,
    ),
    "phi_width": Kind(
        "rad", Role.ACROSS, lambda s: s.hint or 1.0, limits=lambda s: (-math.inf, 2 * math.pi),
    ),
    # A mixer's may be zero, and then acts like a lag.
    "volume": Kind(
        "m^3", Role.SHAPE, lambda s: s.hint or (_passed(s) / 4 if s.part else (s.radius / 10) ** 3),
        lambda s: Arcsinh(_passed(s) / 4) if s.part else Logarithm(),
        limits=lambda s: NOT_NEGATIVE if s.part else ANY, stride=0.6,
        # A small mixer only widens the peak, as D does, so a descent stays at no volume.
        basins=lambda s: [_passed(s) / 3] if s.part else [],
    ),
    "time": Kind(
        "s", Role.TIMING, lambda s: s.onset - s.age, lambda s: Linear(s.width, s.onset), useful=4.0,
        prior=lambda s: 0.15 * s.span,
    ),
    "times": Kind(
        "s", Role.TIMING, lambda s: s.onset - s.age, lambda s: Linear(s.width, s.onset), useful=4.0,
    ),
    "duration": _DELAY,
    "symbol_interval": Kind(
        "s", Role.TIMING, _hint(lambda s: s.span / s.symbols),
        lambda s: Linear(s.width / s.symbols), useful=4.0,
        limits=lambda s: (max((s.hint or 0.0) / 2, 1e-9), math.inf),
    ),
    "beta": Kind(
        "", Role.ACROSS, _hint(lambda s: 0.0), lambda s: Linear(),
        useful=4.0, limits=lambda s: (0.0, 100.0), stride=1.0,
    ),
    "amount": _AMOUNT,
    "rate": replace(_AMOUNT, unit="1/s"),
    "heights": Kind("", Role.HEIGHT, lambda s: 1.0, lambda s: Linear(), useful=2.0),
    "gain": Kind(
        "", Role.GAIN, lambda s: s.sign, lambda s: Logarithm(s.sign),
        prior=lambda s: abs(s.hint or 1.0),
    ),
    "offset": Kind(
        "", Role.BASELINE, lambda s: s.offset, lambda s: Linear(s.height, s.offset),
        useful=1.0, limits=lambda s: NOT_NEGATIVE if s.counts else ANY, prior=lambda s: s.height,
    ),
    "drift": Kind(
        "1/s", Role.BASELINE, lambda s: s.drift, lambda s: Linear(s.height / s.span),
        useful=2.0, prior=lambda s: s.height / s.span,
    ),
    # A short lag acts like a delay, which the flow takes up, so a descent may stay at none.
    "lag": replace(_DELAY, basins=lambda s: [s.width / 3]),
    **dict.fromkeys(("height", "c1", "c2", "c3", "c4", "c5"), _BLEMISH),
    # Without a hint a peak starts far outside the recording, until the search places it.
    "at": replace(
        _BLEMISH, unit="s", start=_hint(lambda s: s.onset - 100 * s.span),
        transform=lambda s: Linear(s.width),
    ),
    "width": Kind("s", Role.BASELINE, _hint(lambda s: s.width)),
    # A wall shows once it delays the pulse by a good part of its width.
    "retention": Kind(
        "", Role.WALL, lambda s: s.hint or 0.3 * s.width / max(s.age, s.width),
        lambda s: Arcsinh(0.2 * s.width / max(s.age, s.width)), limits=lambda s: NOT_NEGATIVE,
    ),
    # A slow wall makes a tail, and a fast one a wider peak.
    "desorption": Kind(
        "1/s", Role.WALL, _hint(lambda s: 1 / s.width), reach=(1e-9, 1e6),
        basins=lambda s: [0.2 / s.width, 1 / s.width, 5 / s.width],
    ),
    "loss": Kind(
        "m/s", Role.WALL, _hint(lambda s: 0.0),
        lambda s: Arcsinh(0.2 * s.radius / max(s.age, s.width)), limits=lambda s: NOT_NEGATIVE,
        stride=1.0,
    ),
    # The start is a few times D/R at alpha = 0.15, where reaction and diffusion both limit it.
    "uptake": Kind(
        "m/s", Role.SHAPE, _hint(lambda s: 0.3 * s.radius / max(s.age, s.width)),
        reach=(1e-15, 1e3), stride=1.2, prior=lambda s: 1.0, tracked=Logarithm(),
    ),
    "fraction": Kind(
        "", Role.FRACTION, _hint(lambda s: 1 / s.species), lambda s: Linear(0.25),
        useful=2.4, limits=lambda s: s.shares, prior=lambda s: 0.2, basins=_likely_fractions,
    ),
    # A descent cannot leave a spread of 0, where the signal has no slope.
    "spread": Kind(
        "", Role.SPREAD, lambda s: s.hint or 0.3, lambda s: Linear(0.3),
        useful=2.0, limits=lambda s: (0.0, 1.5), stride=0.7,
    ),
    "ramp": _DELAY,
    "amplitude": Kind(
        "", Role.PULSATION, _hint(lambda s: 0.2), lambda s: Linear(0.25),
        useful=2.4, limits=lambda s: (0.0, 1.0), prior=lambda s: 0.2,
    ),
    "period": Kind(
        "s", Role.PULSATION, _hint(lambda s: s.width), prior=lambda s: 0.02, tracked=Logarithm(),
    ),
    "phase": Kind(
        "rad", Role.PULSATION, _hint(lambda s: 0.0), lambda s: Linear(),
        useful=math.pi, prior=lambda s: 0.7,
    ),
    "viscosity": Kind("Pa*s", Role.VISCOSITY, _hint(lambda s: 1e-3)),
    "delay": _DELAY,
    "smoothing": _DELAY,
    "integration": Kind("s", Role.SHAPE, lambda s: s.hint or s.width / 8, stride=0.7),
    "full_scale": Kind(
        "", Role.BEND, _hint(lambda s: 4 * s.height), stride=1.0,
        limits=lambda s: (s.height / 2, math.inf), prior=lambda s: 0.7 * (s.hint or s.height),
    ),
    # Receptors show their rates only if they fill and empty about as fast as a pulse passes.
    "on": Kind("1/s", Role.BINDING, _hint(lambda s: 1 / (s.width * s.height)), stride=1.5),
    "off": Kind("1/s", Role.BINDING, _hint(lambda s: 2 / s.width), stride=1.0),
    "receptors": Kind("", Role.BINDING, _hint(lambda s: 2 * s.height), stride=1.0),
}
# fmt: on


def split_name(name: str) -> tuple[str, str]:
    """Return the owner, which is '' for the channel, and the key."""
    owner, _, key = name.rpartition(".")
    return owner, key


def bare(label: str) -> str:
    """Return a parameter's name without the recording or index that a result adds to it."""
    return re.sub(r"\[\d+\]$", "", label.partition("@")[0])


@lru_cache(maxsize=4096)
def _lookup(name: str) -> Kind | None:
    return KINDS.get(split_name(bare(name))[1]) or KINDS.get(split_name(name)[1])


def kind_for(name: str) -> Kind:
    """Return the registry's row for a parameter's name, or for its label in a result."""
    kind = _lookup(name)
    assert kind, name
    return kind


def unit_of(name: str) -> str:
    """Return the SI unit. It is empty for a pure number, a reading, or an unknown name."""
    return kind.unit if (kind := _lookup(name)) else ""


def is_list(name: str) -> bool:
    """Whether it names a release's `heights` or `times`, which have a value for each pulse."""
    return split_name(name)[1] in LIST_KEYS


def with_role(names: Iterable[str], *roles: Role) -> list[str]:
    """Return those of the names that have one of these roles."""
    return [name for name in names if kind_for(name).role in roles]
