"""What is assumed of a liquid and of a gas."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Fluid:
    """A kind of fluid, with the viscosity and density of water or of air at 20 °C.

    The other fields are ranges of D in m²/s. A fit searches the `possible` range. The `usual` one
    runs from a micron particle to hydrogen in water, and from a heavy vapour to hydrogen in air.
    The `credible` one also allows for the proton, heat, syrups and pressure.
    """

    viscosity: float
    density: float
    possible: tuple[float, float]
    usual: tuple[float, float]
    credible: tuple[float, float]


FLUIDS = {
    "liquid": Fluid(1.0e-3, 998.0, (1e-18, 1e-7), (1e-13, 5e-9), (1e-15, 2e-8)),
    "gas": Fluid(1.8e-5, 1.2, (1e-7, 1e-2), (1e-6, 1e-4), (3e-7, 1e-3)),
}
# A ± on these acts on the hydrodynamic radius, whether or not the model depends on them.
FLUID_UNITS = {"temperature": "K", "viscosity": "Pa*s"}
LIQUID_WATER = (273.0, 373.2)  # K


def water_viscosity(temperature: float) -> float:
    """Return water's viscosity in Pa s, by a Vogel equation that holds to 1% from 10 to 100 °C."""
    return float(2.414e-5 * 10 ** (247.8 / (temperature - 140)))
