"""Laying a trial shape over the data: its arrival, width and height are matched to the pulse's.

Scaling D and v0 together stretches the response in time without changing its shape, and needs no
new table. So a search only has to try shapes.
"""

import numpy as np

from mcident._types import Array
from mcident.channel.compose.sources import course
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.features import Outline, outline
from mcident.estimation.prepare.observations import Trace
from mcident.estimation.prepare.variables import having
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role


class Aligner:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.data, self.variables = objective, objective.data, objective.variables
        self.free = {variable.parameter for variable in self.variables if variable.sought}
        # What is changed to make the pulse arrive earlier or later.
        self.pace = with_role(sorted(self.free), Role.POSITION)[:1] * (
            "release.time" not in self.free
        )
        if "v0" in self.free:
            self.pace = ["v0", *with_role(sorted(self.free), Role.DIFFUSION)]
        self.moving = having(self.variables, Role.TIMING, Role.GAIN, Role.STRENGTH, Role.BASELINE)
        self.moving &= [variable.sought for variable in self.variables]
        self.moving |= [v.parameter in self.pace[:1] for v in self.variables]

    def _outline(self, experiment: Experiment, trace: Trace) -> Outline:
        """Of the model, in times since the release."""
        release, times = experiment.release, self.data.times[trace.trial]
        until = max(release.age_at(times[-1]), times[-1] - times[0])
        pulse = self.objective.model.pulse(experiment, trace.receiver, until)
        slots = release.slots()
        ages = np.concatenate([pulse.knots, pulse.knots + pulse.duration])
        if release.inlet or len(slots) > 1:
            first = pulse.knots[np.argmax(pulse.values[:, 0] > 0.01 * pulse.values.max())]
            start = release.inlet.times[0] if release.inlet else 0.0
            ages = first + start + np.linspace(0, times[-1] - times[0], 2 * len(times))
        else:
            ages = np.sort(ages) + (release.pulses()[0][0] - release.time)
        return outline(
            ages,
            course(pulse, ages + release.time, release)[:, 0],
            trace.features.outline.share,
            bool(release.rate),
        )

    def _lead(self, experiment: Experiment) -> float:
        """The part of the onset that the time course of the release causes."""
        release = experiment.release
        if release.inlet:
            return outline(np.array(release.inlet.times), release.inlet.rates()).onset
        return float(release.pulses()[0][0] - release.time)

    def _move(self, x: Array, name: str, changes: Array) -> None:
        """Add to a parameter's coordinates the mean of their recordings' changes."""
        for k, variable in enumerate(self.variables):
            if variable.parameter == name:
                x[k] += np.mean(changes[list(variable.trials)])
        np.clip(x, self.objective.low, self.objective.high, out=x)

    def _stretch(self, x: Array) -> float:
        logs = []
        for trace, experiment in zip(self.data.leaders, self.objective.experiments(x), strict=True):
            seen = trace.features.outline
            model = self._outline(experiment, trace)
            lead = self._lead(experiment)
            travel = max(seen.onset - experiment.release.time - lead, 0.02 * seen.width)
            ratio = travel / max(model.onset - lead, 0.02 * model.width)
            if "release.time" in self.free:
                ratio = min(max(seen.width / model.width, 1 / 3), 3)
            logs.append(np.clip(np.log(ratio), -3, 3))
        sign = 1.0 if self.pace[0].endswith(".z") and self.pace[0] != "release.z" else -1.0
        for name in self.pace:
            self._move(x, name, sign * np.array(logs))
        return float(np.abs(np.mean(logs)))

    def _place(self, x: Array) -> None:
        """Set the release time, gains and amount."""
        experiments = self.objective.experiments(x)
        wanted: dict[tuple[str, int], float] = {}
        for trace in self.data.traces:
            experiment, seen = experiments[trace.trial], trace.features
            receiver, leads = experiment.receivers[trace.receiver], trace in self.data.leaders
            gain = f"{receiver.name}.gain"
            strength = "release.rate" if experiment.release.rate else "release.amount"
            if gain not in self.free and not (leads and {"release.time", strength} & self.free):
                continue
            model = self._outline(experiment, trace)
            ratio = seen.outline.height / max(model.height, 1e-30 * seen.outline.height)
            wanted[gain, trace.trial] = seen.sign * ratio
            if leads:
                wanted["release.time", trace.trial] = seen.outline.onset - model.onset
            if leads and gain not in self.free:
                wanted[strength, trace.trial] = (
                    experiment.release.strength * ratio / (abs(receiver.gain) or 1.0)
                )
        for k, variable in enumerate(self.variables):
            keys = [(variable.parameter, i) for i in variable.trials]
            found = [variable.coordinate(wanted[key]) for key in keys if key in wanted]
            if found and variable.sought:
                x[k] = np.mean(found)

    def __call__(self, x: Array) -> tuple[Array, float]:
        """The aligned point, and the cost that a small further alignment would leave."""
        objective = self.objective
        x = np.clip(x, objective.low, objective.high)
        for _ in range(3 if self.pace else 0):
            if self._stretch(x) < 0.2:
                break
        self._place(x)
        active = self.moving | np.array([v.parameter in self.pace for v in self.variables])
        prediction, jacobian = objective.slopes(x, active)
        columns = jacobian[:, self.moving]
        if len(self.pace) > 1:  # D follows v0
            speeds = having(self.variables, Role.SPEED)[self.moving]
            following = jacobian[:, active & ~self.moving].sum(axis=1, keepdims=True)
            columns[:, speeds] += following * (columns[:, speeds] != 0)
        # A wrong height counts for less than a wrong shape, since other parameters will mend it.
        signal = prediction - objective.baseline(objective.experiments(x))
        columns = np.column_stack([columns, signal]) / objective.sd[:, None]
        residuals = (prediction - objective.target) / objective.sd
        hessian, gradient = columns.T @ columns, columns.T @ residuals
        hessian[-1, -1] *= 1.1
        hessian += np.eye(len(hessian)) * (1e-3 * hessian[-1, -1] + 1e-9 * np.diag(hessian) + 1e-9)
        return x, float(residuals @ residuals - gradient @ np.linalg.solve(hessian, gradient))
