"""What a tracer test says of a reactor: its active volume, the recovery, and a conversion."""

import math
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.estimation.result import Estimate
from mcident.experiment.experiment import Experiment
from mcident.io.quantities.units import measured, to_si
from mcident.studies.residence.estimates import from_draws
from mcident.studies.residence.feed import Feed
from mcident.studies.residence.moments import DRAWS, Moments
from mcident.studies.residence.space_time import flow_rate_of, space_time_of

# Nominal bores, pumps and syringes are off by a few percent, so less than that gets no warning.
_VOLUME_TOLERANCE = 0.05
_RECOVERY_TOLERANCE = 0.1
_AMOUNT_UNITS = ("kg", "mol")


def _scaled(draws: Array, factor: float, share: float, rng: np.random.Generator) -> Estimate:
    """Return the estimate of a measured quantity times a stated factor with this relative error.

    That error is the same in every run, so `shares` tells it apart from that of the data.
    """
    factors = factor * np.concatenate([[1.0], rng.normal(1.0, share, DRAWS)])
    estimate = from_draws(draws * factors, "")
    own = from_draws(draws * factor, "").stderr
    if not (share and own):
        return estimate
    of_data = own**2 / (own**2 + (share * estimate.best) ** 2)
    return replace(estimate, shares={"data": of_data, "stated values": 1 - of_data})


def _concentration_unit(unit: str, step: bool) -> tuple[str, float]:
    """Return the SI unit of the injected tracer, and one unit of the readings in its terms."""
    for amount in _AMOUNT_UNITS if unit else ():
        concentration = f"{amount}/m^3"
        try:
            return concentration if step else amount, to_si(f"1 {unit}", concentration)
        except InputError:
            continue
    raise InputError(
        "the readings have no unit of concentration. Name it in their heading, as in "
        f"'dye (mg/L)', or give a plain number in their unit{'' if step else ' times m³'}"
    )


def _injected(text: str, unit: str, step: bool) -> tuple[float, float]:
    """Return the injected tracer in the readings' `unit`, times m³ for a pulse, and its error.

    The error is relative.
    """
    try:
        amount, reading = measured(text, ""), 1.0
    except InputError:
        si_unit, reading = _concentration_unit(unit, step)
        amount = measured(text, si_unit)
    if not 0 < amount < math.inf:
        raise InputError(f"must be above 0, not {text}")
    return amount / reading, getattr(amount, "sigma", 0.0) / amount


def _recovery(
    experiment: Experiment, size: Array, unit: str, step: bool, rng: np.random.Generator
) -> Estimate:
    """Return the tracer that left over the tracer that was injected."""
    try:
        injected, share = _injected(experiment.reactor.injected or "", unit, step)
    except InputError as error:
        raise InputError(f"reactor.injected: {error}") from None
    if step:
        return _scaled(size, 1 / injected, share, rng)
    if not (flow_rate := flow_rate_of(experiment)):
        raise InputError("reactor.injected: it needs a steady flow rate; state channel.flow_rate")
    flow_share = experiment.uncertainty.get("v0", 0.0) / (experiment.channel.v0 or 1.0)
    return _scaled(size, flow_rate / injected, math.hypot(share, flow_share), rng)


def reactor_estimates(
    experiment: Experiment,
    receiver: str,
    unit: str,
    outlet: Moments,
    feed: Feed,
    rng: np.random.Generator,
) -> dict[str, Estimate]:
    """Return those of `TracerTest.reactor` that follow from what the experiment states.

    A first-order reaction leaves the share ∫ E(t) exp(-k t) dt, however the fluid is mixed.

    Parameters
    ----------
    experiment : Experiment
    receiver, unit : str
        The receiver's name, and the unit of its readings.
    outlet : Moments
    feed : Feed
    rng : numpy.random.Generator

    Returns
    -------
    dict of str to Estimate

    Raises
    ------
    InputError
        If the volume or the injected tracer is stated, but cannot be used.
    """
    found = {}
    if space_time := space_time_of(experiment, receiver):
        found["space_time"] = space_time
        share = (space_time.stderr or 0.0) / space_time.best
        mean = outlet.mean - feed.moments.mean
        found["mean_ratio"] = _scaled(mean, 1 / space_time.best, share, rng)
    if experiment.reactor.injected is not None:
        found["recovery"] = _recovery(experiment, outlet.size, unit, feed.step, rng)
    if experiment.reactor.rate_constant:
        log_surviving = outlet.log_surviving - feed.moments.log_surviving
        found["conversion"] = from_draws(-np.expm1(np.minimum(log_surviving, 0.0)), "")
    return found


def _is_off(ratio: Estimate | None, tolerance: float) -> bool:
    """Return whether a ratio differs from 1 by more than its interval and the tolerance."""
    if ratio is None or ratio.value is None:
        return False
    low, high = ratio.interval
    return abs(ratio.value - 1) > tolerance and not (low or 0.0) <= 1 <= (high or math.inf)


def reactor_notices(found: dict[str, Estimate]) -> list[Notice]:
    """Return the warnings about a mean that is not V/Q, and about tracer that is missing."""
    notices = []
    if _is_off(found.get("mean_ratio"), _VOLUME_TOLERANCE):
        ratio = found["mean_ratio"].best
        causes = (
            "part of the volume is stagnant or filled with gas, or the flow is faster than stated"
            if ratio < 1
            else "fittings add volume, the tracer is adsorbed, or the flow is slower than stated"
        )
        message = f"the mean is {ratio:.0%} of the volume over the flow rate. Perhaps {causes}"
        notices.append(Notice("volume-differs", message))
    if _is_off(found.get("recovery"), _RECOVERY_TOLERANCE):
        message = (
            f"{found['recovery'].best:.0%} of the tracer was recovered, and the moments are of "
            "that share alone; check the calibration, the flow rate, and for leaks or adsorption"
        )
        notices.append(Notice("recovery", message))
    return notices
