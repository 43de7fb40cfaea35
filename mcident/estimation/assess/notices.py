"""Warnings about a fit as a whole."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mcident.errors import Notice
from mcident.estimation.refine.optimum import Optimum
from mcident.estimation.result import Estimate, Source
from mcident.experiment.fluids import FLUIDS
from mcident.experiment.parameters import Role, kind_for

_TURBULENT = 2000
_FASTEST = {"liquid": 20.0, "gas": 100.0}  # m/s: an HPLC capillary's, and a third of sound's


def residual_notices(optimum: Optimum, residual: float, left_out: int) -> Iterator[Notice]:
    structure, objective = optimum.spread.structure, optimum.objective
    if structure.kind == "model-mismatch":
        yield Notice(
            structure.kind,
            f"the residuals ({residual:.2%} of the range) have structure that the stated noise "
            "cannot explain, so the model misses something. The values are effective ones: their "
            "error bars are widened, but the true values may lie far outside them. "
            "`mcident diagnose` looks for the cause",
        )
    elif structure.kind == "correlated-noise":
        yield Notice(
            structure.kind,
            "the noise is correlated in time, in the baseline too; the error bars allow for that",
        )
    elif structure.variance > 1 and not structure.kind:
        yield Notice(
            "excess-noise",
            f"the scatter is {structure.variance**0.5:.2g} times what the noise model says; "
            "the error bars are widened to match",
        )
    if objective.growing:
        yield Notice(
            "growing-noise", "the noise grows with the signal; the fit is weighted for that"
        )
    damped = int(np.sum(np.abs(objective.target - objective.data.values) > 3 * objective.sd))
    fates = [
        f"{left_out} sample(s) in spikes are left out; --keep-spikes keeps them" * bool(left_out),
        f"the robust loss gave {damped} spike(s) next to no weight" * bool(damped),
    ]
    if any(fates):
        yield Notice("spikes", "; ".join(filter(None, fates)))


def _doubt(name: str, estimate: Estimate, fluid: str | None) -> str | None:
    """Why no real system has this value, and the usual cause."""
    value, role = estimate.best, kind_for(name).role if estimate.unit != "m" else None
    if role is Role.DIFFUSION:
        ranges = [known.credible for key, known in FLUIDS.items() if fluid in (None, key)]
        pinned = fluid and np.isclose(value, FLUIDS[fluid].possible, 0.01, 0).any()
        if (estimate.identifiable or pinned) and not any(a <= value <= b for a, b in ranges):
            return (
                f"nothing diffuses like that in a {fluid or 'liquid or a gas'}. D goes with the "
                "radius squared and against the time, so check their units, and that the radius "
                "is not the diameter"
            )
    if role is Role.SPEED and estimate.identifiable and value > _FASTEST[fluid or "gas"]:
        return "no laminar rig is that fast; check the units of the time and of the distance"
    if "hydrodynamic_radius" in name and estimate.identifiable and not 3e-11 < value < 1e-5:
        return (
            "that is smaller than an atom, or too large to stay afloat; check the units of the "
            "viscosity and the temperature, and that the tube's radius is not its diameter"
        )
    return None


def plausibility_notices(estimates: Mapping[str, Estimate], fluid: str | None) -> Iterator[Notice]:
    for name, estimate in estimates.items():
        if doubt := _doubt(name, estimate, fluid):
            yield Notice("implausible", f"{name} = {estimate.best:.3g} {estimate.unit}: {doubt}")


def flow_notices(sources: Sequence[Source], estimates: dict[str, Estimate]) -> Iterator[Notice]:
    reynolds = max(source.regime.reynolds for source in sources)
    if reynolds > _TURBULENT:
        yield Notice(
            "not-laminar",
            f"the Reynolds number is about {reynolds:.0f}, so the flow is unlikely to be "
            "laminar and "
            "the model does not hold. If the fluid is not like water, give "
            "channel.fluid, or its viscosity and density",
        )
    pairs = [
        f"{a} and {b}"
        for a, e in estimates.items()
        for b in e.trades_with
        if a < b and not e.identifiable
    ]
    if pairs:
        yield Notice("trade-off", f"these trade off against each other: {'; '.join(pairs[:6])}")
