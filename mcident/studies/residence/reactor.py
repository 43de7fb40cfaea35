"""What a tracer test says of a reactor: its active volume, the recovery, and a conversion."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.estimation.result import Estimate
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import in_unit
from mcident.io.quantities.units import measured, to_si
from mcident.studies.residence.estimates import from_draws
from mcident.studies.residence.feed import Feed
from mcident.studies.residence.loading import UNKNOWN_RADIUS
from mcident.studies.residence.moments import DRAWS, Moments

# Nominal bores, pumps and syringes are off by a few percent, so less than that gets no warning.
_VOLUME_TOLERANCE = 0.05
_RECOVERY_TOLERANCE = 0.1
_AMOUNT_UNITS = ("kg", "mol")


def _positive(name: str, given: Any, unit: str) -> float | None:
    """Return an argument in SI units. One that is written with a ± keeps it, as `sigma`."""
    if given is None:
        return None
    try:
        value = measured(given, unit) if isinstance(given, str) else float(in_unit(given, unit))
    except (InputError, TypeError, ValueError) as error:
        raise InputError(f"{name}: {error}") from None
    if not 0 < value < math.inf:
        raise InputError(f"{name}: must be above 0, not {given}")
    return value


def _drawn(value: float, rng: np.random.Generator, sigma: float | None = None) -> Array:
    """Return a value, followed by draws that scatter by `sigma` or else by its own ±."""
    sigma = getattr(value, "sigma", 0.0) if sigma is None else sigma
    return np.concatenate([[value], rng.normal(value, sigma, DRAWS)])


def _flow_rate(experiment: Experiment) -> float | None:
    """Return the steady flow rate in m³/s, if it is stated."""
    channel = experiment.channel
    if not channel.steady:
        return None
    if channel.v0 and (channel.radius != UNKNOWN_RADIUS or channel.flow_given_as == "flow_rate"):
        return channel.v0 * channel.mean_area
    return experiment.data.flow_rate


def _stated_volume(experiment: Experiment, receiver: str) -> float | None:
    """Return the volume from the release to a receiver, with the parts whose sizes are stated."""
    channel = experiment.channel
    begin, end = experiment.release.z, experiment.get(f"{receiver}.z")
    if begin is None or end is None or end < begin:
        return None
    if end > begin and channel.radius == UNKNOWN_RADIUS:
        return None
    volume = math.pi * channel.radius**2 * (end - begin)
    for part in experiment.parts:
        volume += part.volume or math.pi * (part.radius or 0.0) ** 2 * (part.length or 0.0)
    return volume or None


@dataclass(frozen=True)
class Reactor:
    """What the user states beside the experiment, in SI units. None means not stated.

    `injected` stays as it was written, since its unit must suit that of the readings.
    """

    volume: float | None
    rate_constant: float | None
    injected: str | float | None

    @staticmethod
    def stated(volume: Any, rate_constant: Any, injected: Any) -> "Reactor":
        """Read these arguments of `tracer_test`."""
        if hasattr(injected, "m_as"):
            injected = f"{injected:~}"
        rate_constant = _positive("rate_constant", rate_constant, "1/s")
        if hasattr(rate_constant, "sigma"):
            raise InputError("rate_constant: no error bar depends on its uncertainty; remove the ±")
        return Reactor(_positive("volume", volume, "m^3"), rate_constant, injected)

    def _space_time(
        self, experiment: Experiment, receiver: str, rng: np.random.Generator
    ) -> Array | None:
        """Return draws of the volume over the flow rate, which scatter by every stated ±."""

        def nominal(rig: Experiment) -> float:
            flow_rate = _flow_rate(rig)
            volume = self.volume or _stated_volume(rig, receiver)
            return volume / flow_rate if volume and flow_rate else 0.0

        if not (value := nominal(experiment)):
            if self.volume:
                raise InputError("volume: it needs a steady flow rate; state channel.flow_rate")
            return None
        errors = [value * getattr(self.volume, "sigma", 0.0) / (self.volume or 1.0)]
        for name in experiment.uncertainty.keys() & experiment.parameter_names():
            moved = {name: experiment[name] + experiment.uncertainty[name]}
            errors.append(nominal(experiment.replace(moved)) - value)
        return _drawn(value, rng, math.hypot(*errors))

    def _injected(self, unit: str, step: bool) -> tuple[float, float]:
        """Return the injected tracer, and what one unit of the readings is in its terms."""
        try:
            is_bare = math.isfinite(float(self.injected or 0.0))
        except ValueError:
            is_bare = False
        if is_bare:
            return _positive("injected", self.injected, "") or 0.0, 1.0
        for amount in _AMOUNT_UNITS if unit else ():
            concentration = f"{amount}/m^3"
            try:
                reading = to_si(f"1 {unit}", concentration)
            except InputError:
                continue
            return _positive(
                "injected", self.injected, concentration if step else amount
            ) or 0.0, reading
        raise InputError(
            "injected: the readings have no unit of concentration. Name it in their heading, as in "
            f"'dye (mg/L)', or give a plain number in their unit{'' if step else ' times m³'}"
        )

    def _recovery(
        self, experiment: Experiment, size: Array, unit: str, step: bool, rng: np.random.Generator
    ) -> Array:
        """Return draws of the tracer that left over the tracer that was injected."""
        injected, reading = self._injected(unit, step)
        recovery = size * reading / _drawn(injected, rng)
        if step:
            return np.asarray(recovery)
        if not (flow_rate := _flow_rate(experiment)):
            raise InputError("injected: it needs a steady flow rate; state channel.flow_rate")
        share = experiment.uncertainty.get("v0", 0.0) / (experiment.channel.v0 or 1.0)
        return np.asarray(recovery * _drawn(flow_rate, rng, share * flow_rate))

    def estimates(
        self,
        experiment: Experiment,
        receiver: str,
        unit: str,
        outlet: Moments,
        feed: Feed,
        rng: np.random.Generator,
    ) -> dict[str, Estimate]:
        """Return those of `TracerTest.reactor` that follow from what is stated.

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
        if (space_time := self._space_time(experiment, receiver, rng)) is not None:
            found["space_time"] = from_draws(space_time, "s")
            found["mean_ratio"] = from_draws((outlet.mean - feed.moments.mean) / space_time, "")
        if self.injected is not None:
            recovery = self._recovery(experiment, outlet.size, unit, feed.step, rng)
            found["recovery"] = from_draws(recovery, "")
        if self.rate_constant:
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
