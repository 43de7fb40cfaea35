"""A study can compare whole experiments, or the receivers of one experiment."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import split_name
from mcident.experiment.receiver import Receiver
from mcident.studies.settings import adjusted, in_units, setting_names

# The columns that say what a row compares.
COMPARED = ("experiment", "receiver")
ANY_RECEIVER = "receiver"  # as the owner of a setting, it stands for each entry's only receiver


class Entry(NamedTuple):
    """An entry is one compared experiment, with its `labels` for the columns `COMPARED`."""

    labels: dict[str, str]
    experiment: Experiment

    @property
    def title(self) -> str:
        return ", ".join(self.labels.values())

    def own_name(self, setting: str) -> str | None:
        """Return the name under which this experiment has a setting, or None if it has none."""
        known = setting_names(self.experiment)
        owner, _, key = setting.partition(".")
        first, *others = self.experiment.receivers
        if setting not in known and owner == ANY_RECEIVER and not others:
            setting = first.parameter(key)
        return setting if setting in known else None

    def at(self, settings: Mapping[str, float]) -> Experiment:
        """Return the experiment with those of these settings that it has."""
        own = {name: value for key, value in settings.items() if (name := self.own_name(key))}
        return adjusted(self.experiment, own)


def _alone(experiment: Experiment, receiver: Receiver) -> Experiment:
    """Return the experiment without its other receivers, and without what is said of them."""
    others = {one.name for one in experiment.receivers} - {receiver.name}

    def is_kept(name: str) -> bool:
        return split_name(name)[0].removesuffix(".binding") not in others

    first = experiment.receivers[0].name
    fit = {
        "free": tuple(filter(is_kept, experiment.fit.free)),
        "bounds": {name: own for name, own in experiment.fit.bounds.items() if is_kept(name)},
        "per_recording": (),
    }
    return experiment.with_tables(
        receivers=(receiver,),
        artefacts=tuple(a for a in experiment.artefacts if (a.receiver or first) == receiver.name),
        uncertainty={name: own for name, own in experiment.uncertainty.items() if is_kept(name)},
        fit=experiment.fit.model_copy(update=fit),
        track=type(experiment.track)(),
        recordings=(),
    )


def entries_of(experiments: Experiment | Mapping[str, Experiment], apart: bool) -> list[Entry]:
    """Return an entry for each experiment, or if they are to be `apart`, for each receiver."""
    entries = []
    if isinstance(experiments, Experiment):
        entries = [Entry({}, experiments)]
    elif isinstance(experiments, Mapping):
        entries = [Entry({"experiment": str(name)}, one) for name, one in experiments.items()]
    if not entries or not all(isinstance(entry.experiment, Experiment) for entry in entries):
        raise InputError('experiment: give one, or several by their names, as in {"a": a, "b": b}')
    if not apart:
        return entries
    return [
        Entry({**labels, "receiver": receiver.name}, _alone(experiment, receiver))
        for labels, experiment in entries
        for receiver in experiment.receivers
    ]


def swept_values(
    entries: Sequence[Entry], sweep: Mapping[str, Sequence[float | str]]
) -> tuple[dict[str, list[float]], list[Notice]]:
    """Return each setting's values in SI units, and a note on the entries that lack a setting."""
    values = {}
    notices = []
    for setting, given in sweep.items():
        having = next((entry for entry in entries if entry.own_name(setting)), entries[0])
        values[setting] = in_units(having.experiment, having.own_name(setting) or setting, given)
        if lacking := [f"'{entry.title}'" for entry in entries if not entry.own_name(setting)]:
            message = (
                f"{setting} is no setting of {', '.join(lacking)}, so it changes nothing there"
            )
            notices.append(Notice("option-unused", message))
    return values, notices
