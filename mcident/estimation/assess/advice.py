"""Sentences that tell a user why something cannot be known, and what would help."""

import math

from mcident._types import Array
from mcident.channel.physics.regime import regime
from mcident.errors import NOTE, Notice
from mcident.estimation.assess.ranges import ON_LIMIT
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import Variable
from mcident.estimation.result import Estimate
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Kind, Role

_FLOW_DOMINATES = 0.05  # the alpha below which diffusion leaves little trace
_CARRIED = 30.0  # above this axial Peclet number the flow, not diffusion, carries the pulse
_MIXED = 0.15  # above this alpha the signal begins to forget the place in the cross-section

_WHY_TWO_SOLUTIONS = {
    Role.DIFFUSION: "A small D widens a pulse through the flow profile as much as a large D does "
    "by diffusion alone. Exclude one with channel.fluid or fit.bounds, or add a recording at "
    "another flow rate.",
    Role.ANGLE: "An angle and its mirror image look alike. Add a receiver at another angle, or "
    "exclude one with fit.bounds.",
}
_EXCLUDE_ONE = "Exclude one with fit.bounds, or add a receiver."


def _limit(name: str, estimate: Estimate) -> str:
    low, high = (
        None if end is None else shown_value(end, estimate.unit) for end in estimate.interval
    )
    if low and high:
        return f"Any value from {low} to {high} fits."
    if low or high:
        return f"The data only show that {name} is {f'above {low}' if low else f'below {high}'}."
    return "The data set no limit on it."


def _physical_cause(experiment: Experiment, kind: Kind, open_below: bool) -> str | None:
    alphas = [regime(experiment, receiver.name).alpha for receiver in experiment.receivers]
    alpha = min((alpha for alpha in alphas if alpha is not None), default=math.inf)
    channel = experiment.channel
    if kind.role is Role.DIFFUSION and open_below and alpha < _FLOW_DOMINATES:
        return (
            "Flow dominates: the particles diffuse too little on their way to leave a trace. Slow "
            "the flow, use a narrower tube, or move the receiver further downstream."
        )
    peclet = regime(experiment).peclet
    by_distance = alpha * peclet**2 if peclet else 0.0
    if kind.role is Role.SPEED and open_below and peclet < 1 and by_distance < _CARRIED:
        return (
            "Diffusion dominates: the flow moves the particles too little. Move the receiver "
            "further away."
        )
    if kind.role is Role.ANGLE and not any(receiver.r for receiver in experiment.receivers):
        return "No receiver is off the axis, so every angle looks the same. Add two that are."
    if kind.transverse and _MIXED < alpha < math.inf:
        mixing = experiment["v0"] * channel.mean_ratio * channel.radius**2 / experiment.diffusion[0]
        return (
            f"The cross-section has mixed before the receiver (alpha = {alpha:.2g}); move it "
            f"closer than {shown_value(_FLOW_DOMINATES * mixing, 'm')} to the release, or speed "
            "up the flow."
        )
    return None


def _statistical_cause(variable: Variable, at: float, partners: tuple[str, ...]) -> str:
    limits = zip(variable.causes, variable.limits, strict=True)
    if any(cause == "bound" and abs(at - end) < ON_LIMIT for cause, end in limits):
        return "The fit presses against fit.bounds. Widen them, or check the model."
    if partners:
        return (
            f"A change in it can be made up for by {', '.join(partners[:4])}. State the value of "
            "one of them, or add a receiver at another distance."
        )
    return "Its effect on the signal is lost in the noise. Record with less noise, or state it."


def explain_unknown(
    objective: Objective, x: Array, k: int, estimate: Estimate, mismatch: bool
) -> str:
    """Say why variable k is not identifiable, and what would help."""
    variable = objective.variables[k]
    if estimate.alternatives:
        values = (shown_value(v, estimate.unit) for v in (estimate.best, *estimate.alternatives))
        advice = _WHY_TWO_SOLUTIONS.get(variable.role, _EXCLUDE_ONE)
        return f"{' and '.join(values)} fit equally well. {advice}"
    experiment = objective.experiments(x)[variable.trials[0]]
    cause = _physical_cause(experiment, variable.kind, estimate.interval[0] is None)
    if mismatch and not cause:
        cause = "The model's misfit makes the interval this wide. Run `mcident diagnose`."
    cause = cause or _statistical_cause(variable, x[k], estimate.trades_with)
    return f"{_limit(variable.name, estimate)} {cause}"


def explain_misfit(size: float, estimate: Estimate) -> str:
    """Say that a value is withheld, as the model misses the share `size` of the signal."""
    return (
        f"The model misses {min(size, 1.0):.0%} of the signal, so the best fit's "
        f"{shown_value(estimate.best, estimate.unit)} may be far off. Find the cause with "
        "`mcident diagnose`."
    )


def other_root_notice(name: str, best: float, other: float) -> Notice:
    """Say which root of the Taylor-Aris dispersion, D + (mean speed R)² / (48 D), was chosen."""
    return Notice(
        "second-solution",
        f"{name} = {other:.3g} m^2/s gives nearly the same pulse, since a small and a large D can "
        f"widen it equally. {best:.3g} m^2/s is chosen as the more plausible value; if that is "
        "wrong, state channel.fluid or fit.bounds",
        NOTE,
    )
