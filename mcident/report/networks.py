"""The tables of a network: its flows, and the tubes in which a release may be."""

from mcident.errors import InputError
from mcident.estimation.result import FitResult
from mcident.experiment.display import shown_interval, shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.hydraulics import listed
from mcident.experiment.network import layout_for
from mcident.report.text_table import TextTable, number

_MOST_PLACES = 12
_SI_UNITS = {"flow_rate": "m^3/s", "v0": "m/s", "mean_time": "s"}


def require_network(experiment: Experiment) -> None:
    """Raise `InputError` unless the experiment is a network."""
    if not experiment.tubes:
        raise InputError("tubes: only a network can be drawn or listed, and this is a single tube")


def has_shares(experiment: Experiment) -> bool:
    """Return whether the stated values decide how the flow is shared among the tubes."""
    tubes = {tube.name for tube in experiment.tubes}
    unknown = [name for name, value in experiment.values().items() if value is None]
    if "v0" in unknown and any(tube.pumped for tube in experiment.tubes):
        return False
    return not any(name.rpartition(".")[0] in tubes for name in unknown)


def has_flows(experiment: Experiment) -> bool:
    """Return whether the stated values decide every flow rate."""
    return has_shares(experiment) and experiment.channel.v0 is not None


def flows_of(experiment: Experiment) -> list[dict[str, str | float | None]]:
    """Return each tube's flow in SI units, with None for what depends on an unknown value.

    `from` and `to` are in the direction of the flow, and `share` is of the first tube's flow.
    """
    require_network(experiment)
    network = experiment.network
    D = experiment.get("D")
    shares, flows = has_shares(experiment), has_flows(experiment)
    rows: list[dict[str, str | float | None]] = []
    for vessel in network.vessels:
        has_speed = flows and vessel.v0
        rows.append(
            {
                "name": vessel.name,
                "from": network.nodes[vessel.inlet],
                "to": network.nodes[vessel.outlet],
                "share": vessel.flow_rate / network.vessels[0].flow_rate if shares else None,
                "flow_rate": vessel.flow_rate if flows else None,
                "v0": vessel.v0 if has_speed else None,
                "mean_time": vessel.mean_time if flows and vessel.flow_rate else None,
                "alpha": D * vessel.mean_time / vessel.radius**2 if D and has_speed else None,
            }
        )
    return rows


def _ends_and_pumps(experiment: Experiment) -> str:
    """Return sentences that name the pumps and the open ends, among which a slip would show."""
    network = experiment.network
    open_ends = layout_for(experiment.tubes).open_ends
    moving = [vessel for vessel in network.vessels if vessel.flow_rate]
    named = {
        "Pumped tubes": [one.name for k, one in enumerate(experiment.tubes) if one.pumped or not k],
        "Inlet nodes": sorted(open_ends & {network.nodes[one.inlet] for one in moving}),
        "Outlet nodes": sorted(open_ends & {network.nodes[one.outlet] for one in moving}),
    }
    return " ".join(f"{kind}: {listed(names) or 'none'}." for kind, names in named.items())


def _cell(key: str, value: str | float | None) -> str:
    if isinstance(value, str):
        return value
    if key == "share" and value is not None:
        return f"{value:.1%}"
    return shown_value(value, _SI_UNITS[key]) if value and key in _SI_UNITS else number(value)


def flow_table(experiment: Experiment) -> TextTable:
    """Return a row for each tube and tank."""
    rows = [[_cell(*item) for item in row.items()] for row in flows_of(experiment)]
    header = ["tube", "flows from", "to", "share", "flow rate", "v0", "mean time", "alpha"]
    caption = (
        f"{_ends_and_pumps(experiment)} The share is that of the first tube's flow. The mean time "
        "is the volume over the flow rate, and alpha is that time divided by the time to diffuse "
        "across the tube. A dash stands for what is unknown or does not apply."
    )
    return TextTable("Flows", header, rows, caption)


def place_tables(result: FitResult) -> list[TextTable]:
    """Return a table of tubes for each release whose tube was free."""
    tables = []
    for name, places in result.places.items():
        rows = [
            [
                tube,
                f"{place.probability:.1%}",
                shown_value(place.z, "m"),
                shown_interval(*place.interval, "m"),
            ]
            for tube, place in list(places.items())[:_MOST_PLACES]
        ]
        caption = "Each z counts from the node that you gave as its tube's `from`."
        if len(places) > _MOST_PLACES:
            caption += f" The JSON lists {len(places) - _MOST_PLACES} more tubes."
        header = ["tube", "probability", "z", "95% interval"]
        tables.append(TextTable(f"The tube of {name}", header, rows, caption))
    return tables
