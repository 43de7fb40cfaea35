import numpy as np
import pytest
from support import capillary

import mcident


def test_the_moments_are_those_of_taylor_and_a_stirred_tank():
    flow = np.pi * 25e-6**2 * 2e-3
    mixer = {"name": "cell", "kind": "mixer", "volume": 10 * flow}
    times = mcident.residence_times(capillary(parts=[mixer], receiver={"lag": 30.0}))
    variance = 2 * (1e-10 + (2e-3 * 25e-6) ** 2 / 48e-10) * 0.5 / 2e-3**3 + 10**2
    assert (times.mean, times.variance) == pytest.approx((260, variance), rel=5e-3)
    assert times.tanks == pytest.approx(260**2 / variance, rel=5e-3)
    assert times.bodenstein == pytest.approx(2 * times.tanks - 1, rel=1e-4)
    assert np.cumsum(times.E) * times.time[1] == pytest.approx(times.F, abs=0.02)
    assert times.F[-1] == pytest.approx(1, abs=1e-3)


def test_a_leaky_wall_lets_only_a_share_through():
    times = mcident.residence_times(capillary(wall={"loss": 3e-8}))
    assert times.recovered == pytest.approx(np.exp(-2 * 3e-8 / 25e-6 * 250), rel=5e-3)
