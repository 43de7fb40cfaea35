"""What a candidate cause is: it looks at a `Misfit`, and proposes `Addition`s to the experiment."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mcident.channel.physics.regime import regime
from mcident.diagnosis.artefacts import Artefacts
from mcident.estimation.problem import Optimum, Problem, white_noise
from mcident.experiment.experiment import Experiment

Row = dict[str, Any]


@dataclass(frozen=True)
class Addition:
    """One way in which a cause changes an experiment.

    Attributes
    ----------
    cause : Cause
        The cause that proposes the change.
    free : tuple of str
        The parameters that become free.
    rows : dict
        The tables to append to the experiment's lists, such as "parts" or "artefacts".
    per_recording : tuple of str
        The parameters that then differ between recordings.
    heirs : tuple of str
        The parameters that take the place of D, and inherit its bounds.
    bounds : dict
        The bounds of the new parameters, in SI units.
    channel : dict
        The tables to put into the channel, such as "pulsation".
    form : str
        A word that tells this addition from the others of its cause, if there are any.
    gain : float, optional
        The fall in chi-square that it promises, where a score test would not find that.
    """

    cause: "Cause"
    free: tuple[str, ...] = ()
    rows: dict[str, list[Row]] = field(default_factory=dict)
    per_recording: tuple[str, ...] = ()
    heirs: tuple[str, ...] = ()
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    channel: dict[str, Row] = field(default_factory=dict)
    form: str = ""
    gain: float | None = None

    def applied(self, experiment: Experiment) -> Experiment:
        """Return the experiment with this change made."""
        fit = experiment.fit.model_dump()  # as in a file, where `free` lists the tubes too
        free = tuple(dict.fromkeys([*fit["free"], *self.free]))
        bounds = {**fit["bounds"], **self.bounds}
        tables: dict[str, Any] = {
            key: [*getattr(experiment, key), *rows] for key, rows in self.rows.items()
        }
        tables["channel"] = {**experiment.channel.model_dump(), **self.channel}
        if self.heirs:
            free = tuple(name for name in free if name != "D")
            if limits := bounds.pop("D", None):
                bounds |= dict.fromkeys(self.heirs, limits)
            tables["channel"]["D"] = None
            tables["track"] = {}  # it may name D, and no fit uses it
        own = tuple(dict.fromkeys([*fit["per_recording"], *self.per_recording]))
        changed = {"free": free, "bounds": bounds, "per_recording": own}
        return experiment.replace(fit={**fit, **changed}, **tables)


@dataclass(frozen=True, eq=False)
class Misfit:
    """An experiment and its best fit, from whose residuals the causes propose their additions."""

    experiment: Experiment
    problem: Problem
    optimum: Optimum

    @cached_property
    def values(self) -> Experiment:
        """The experiment of the first recording, with the fitted values."""
        return self.optimum.objective.experiments(self.optimum.x)[0]

    @property
    def alpha(self) -> float:
        """The fitted dispersion factor of the slowest species. It is infinite without flow."""
        slowest = min(component.D for component in self.values.components())
        return (regime(self.values).alpha or math.inf) * slowest / self.values.diffusion[0]

    @property
    def is_one_recording(self) -> bool:
        """Whether a single recording is fitted."""
        return len(self.problem.trials) == 1

    @cached_property
    def artefacts(self) -> Artefacts:
        """The step, peak and curve that suit the residuals best."""
        return Artefacts(self.problem, self.optimum)

    def excess(self, times_the_noise: float = 1.0) -> float:
        """Return by how much chi-square exceeds this multiple of the white noise in each trace."""
        objective = self.optimum.objective
        noise = objective.noise(objective.predict(self.optimum.x))[0]
        traces = (noise[trace.span] for trace in objective.data.traces)
        each = (one @ one - times_the_noise * len(one) * white_noise(one) ** 2 for one in traces)
        return float(sum(max(excess, 0.0) for excess in each))

    def unused(self, name: str) -> str:
        """Return this name, with a number if the experiment has it already."""
        taken = {owner.casefold() for owner, _ in self.experiment.owners()}
        numbered = (f"{name}{number}" for number in itertools.count(2))
        return next(one for one in itertools.chain([name], numbered) if one not in taken)

    def frees(self, name: str) -> bool:
        """Return whether this parameter is free already."""
        return name in self.experiment.fit.free


class Cause:
    """Something that a rig may have and its experiment file may lack.

    Attributes
    ----------
    code : str
        Its stable name in results.
    meaning : str
        What it is, for people to read.
    check : str
        The measurement that would tell it from other causes.
    warnings : tuple of str
        For a cause that every fit allows for: the codes of the warnings that reveal it.
    needs_search : bool
        Whether its fit must search afresh. Otherwise it starts from the fit that lacks the cause.
    """

    code = ""
    meaning = ""
    check = ""
    warnings: tuple[str, ...] = ()
    needs_search = False

    def applies(self, misfit: Misfit) -> bool:
        """Return whether it can be tried: the experiment lacks it, and the model can hold it."""
        return True

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        """Yield each way to add a cause that applies. There is none if the residuals exclude it."""
        return iter(())

    def is_far_fetched(self, addition: Addition, fitted: Misfit) -> bool:
        """Return whether the fitted values suggest that it only imitates another cause."""
        return False
