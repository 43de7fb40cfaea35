"""The regime of a link, from the paper's dispersion factor (eq:68)."""

from dataclasses import dataclass

from mcident.experiment.experiment import Experiment


@dataclass(frozen=True)
class Regime:
    """How a receiver is reached. Without flow `alpha` is None.

    `alpha` = D d / (mean speed R²) is the time of transit over that of radial diffusion,
    `peclet` = mean speed R / D, and `reynolds` = 2 R mean speed density / viscosity.
    """

    name: str
    alpha: float | None
    peclet: float
    reynolds: float


def regime(experiment: Experiment, receiver: str | None = None) -> Regime:
    """The dispersion factor and the regime at a receiver, by default the first.

    The Reynolds number is that of water at 20 °C unless viscosity and density are given; a D
    above 1e-7 m²/s marks a gas, for which air is taken.
    """
    channel, D = experiment.channel, experiment["D"]
    mean = experiment["v0"] * channel.mean_ratio
    distance = abs(
        experiment[f"{receiver or experiment.receivers[0].name}.z"] - experiment["release.z"]
    )
    viscosity, density = (1.8e-5, 1.2) if D > 1e-7 else (1.0e-3, 998.0)
    reynolds = (
        2 * channel.radius * mean * (channel.density or density) / (channel.viscosity or viscosity)
    )
    if mean == 0:
        return Regime("diffusive", None, 0.0, 0.0)
    alpha = D * distance / (mean * channel.radius**2)
    name = "flow-dominant" if alpha < 0.05 else "mixed" if alpha < 1 else "dispersive"
    return Regime(name, alpha, mean * channel.radius / D, reynolds)
