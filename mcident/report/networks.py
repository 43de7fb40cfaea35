"""The tables of a network: its flows, and the tubes in which a release may be."""

from mcident.errors import InputError
from mcident.estimation.result import FitResult
from mcident.experiment.display import shown_interval, shown_value
from mcident.experiment.experiment import Experiment
from mcident.report.text_table import TextTable, number

_MOST_PLACES = 12
_SI_UNITS = {"flow_rate": "m^3/s", "v0": "m/s", "mean_time": "s"}


def require_network(experiment: Experiment) -> None:
    """Raise `InputError` unless the experiment is a network whose flows are all known."""
    if not experiment.tubes:
        raise InputError("tubes: only a network can be drawn or listed, and this is a single tube")
    tubes = {tube.name for tube in experiment.tubes}
    for name, value in experiment.values().items():
        if value is None and (name == "v0" or name.rpartition(".")[0] in tubes):
            raise InputError(f"{name}: the flows depend on it; give it a value, or fit it first")


def flows_of(experiment: Experiment) -> list[dict[str, str | float | None]]:
    """Return each tube's flow in SI units. `from` and `to` are in the direction of the flow."""
    require_network(experiment)
    network = experiment.network
    D = experiment.get("D")
    return [
        {
            "name": vessel.name,
            "from": network.nodes[vessel.inlet],
            "to": network.nodes[vessel.outlet],
            "flow_rate": vessel.flow_rate,
            "v0": None if vessel.is_tank else vessel.v0,
            "mean_time": vessel.mean_time if vessel.flow_rate else None,
            "alpha": D * vessel.mean_time / vessel.radius**2 if D and vessel.v0 else None,
        }
        for vessel in network.vessels
    ]


def _cell(key: str, value: str | float | None) -> str:
    if isinstance(value, str):
        return value
    return shown_value(value, _SI_UNITS[key]) if value and key in _SI_UNITS else number(value)


def flow_table(experiment: Experiment) -> TextTable:
    """Return a row for each tube and tank."""
    rows = [[_cell(*item) for item in row.items()] for row in flows_of(experiment)]
    header = ["tube", "flows from", "to", "flow rate", "v0", "mean time", "alpha"]
    caption = (
        "v0 is the speed on the tube's axis. The mean time is the volume over the flow rate, and "
        "alpha is that time divided by the time to diffuse across the tube."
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
        caption = "Each z counts from its tube's node `from`, and holds if the release is in it."
        if len(places) > _MOST_PLACES:
            caption += f" The JSON lists {len(places) - _MOST_PLACES} more tubes."
        header = ["tube", "probability", "z", "95% interval"]
        tables.append(TextTable(f"The tube of {name}", header, rows, caption))
    return tables
