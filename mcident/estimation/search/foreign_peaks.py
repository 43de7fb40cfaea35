"""A matched filter finds starting values for peak artefacts whose time is not stated."""

from mcident.estimation.likelihood.matched_filter import MatchedFilter
from mcident.estimation.prepare.variables import moved_to
from mcident.estimation.search.basins import Basins


def place_foreign_peaks(basins: Basins) -> None:
    """Put each such peak where the best fit so far misses most, and descend from there.

    Until then the peak lies far outside the recording, where it changes nothing.
    """
    objective = basins.objective
    experiment = objective.data.experiments[0]
    receivers = [receiver.name for receiver in experiment.receivers]
    for peak in (artefact for artefact in experiment.artefacts if artefact.at is None):
        receiver = receivers.index(peak.receiver or receivers[0])
        x = basins.best.x
        matches = [
            MatchedFilter.of(objective, x, trace).peak(trace.features.outline.width)
            for trace in objective.data.traces
            if trace.receiver == receiver
        ]
        if matches:
            best = max(matches)._asdict()
            values = {f"{peak.name}.{key}": best[key] for key in ("at", "width", "height")}
            basins.settled(moved_to(objective.variables, x, values))
