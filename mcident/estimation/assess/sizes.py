"""Estimates that follow from D: the hydrodynamic radius, and the polydispersity."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import constants

from mcident._types import Array
from mcident.estimation.result import Estimate
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS, FLUIDS
from mcident.experiment.parameters import Role, bare, with_role


def stokes_einstein(temperature: float, viscosity: float) -> float:
    """Return k T / (6 pi viscosity), the product of D and the hydrodynamic radius, in m³/s."""
    return float(constants.Boltzmann * temperature / (6 * math.pi * viscosity))


def _fluid_errors(experiment: Experiment) -> dict[str, float]:
    """Return the relative error that the ± of the temperature or viscosity gives the radius."""

    def product(rig: Experiment) -> float:
        return stokes_einstein(
            rig.channel.temperature or 0.0, rig.channel.known_viscosity or math.nan
        )

    found = {}
    for name in sorted(FLUID_UNITS.keys() & experiment.uncertainty.keys() - {*experiment.fit.free}):
        moved = {name: getattr(experiment.channel, name) + experiment.uncertainty[name]}
        ratio = product(experiment.with_values(moved)) / product(experiment)
        found[name] = float(np.nan_to_num(math.log(ratio)))
    return found


class Sizes:
    """Derives sizes from a fit's `estimates`, whose `correlation` matrix is in their order."""

    def __init__(
        self, experiment: Experiment, estimates: Mapping[str, Estimate], correlation: Array
    ) -> None:
        self._experiment = experiment
        self._estimates = estimates
        self._correlation = correlation

    def _beside(self, label: str, name: str) -> str | None:
        """Return the label of the estimate of `name` for the same recording as `label`, if any."""
        own = f"{name}@{label.partition('@')[2]}"
        return next((one for one in (own, name) if one in self._estimates), None)

    def _log_error(self, slopes: Mapping[str, float]) -> float:
        """Return the standard error of ln y from its slopes, or NaN if an estimate has no error."""
        errors = [self._estimates[name].stderr or math.nan for name in slopes]
        shifts = np.array(list(slopes.values())) * errors
        rows = [list(self._estimates).index(name) for name in slopes]
        return math.sqrt(shifts @ self._correlation[np.ix_(rows, rows)] @ shifts)

    def _radius(self, label: str, mean: bool) -> Estimate | None:
        """Return the hydrodynamic radius for this D, or None without a temperature and viscosity.

        With `mean`, it is the mean of a log-normal distribution of sizes, and not its median.
        """
        D = self._estimates[label]
        channel = self._experiment.channel
        slopes = {label: -1 / D.best}
        viscosity = channel.known_viscosity
        verdict = "From D, by the Stokes-Einstein relation"
        if fitted := self._beside(label, "viscosity"):
            viscosity = self._estimates[fitted].best
            slopes[fitted] = -1 / viscosity
            verdict += ", with the fitted viscosity"
        elif viscosity and not channel.viscosity:
            verdict += f", with the viscosity of water ({viscosity * 1e3:.3g} mPa s)"
            if D.best > FLUIDS["liquid"].possible[1]:
                return None
        if not (channel.temperature and viscosity) or channel.profile == "plug":
            return None
        product = stokes_einstein(channel.temperature, viscosity)
        if mean:
            spread = self._beside(label, "spread")
            sigma = self._estimates[spread].best if spread else channel.spread
            product *= math.exp(sigma**2 / 2)
            slopes |= {spread: sigma} if spread else {}
            verdict = "The mean size, weighted by signal, of a log-normal distribution"
        return self._inverse(D, product, self._log_error(slopes), f"{verdict}.")

    def _inverse(self, D: Estimate, product: float, own: float, verdict: str) -> Estimate:
        """Return the estimate of `product` / D, whose relative error from the fit is `own`."""
        best = product / D.best
        fluid = _fluid_errors(self._experiment)
        variances = {name: share * own**2 for name, share in (D.shares or {"data": 1.0}).items()}
        for name, error in fluid.items():  # through a coil it also moves D, to the same effect
            variances[name] = (math.sqrt(variances.get(name, 0.0)) + abs(error)) ** 2
        total = math.sqrt(sum(variances.values()))
        known = math.isfinite(total)
        widening = total * D.best / D.stderr if known and D.stderr else 1.0
        low, high = (end and best * (D.best / end) ** widening for end in D.interval[::-1])
        shares = {name: variance / total**2 for name, variance in variances.items()}
        return Estimate(
            value=best if known else None,
            stderr=best * total if known else None,
            interval=(low, high) if known or not D.stderr else (None, None),
            unit="m",
            identifiable=known,
            verdict=verdict,
            best=best,
            alternatives=tuple(product / other for other in D.alternatives),
            trades_with=D.trades_with,
            shares=shares if known and len(shares) > 1 else {},
        )

    def derived(self) -> dict[str, Estimate]:
        """Return the sizes for every D, and the polydispersity for every spread."""
        found: dict[str, Estimate | None] = {}
        spread = self._experiment.channel.spread or self._experiment.frees(Role.SPREAD)
        for label in with_role(self._estimates, Role.DIFFUSION):
            owner = bare(label).removesuffix("D")
            recording = label.removeprefix(bare(label))
            found[f"{owner}hydrodynamic_radius{recording}"] = self._radius(label, False)
            if spread:
                found[f"{owner}mean_hydrodynamic_radius{recording}"] = self._radius(label, True)
        for label in with_role(self._estimates, Role.SPREAD):
            found[label.replace("spread", "polydispersity", 1)] = _polydispersity(
                self._estimates[label]
            )
        return {name: estimate for name, estimate in found.items() if estimate}


def _polydispersity(spread: Estimate) -> Estimate:
    """Return exp(spread²) - 1, the variance of a log-normal size over its squared mean."""
    best = math.expm1(spread.best**2)
    low, high = (None if end is None else math.expm1(end**2) for end in spread.interval)
    reach = max(best - (low or 0.0), (high or 0.0) - best)
    return replace(
        spread,
        value=None if spread.value is None else best,
        stderr=spread.stderr and reach / 1.96,
        interval=(low, high),
        verdict="The variance of the size over its squared mean.",
        best=best,
        alternatives=(),
        profile=(),
    )
