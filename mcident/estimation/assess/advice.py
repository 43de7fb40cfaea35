"""Sentences that tell a user why something cannot be known, and what would help."""

import math

from mcident._types import Array
from mcident.channel.physics.regime import regime
from mcident.errors import Notice
from mcident.estimation.likelihood.objective import Objective
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Kind, Role, unit_of


def _limit(name: str, interval: tuple[float | None, float | None], unit: str) -> str:
    low, high = (None if end is None else shown_value(end, unit) for end in interval)
    if low and high:
        return f"Any value from {low} to {high} fits."
    if low or high:
        return f"The data only show that {name} is {f'above {low}' if low else f'below {high}'}."
    return "The data set no limit on it."


def _physical_cause(
    experiment: Experiment, kind: Kind, interval: tuple[float | None, float | None]
) -> str | None:
    alphas = [regime(experiment, r.name).alpha for r in experiment.receivers]
    alpha = min((a for a in alphas if a is not None), default=math.inf)
    channel = experiment.channel
    mixing_length = (
        experiment["v0"] * channel.mean_ratio * channel.radius**2 / experiment.diffusion[0]
    )
    if kind.role is Role.DIFFUSION and interval[0] is None and alpha < 0.05:
        return (
            "Flow dominates: the particles diffuse too little on their way to leave a trace. Slow "
            "the flow, use a narrower tube, or move the receiver further downstream."
        )
    if kind.role is Role.SPEED and interval[0] is None and regime(experiment).peclet < 1:
        return (
            "Diffusion dominates: the flow moves the particles too little. Move the receiver "
            "further away."
        )
    if kind.role is Role.ANGLE and not any(r.r for r in experiment.receivers):
        return "No receiver is off the axis, so every angle looks the same. Add two that are."
    if kind.transverse and 0.15 < alpha < math.inf:
        return (
            f"The cross-section has mixed before the receiver (alpha = {alpha:.2g}); move "
            "it closer "
            f"than {shown_value(0.05 * mixing_length, 'm')} to the release, or speed up the flow."
        )
    return None


def explain_unknown(
    objective: Objective,
    x: Array,
    k: int,
    interval: tuple[float | None, float | None],
    partners: tuple[str, ...],
    rivals: str | None,
) -> str:
    """`rivals` lists the values of separate solutions, if there are any."""
    variable = objective.variables[k]
    if rivals:
        causes = {
            Role.DIFFUSION: "Slow diffusion spreads a pulse by shear as fast diffusion does by "
            "itself (the two Taylor roots). Exclude one with fit.bounds, or add a recording at "
            "another flow rate.",
            Role.ANGLE: "An angle and its mirror image look alike. Add a receiver at another "
            "angle, or exclude one with fit.bounds.",
        }
        return f"{rivals} fit equally well. " + causes.get(
            variable.role, "Exclude one with fit.bounds, or add a receiver."
        )
    cause = _physical_cause(objective.experiments(x)[variable.trials[0]], variable.kind, interval)
    held = [
        c == "bound" and abs(x[k] - end) < 1e-4
        for c, end in zip(variable.causes, variable.limits, strict=True)
    ]
    if any(held) and not cause:
        cause = "The fit presses against fit.bounds. Widen them, or check the model."
    elif partners and not cause:
        cause = (
            f"It trades off against {', '.join(partners[:4])}. Fix one of them, or add a receiver "
            "at another distance."
        )
    cause = (
        cause
        or "It changes the signal too little against the noise. Record with less noise, or fix it."
    )
    return f"{_limit(variable.name, interval, unit_of(variable.parameter))} {cause}"


def explain_misfit(size: float, best: float) -> str:
    return (
        f"The model misses {size:.0%} of the signal, so the {shown_value(best, 'm^2/s')} at which "
        "it rests may be far off. Find the cause with `mcident diagnose`."
    )


def other_root_notice(name: str, best: float, other: float) -> Notice:
    return Notice(
        "second-solution",
        f"{name} = {other:.3g} m^2/s gives nearly the same peak (the other Taylor root). "
        f"{best:.3g} m^2/s is chosen as the more plausible value; if that is wrong, state "
        "channel.fluid or fit.bounds",
    )
