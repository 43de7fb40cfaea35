"""A trial pulse is aligned with the data by matching its arrival, width and height.

Scaling D and v0 together stretches the response in time without changing its shape, and needs no
new table. So a search only has to try shapes.
"""

from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.compose.sources import course
from mcident.channel.numerics.pulse import Pulse
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.features import Outline, outline
from mcident.estimation.prepare.observations import Trace
from mcident.estimation.prepare.variables import direction, having
from mcident.estimation.search.timing import has_times_to_find, placed_in_time
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, split_name, with_role
from mcident.experiment.release import Release

# A pulse is stretched at most this many times, as each stretch changes its shape a little.
_STRETCHES = 3
# A stretch by fewer e-folds of time than this is the last one.
_CLOSE = 0.2
# One stretch changes the time by at most this many e-folds.
_MAX_STRETCH = 3.0
_MAX_BY_WIDTH = 3.0  # a width is a rough guide, so it stretches by at most this factor
# The model's pulse begins where it first exceeds this share of its height.
_VISIBLE = 0.01
# A travel time is at least the pulse's width over this, so that its logarithm exists.
_WIDTHS_IN_A_TRAVEL = 50
# A wrong height is mostly forgiven, as other parameters will mend it: a tenth of its cost stays.
_HEIGHT_DAMPING = 1.1
# A step of a whole unit costs this share of the signal's chi-square, which keeps steps small.
_STEP_PENALTY = 1e-3


class Candidate(NamedTuple):
    """A candidate is a point with its chi-square."""

    x: Array
    cost: float


def further(experiment: Experiment, name: str) -> float:
    """Return the sign of the step in this z's coordinate that lengthens the pulse's way."""
    return -1.0 if experiment.release_named(split_name(name)[0]) else 1.0


def faster(sought: set[str]) -> dict[str, float]:
    """Return the step in the coordinates that makes the flow e times as fast.

    It is empty if the flow is known.
    """
    if "v0" in sought:
        return {"v0": 1.0}
    return {"viscosity": -1.0} if "viscosity" in sought else {}


def _lead(release: Release) -> float:
    """Return the delay of the onset that the release's own time course causes, in seconds."""
    if release.inlet:
        return outline(np.array(release.inlet.times), release.inlet.rates()).onset
    starts = release.pulses()[0]
    return float(starts[0] - release.time) if len(starts) else 0.0


def _telling_times(pulse: Pulse, release: Release, recorded: Array) -> Array:
    """Return times that resolve a release's first pulse, even if the recording misses it."""
    if release.inlet or len(release.slots()) > 1:
        first = pulse.knots[np.argmax(pulse.values[:, 0] > _VISIBLE * pulse.values.max())]
        start = release.inlet.times[0] if release.inlet else release.start - release.time
        ages = first + start + np.linspace(0, np.ptp(recorded), 2 * len(recorded))
    else:
        ages = np.concatenate([pulse.knots, pulse.knots + pulse.duration]) + _lead(release)
    return np.asarray(release.time + ages)


class Aligner:
    """An aligner stretches, shifts and scales a point's pulse on to that of the data.

    `pace` is the step in the coordinates that makes the pulse arrive e times as soon.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.data = objective.data
        self.variables = objective.variables
        self.sought = {variable.parameter for variable in self.variables if variable.sought}
        experiment = self.data.experiments[0]
        first = experiment.first_release
        self.time_is_free = first.parameter("time") in self.sought
        self.pace = faster(self.sought)
        positions = with_role(sorted(self.sought), Role.POSITION)
        if self.pace:
            self.pace |= dict.fromkeys(with_role(self.sought, Role.DIFFUSION), 1.0)
            self.pace |= {name: 1.0 for name in self.sought if name.endswith(".flow_rate")}
        elif positions and not (self.time_is_free or experiment.tubes or experiment.releases[1:]):
            self.pace = {positions[0]: -further(experiment, positions[0])}

    def _outline(self, experiment: Experiment, trace: Trace) -> Outline:
        """Return the outline of the model's pulse, in seconds since the first release."""
        model = self.objective.model
        recorded = self.data.times[trace.trial]
        until = max(experiment.age_at(recorded[-1]), float(np.ptp(recorded)))
        pulses = [
            (model.pulse(experiment, trace.receiver, until, r), r) for r in experiment.releases
        ]
        times = np.unique(np.concatenate([_telling_times(*pair, recorded) for pair in pulses]))
        if experiment.receivers[trace.receiver].binding:
            curve = model.solve(experiment, times).signals[:, trace.receiver]
        else:
            curve = np.sum([course(pulse, times, r)[:, 0] for pulse, r in pulses], axis=0)
        ages = times - experiment.first_release.time
        return outline(ages, curve, trace.features.outline.share, not experiment.ends)

    def _earliness(self, experiment: Experiment, trace: Trace) -> float:
        """Return the logarithm of the factor by which the model's pulse is too quick."""
        seen = trace.features.outline
        model = self._outline(experiment, trace)
        if self.time_is_free:
            ratio = np.clip(seen.width / model.width, 1 / _MAX_BY_WIDTH, _MAX_BY_WIDTH)
        else:
            release = experiment.first_release
            travel = max(
                seen.onset - release.time - _lead(release), seen.width / _WIDTHS_IN_A_TRAVEL
            )
            ratio = travel / max(model.onset - _lead(release), model.width / _WIDTHS_IN_A_TRAVEL)
        return float(np.clip(np.log(ratio), -_MAX_STRETCH, _MAX_STRETCH))

    def _stretched(self, x: Array) -> Array:
        """Return the point moved along `pace` until its pulse arrives with the data's."""
        step = direction(self.variables, self.pace)
        for _ in range(_STRETCHES if self.pace else 0):
            experiments = self.objective.experiments(x)
            early = np.array(list(map(self._earliness, experiments, self.data.leaders)))
            each = [early[list(variable.trials)].mean() for variable in self.variables]
            x = self.objective.clipped(x - step * each)
            if abs(early.mean()) < _CLOSE:
                break
        return x

    def _wanted(self, experiment: Experiment, trace: Trace) -> dict[str, float]:
        """Return the gain that gives the model this trace's height.

        For the clearest trace of a recording, the release times and amounts are returned too.
        """
        receiver = experiment.receivers[trace.receiver]
        gain = receiver.parameter("gain")
        leads = trace in self.data.leaders
        if gain not in self.sought and not (
            leads and with_role(self.sought, Role.TIMING, Role.STRENGTH)
        ):
            return {}
        seen = trace.features.outline
        model = self._outline(experiment, trace)
        ratio = seen.height / max(model.height, 1e-30 * seen.height)
        wanted = {gain: trace.features.sign * ratio}
        delay = seen.onset - model.onset - experiment.first_release.time
        for release in experiment.releases if leads else ():
            if self.time_is_free:
                wanted[release.parameter("time")] = release.time + delay
            if gain not in self.sought and not receiver.binding:
                strength = release.strength * ratio / (abs(receiver.gain) or 1.0)
                wanted[release.parameter(release.strength_key)] = strength
        return wanted

    def scaled(self, x: Array) -> Array:
        """Return the point with the release times, gains and amounts that match the data."""
        experiments = self.objective.experiments(x)
        wanted: list[dict[str, float]] = [{} for _ in experiments]
        for trace in self.data.traces:
            wanted[trace.trial] |= self._wanted(experiments[trace.trial], trace)
        x = x.copy()
        for k, variable in enumerate(self.variables):
            values = [wanted[i].get(variable.parameter) for i in variable.trials]
            found = [variable.coordinate(value) for value in values if value is not None]
            if found and variable.sought:
                x[k] = np.mean(found)
        return x

    def laid_over(self, x: Array) -> Array:
        """Return the point with its first pulse stretched, shifted and scaled on to the data's."""
        return self.scaled(self._stretched(self.objective.clipped(x)))

    def remaining_cost(self, x: Array) -> float:
        """Return the chi-square that a small further alignment would leave.

        It is predicted for one damped Gauss-Newton step in time, pace, height and baseline.
        """
        objective = self.objective
        simple = having(self.variables, Role.TIMING, Role.GAIN, Role.STRENGTH, Role.BASELINE)
        simple &= [variable.sought for variable in self.variables]
        step = direction(self.variables, self.pace)
        prediction, jacobian = objective.slopes(x, simple | (step != 0))
        columns = [jacobian[:, simple]]
        # Recordings are stretched one by one if each has a pace of its own.
        leading = [v for v in self.variables if v.parameter in list(self.pace)[:1]]
        trials = np.concatenate([np.full(len(t.rows), t.trial) for t in self.data.traces])
        columns += [np.where(np.isin(trials, v.trials), jacobian @ step, 0.0) for v in leading]
        design = np.column_stack([*columns, prediction - objective.baseline(x)])
        design /= objective.sd[:, None]
        residuals = (prediction - objective.target) / objective.sd
        hessian = design.T @ design
        gradient = design.T @ residuals
        hessian[-1, -1] *= _HEIGHT_DAMPING
        hessian += np.diag(_STEP_PENALTY * hessian[-1, -1] + 1e-9 * np.diag(hessian) + 1e-9)
        return float(residuals @ residuals - gradient @ np.linalg.solve(hessian, gradient))

    def __call__(self, x: Array) -> Candidate:
        """Return the aligned point, with the cost that a small further alignment would leave."""
        x = self.objective.clipped(x)
        points = [self.laid_over(x)]
        if has_times_to_find(self.data.experiments[0], self.sought):
            # The first pulse may be any release's, so the flow is also tried as it was.
            points += [placed_in_time(self.objective, one, self.sought) for one in (points[0], x)]
        candidates = (Candidate(point, self.remaining_cost(point)) for point in points)
        return min(candidates, key=lambda candidate: candidate.cost)
