"""Warnings about a fit as a whole."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcident.errors import Notice
from mcident.estimation.refine.optimum import Optimum
from mcident.estimation.result import Estimate, Source

_TURBULENT = 2000


def residual_notices(optimum: Optimum, residual: float) -> Iterator[Notice]:
    structure, objective = optimum.spread.structure, optimum.objective
    if structure.kind == "model-mismatch":
        yield Notice(
            structure.kind,
            f"the residuals ({residual:.2%} of the range) have structure that the stated noise "
            "cannot explain, so the model misses something. The values are effective ones: their "
            "error bars are widened, but the true values may lie far outside them",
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
    if spikes := int(np.sum(np.abs(objective.target - objective.data.values) > 3 * objective.sd)):
        yield Notice("spikes", f"the robust loss gave {spikes} spike(s) next to no weight")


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
