import pytest
from support import capillary

from mcident.studies.settings import adjusted


def test_a_flow_driven_by_pressure_follows_the_radius_even_if_v0_is_free():
    pushed = {"v0": None, "pressure": {"drop": 1e4, "length": 0.7}, "viscosity": 1e-3}
    wider = adjusted(capillary(free=["v0"], channel=pushed), {"radius": 50e-6})
    assert wider["v0"] == pytest.approx(1e4 * 50e-6**2 / (4 * 1e-3 * 0.7))
