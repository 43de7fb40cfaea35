"""Warnings about a fit as a whole."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mcident.channel.physics.regime import turbulence_notices
from mcident.errors import Notice
from mcident.estimation.likelihood.covariance import HOPELESS_MISFIT, Finding
from mcident.estimation.refine.optimum import Optimum
from mcident.estimation.result import Estimate, Source
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUIDS
from mcident.experiment.parameters import Role, bare

_FASTEST = {"liquid": 20.0, "gas": 100.0}  # m/s: as in HPLC, and a third of the speed of sound
_SIZES = (3e-11, 1e-5)  # m: the radii of an atom, and of the largest suspended particle
# The flow goes with the bore squared, and bores are specified to a few percent.
_FLOW_TOLERANCE = 0.1


def _exactly_timed(experiment: Experiment) -> str | None:
    """Return the name of a list of several release times that is neither free nor uncertain."""
    varied = {bare(name) for name in (*experiment.fit.free, *experiment.uncertainty)}
    names = (one.parameter("times") for one in experiment.releases if len(one.times or ()) > 1)
    return next((name for name in names if name not in varied), None)


def _mismatch_notice(optimum: Optimum, residual: float) -> Notice:
    data = optimum.objective.data
    advice = "Run `mcident diagnose` to look for the cause"
    if optimum.spread.structure.size > HOPELESS_MISFIT:
        advice = (
            "The model cannot follow this signal at all: check the column, the units, the release "
            "time, and whether gain and offset should be free"
        )
        if data.experiments[0].receivers[0].is_flux:
            advice += ". For a coiled or stirred reactor, `mcident tracer-test` needs no model"
    elif exact := _exactly_timed(data.experiments[0]):
        advice = (
            f"The pulses of {exact} are taken as exact, which injections by hand are not: give "
            "each time a ±. If that does not help, run `mcident diagnose`"
        )
    elif len(data.names) > 1 and not data.experiments[0].fit.per_recording:
        advice = f"If the runs differ in flow or height, name those in fit.per_recording. {advice}"
    return Notice(
        "model-mismatch",
        f"the residuals ({residual:.2%} of the readings' range) have a pattern that noise cannot "
        "explain. The values are effective ones: they imitate the data, but may be biased. Their "
        f"intervals are widened to allow for that, or withheld. {advice}",
    )


def _drift_notice(optimum: Optimum) -> Notice:
    names = ", ".join(f'"{name}"' for name in optimum.spread.structure.drifting)
    lists = (
        "fit.free and fit.per_recording" if len(optimum.objective.data.names) > 1 else "fit.free"
    )
    return Notice(
        "baseline-drift",
        f"the baseline drifts, and the error bars allow for that. To fit the drift, add {names} "
        f"to {lists}",
    )


def _noise_notices(optimum: Optimum) -> Iterator[Notice]:
    structure = optimum.spread.structure
    if structure.drifting:
        yield _drift_notice(optimum)
    elif structure.finding is Finding.CORRELATED:
        message = (
            "the noise is correlated in time, as the baseline shows; the error bars allow for that"
        )
        yield Notice("correlated-noise", message)
    if structure.finding is Finding.PARTICLES:
        yield Notice(
            "correlated-noise",
            "the counts are correlated in time, as happens when the same particles are counted in "
            'several samples. The error bars allow for that; state noise.model = "particles"',
        )
    if structure.finding is Finding.DECLARED and structure.variance > 1:
        yield Notice(
            "excess-noise",
            f"the scatter is {structure.variance**0.5:.2g} times what the noise model says; "
            "the error bars are widened to match",
        )
    if optimum.objective.growing:
        yield Notice(
            "growing-noise", "the noise grows with the signal; the fit is weighted for that"
        )
    if repeated := sum(likelihood.repeated for likelihood in optimum.objective.likelihoods):
        yield Notice(
            "repeated-readings",
            f"the logger repeats its last reading in {repeated} samples; the fit allows for that",
        )
    if structure.rough:
        yield Notice(
            "rough-error-bars",
            "the error bars come from a simulation of particles, of which few reached a receiver. "
            "They are therefore approximate, and probably too wide",
        )


def residual_notices(optimum: Optimum, residual: float, left_out: int) -> Iterator[Notice]:
    """Yield the warnings that follow from the residuals.

    `residual` is their rms as a share of the readings' range, and `left_out` is the number of
    samples that were dropped as spikes.
    """
    objective = optimum.objective
    if optimum.mismatch:
        yield _mismatch_notice(optimum, residual)
    yield from _noise_notices(optimum)
    if optimum.spread.structure.skewed:
        yield Notice(
            "slight-skew",
            "the pulse's skew differs slightly from the model's. That is harmless in data that "
            "the Taylor-Aris formula made. In measured data a small lag may be the cause, for "
            "which the error bars do not allow",
        )
    fates = []
    if left_out:
        fates.append(f"{left_out} sample(s) in spikes are left out; --keep-spikes keeps them")
    if damped := np.sum(np.abs(objective.target - objective.data.values) > 3 * objective.sd):
        fates.append(f"the robust loss gave {damped} spike(s) almost no weight")
    if fates:
        yield Notice("spikes", "; ".join(fates))


def _doubt(name: str, estimate: Estimate, experiment: Experiment) -> str | None:
    """Say why no real system has this value, and name the usual cause; None if one could."""
    value = estimate.best
    fluid = experiment.channel.fluid
    role = {"m^2/s": Role.DIFFUSION, "m/s": Role.SPEED}.get(estimate.unit)
    if role is Role.DIFFUSION and experiment.channel.profile != "plug":
        ranges = [known.credible for key, known in FLUIDS.items() if fluid in (None, key)]
        pinned = fluid and np.isclose(value, FLUIDS[fluid].possible, 0.01, 0).any()
        if (estimate.identifiable or pinned) and not any(a <= value <= b for a, b in ranges):
            return (
                f"no particle has such a D in a {fluid or 'liquid or a gas'}. The fitted D scales "
                "as radius squared over time, so check the units of both, and that the radius is "
                "not the diameter"
            )
    if role is Role.SPEED and estimate.identifiable and value > _FASTEST[fluid or "gas"]:
        return "no laminar rig is that fast; check the units of the time and of the distance"
    if (
        "hydrodynamic_radius" in name
        and estimate.identifiable
        and not _SIZES[0] < value < _SIZES[1]
    ):
        return (
            "that is smaller than an atom, or too large to stay suspended; check the units of the "
            "viscosity and the temperature, and that the tube's radius is not its diameter"
        )
    return None


def plausibility_notices(
    estimates: Mapping[str, Estimate], experiment: Experiment
) -> Iterator[Notice]:
    """Yield an alarm for each D, speed or size that no real system has."""
    for name, estimate in estimates.items():
        if doubt := _doubt(name, estimate, experiment):
            yield Notice("implausible", f"{name} = {estimate.best:.3g} {estimate.unit}: {doubt}")


def _disagreement(experiment: Experiment, speed: Estimate) -> Notice | None:
    """Return an alarm if the fitted v0 contradicts the stated pressure or flow rate."""
    channel = experiment.channel
    if channel.flow_given_as == "v0" or not (channel.v0 and speed.value and speed.stderr):
        return None
    ratio = speed.value / channel.v0
    stated_error = experiment.uncertainty.get("v0", 0.0) / channel.v0
    stated_error += 2 * experiment.uncertainty.get("radius", 0.0) / channel.radius
    if abs(np.log(ratio)) < _FLOW_TOLERANCE + 3 * np.hypot(
        speed.stderr / speed.value, stated_error
    ):
        return None
    remedy = "check the flow rate, the bore, the distance and the release time"
    if channel.flow_given_as == "pressure":
        viscosity = (channel.known_viscosity or 0.0) / ratio
        remedy = (
            f"a viscosity of {viscosity * 1e3:.3g} mPa s would explain that, and would change any "
            'hydrodynamic radius by the same factor. Put "viscosity" in place of "v0" in fit.free, '
            "or check the pressure, the bore and the distance"
        )
    cause = channel.flow_given_as.replace("_", " ")
    shown = shown_value(speed.value, "m/s")
    return Notice(
        "flow-disagrees",
        f"v0 = {shown} is {ratio:.2f} times what the stated {cause} gives; {remedy}",
    )


def flow_notices(
    experiment: Experiment, sources: Sequence[Source], estimates: Mapping[str, Estimate]
) -> Iterator[Notice]:
    """Yield an alarm if the fitted flow is not laminar, or is not the stated one."""
    if experiment.channel.profile != "plug":
        yield from turbulence_notices(max(source.regime.reynolds for source in sources))
    speeds = (estimate for name, estimate in estimates.items() if bare(name) == "v0")
    if notice := next(filter(None, (_disagreement(experiment, speed) for speed in speeds)), None):
        yield notice


def trade_off_notices(estimates: Mapping[str, Estimate]) -> Iterator[Notice]:
    """Name the pairs of parameters that are not identifiable because they trade off."""
    unknown = {name: estimate for name, estimate in estimates.items() if not estimate.identifiable}
    pairs = [
        f"{a} and {b}" for a in unknown for b in unknown[a].trades_with if a < b and b in unknown
    ]
    if pairs:
        message = "a change in one of these is made up for by the other, so neither gets a value"
        yield Notice("trade-off", f"{message}: {'; '.join(pairs[:6])}")
