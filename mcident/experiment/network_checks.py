"""The rules that a network must meet. Each names the tube or the node at fault."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mcident.errors import ALARM, NOTE, Notice
from mcident.experiment.hydraulics import listed
from mcident.experiment.network import layout_for, pumped_flows
from mcident.experiment.parameters import split_name
from mcident.experiment.table import suggest

if TYPE_CHECKING:
    from mcident.experiment.experiment import Experiment
    from mcident.experiment.receiver import Receiver
    from mcident.experiment.release import Release


def _rest_suits_a_network(experiment: Experiment) -> None:
    channel = experiment.channel
    if channel.length:
        raise ValueError("channel.length: each of the tubes has its own length; remove it")
    if experiment.parts:
        raise ValueError(
            f"parts: a network needs to know where '{experiment.parts[0].name}' is; list it among "
            "the tubes, with `from` and `to`"
        )
    if not channel.steady or "ramp" in experiment.fit.free:
        raise ValueError(
            "tubes: a network is solved in steady flow only; state the mean flow, and remove "
            "what makes it change in time"
        )
    if experiment.solver.modes:
        raise ValueError("solver.modes: each of the tubes gets its own truncation; remove it")
    if channel.v0 == 0 and "v0" not in experiment.fit.free:
        raise ValueError("tubes: nothing passes through them without flow; give v0")


def _pumps_agree(experiment: Experiment) -> None:
    layout = layout_for(experiment.tubes)
    first = experiment.tubes[0].name
    for name in sorted(layout.bound_pumps()):
        parameter = "v0" if name == first else f"{name}.flow_rate"
        alone = len(layout.bound_pumps()) == 1
        if not alone and parameter in (*experiment.fit.free, *experiment.uncertainty):
            raise ValueError(
                f"{parameter} cannot vary by itself, as the pumps "
                f"{listed(sorted(layout.bound_pumps()))} must agree; remove the flow_rate of one "
                "of them, which then follows from the others"
            )
    layout.require_balance(pumped_flows(experiment.tubes, experiment.network.vessels[0].flow_rate))


def _suits_a_tank(site: Release | Receiver, shape: str) -> None:
    """A tank is evenly mixed, so it has no places and no shapes."""
    if site.shape != shape:
        raise ValueError(
            f"{site.name}.shape: '{site.tube}' is a stirred tank, which has no places; write "
            f'shape = "{shape}"'
        )
    for key in ("z", "z_width", "beta", "injection"):
        if getattr(site, key, None):
            raise ValueError(f"{site.name}.{key}: '{site.tube}' is a stirred tank; remove it")


def _sites_are_in_tubes(experiment: Experiment) -> None:
    tubes = {tube.name: tube for tube in experiment.tubes}
    sought = experiment.fit.free_tubes
    for name in sought:
        release = experiment.release_named(name)
        if release is None:
            raise ValueError(f"fit.free: no parameter '{name}.tube'; only a release's can be free")
        if release.parameter("z") not in experiment.fit.free:
            raise ValueError(f'fit.free: a place in an unknown tube is unknown; add "{name}.z"')
    sites: list[tuple[Release | Receiver, str]] = [(one, "uniform") for one in experiment.releases]
    sites += [(receiver, "outlet") for receiver in experiment.receivers]
    for site, shape_in_a_tank in sites:
        if site.tube is None and site.name not in sought:
            raise ValueError(f"{site.name}.tube is missing; name the tube that it is in")
        if site.tube is not None and site.tube not in tubes:
            raise ValueError(
                f"{site.name}.tube: no tube '{site.tube}'; {suggest(site.tube, tubes)}"
            )
        if site.tube is not None and tubes[site.tube].is_tank:
            _suits_a_tank(site, shape_in_a_tank)


def _flows_are_known(experiment: Experiment) -> bool:
    """Whether the direction of each flow follows from what is stated."""
    names = {tube.name for tube in experiment.tubes}
    free = experiment.fit.free
    several_pumps = any(tube.pumped for tube in experiment.tubes)
    sized = any(split_name(name)[0] in names and split_name(name)[1] != "volume" for name in free)
    return not (sized or (several_pumps and ("v0" in free or experiment.channel.v0 is None)))


def _receivers_are_reached(experiment: Experiment) -> None:
    network = experiment.network
    if experiment.fit.free_tubes or not _flows_are_known(experiment):
        return
    reached = set()
    for release in experiment.releases:
        vessel = network[release.tube]
        if not vessel.flow_rate:
            raise ValueError(
                f"{release.name}.tube: nothing flows through '{vessel.name}'; check its nodes"
            )
        reached |= {vessel.name, *network.fed_by(vessel)}
    for receiver in experiment.receivers:
        if receiver.tube not in reached:
            sources = listed(sorted({str(release.tube) for release in experiment.releases}))
            raise ValueError(
                f"{receiver.name}.tube: the flow carries nothing from {sources} to "
                f"'{receiver.tube}'; move the receiver, or check the tubes' nodes"
            )


def check_network(experiment: Experiment) -> None:
    """Raise `ValueError` unless the tubes, and what is placed in them, make sense."""
    if not experiment.tubes:
        placed = [one.name for one in experiment.sites if one.tube]
        for name in (*placed, *experiment.fit.free_tubes):
            raise ValueError(
                f"{name}.tube: the experiment has no [[tubes]]; add them, or remove it"
            )
        return
    _rest_suits_a_network(experiment)
    _pumps_agree(experiment)
    _sites_are_in_tubes(experiment)
    _receivers_are_reached(experiment)


def direction_notices(experiment: Experiment) -> tuple[Notice, ...]:
    """Return a warning if flows run against the tubes' `from` and `to`, which may be a slip."""
    if not experiment.tubes:
        return ()
    network = experiment.network
    backward = [
        one for one in experiment.tubes if network[one.name].backward and not one.either_way
    ]
    if not backward:
        return ()
    open_ends = layout_for(experiment.tubes).open_ends
    draining = [tube.name for tube in backward if tube.start in open_ends]
    if draining:
        message = (
            f"fluid leaves through {listed(draining)}, which is written as an inlet. Give an inlet "
            "a flow_rate, or check the names of its nodes"
        )
    else:
        message = (
            f"the flow runs from `to` to `from` in {listed([tube.name for tube in backward])}. The "
            f"channel's flow is pumped through the first tube, '{experiment.tubes[0].name}'"
        )
    message += "; if that is right, write either_way = true"
    return (Notice("flow-reversed", message, ALARM if draining else NOTE),)
