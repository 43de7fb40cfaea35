"""The `[[tubes]]` of an experiment file: the tubes and stirred tanks of a network."""

from collections.abc import Collection, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from mcident.experiment.additions import Name
from mcident.experiment.channel import ROUGH_RADIUS
from mcident.experiment.table import NonNegative, Size, Table, Unit, suggest

MAX_TUBES = 5000

Document = dict[str, Any]


class Tube(Table):
    """A tube or a stirred tank between two named nodes.

    A tank has a `volume` in place of a length and a radius. A tube without a radius has the
    channel's. A `flow_rate` makes it a pump, which drives that flow from the node `from` to the
    node `to`. With `either_way`, these nodes say nothing about the direction of the flow, so the
    tube is not taken for part of a loop. `kind` and `pumped` follow from the other keys and from
    `fit.free`.
    """

    optional_keys = ("radius",)

    name: Name
    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    kind: Literal["tube", "tank"] = "tube"
    length: Size | None = None
    radius: Size | None = None
    volume: Annotated[NonNegative, Unit("m^3")] | None = None
    either_way: bool = False
    pumped: bool = False
    flow_rate: Annotated[NonNegative, Unit("m^3/s")] | None = None

    @property
    def is_tank(self) -> bool:
        return self.kind == "tank"

    @property
    def unused_keys(self) -> set[str]:
        foreign = {"length", "radius"} if self.is_tank else {"volume"}
        return foreign if self.pumped else {*foreign, "flow_rate"}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        known = [field.alias or key for key, field in cls.model_fields.items()]
        for key in values:
            if key not in known:
                raise ValueError(f"unknown key '{key}'; {suggest(str(key), known)}")
        values = dict(values)
        for key in ("name", "from", "to"):
            if type(values.get(key)) is int:  # vessel networks often number their nodes
                values[key] = str(values[key])
        if values.get("volume") is not None:
            values["kind"] = "tank"
        if values.get("flow_rate") is not None:
            values["pumped"] = True
        return values

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        if self.is_tank and (self.length or self.radius):
            raise ValueError(
                f"'{self.name}' has a volume, so it is a stirred tank; remove the volume, or the "
                "length and the radius"
            )
        return self

    @model_serializer(mode="wrap")
    def _with_written_keys(self, dump: SerializerFunctionWrapHandler) -> Any:
        """`from` is a keyword of Python, so the nodes have other names in the code."""
        written = {"start": "from", "end": "to"}
        return {written.get(key, key): value for key, value in dump(self).items()}


def lead_of(tubes: Sequence[Tube]) -> Tube | None:
    """Return the first tube that is not a tank. The channel's `v0` is a speed in its bore."""
    return next((tube for tube in tubes if not tube.is_tank), None)


def _marked(tube: Document, free: Collection[str]) -> Document:
    """Return the tube with what `fit.free` says of it: a free volume makes it a tank."""
    marked = dict(tube)
    if f"{tube.get('name')}.volume" in free or tube.get("volume") is not None:
        marked["kind"] = "tank"
    if f"{tube.get('name')}.flow_rate" in free:
        marked["pumped"] = True
    return marked


def _share_out_radius(channel: Document, tubes: list[Document], free: Collection[str]) -> None:
    """Make the channel's radius that of the first tube, to which the stated flow refers.

    If that tube has a radius of its own, the channel's is first handed to those that have none.
    """
    bores = [tube for tube in tubes if tube.get("kind") != "tank"]
    default = channel.get("radius")
    lacking = [
        tube
        for tube in bores
        if tube.get("radius") is None and f"{tube.get('name')}.radius" not in free
    ]
    if lacking and default is None and "radius" not in free:
        raise ValueError(
            f"{lacking[0].get('name')}.radius is missing; give it or channel.radius, or add it "
            "to fit.free. For a stirred tank, give its volume"
        )
    if not bores:
        channel.setdefault("radius", ROUGH_RADIUS)
        return
    lead = bores[0]
    if lacking and lacking[0] is lead:
        return
    if lead.get("radius") is None:
        stated = (tube["radius"] for tube in bores if tube.get("radius") is not None)
        lead["radius"] = default or next(stated, ROUGH_RADIUS)
    for tube in lacking:
        tube["radius"] = default
    channel["radius"] = lead["radius"]


def _move_first_flow(channel: Document, first: Document, free: Collection[str]) -> None:
    """Let the channel hold the flow of the first tube, wherever the user stated it."""
    name = first.get("name")
    if f"{name}.flow_rate" in free:
        raise ValueError(
            f'fit.free: the flow of the first tube is the channel\'s; write "v0" in place of '
            f'"{name}.flow_rate"'
        )
    stated = [key for key in ("v0", "mean_velocity", "flow_rate", "pressure") if channel.get(key)]
    is_a_flow_rate = "flow_rate" in (*stated, channel.get("flow_given_as"))
    if first.get("flow_rate") is not None:
        if stated:
            raise ValueError(
                f"{name}.flow_rate: channel.{stated[0]} is the flow of this first tube too; "
                "remove one of them"
            )
        channel["flow_rate"] = first.pop("flow_rate")
    elif first.get("kind") == "tank" and stated and not is_a_flow_rate and "v0" not in free:
        raise ValueError(
            f"channel.{stated[0]}: the first of the tubes, '{name}', is a tank, which has no "
            "speed; give channel.flow_rate, or list a tube first"
        )
    first.pop("pumped", None)


def with_tubes_completed(tables: Document, free: Collection[str]) -> Document:
    """Return an experiment's tables with what its channel and its tubes imply for each other.

    Tables of the wrong form are returned as they are, for validation to refuse.
    """
    listed = tables.get("tubes")
    channel = tables.get("channel", {})
    if isinstance(channel, Table):
        channel = channel.model_dump()
    if not (listed and isinstance(listed, list | tuple) and isinstance(channel, dict)):
        return tables
    written = [tube.model_dump() if isinstance(tube, Tube) else tube for tube in listed]
    if not all(isinstance(tube, dict) for tube in written):
        return tables
    tubes = [_marked(tube, free) for tube in written]
    channel = dict(channel)
    _share_out_radius(channel, tubes, free)
    _move_first_flow(channel, tubes[0], free)
    return {**tables, "channel": channel, "tubes": tubes}
