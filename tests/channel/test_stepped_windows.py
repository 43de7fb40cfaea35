"""A reading that is integrated across a jump of the flow states its error."""

import numpy as np
from support import OUTLET, V0, rig

import mcident


def test_the_stated_error_covers_an_integral_across_a_step_of_the_flow():
    channel = {"steps": [{"time": 6.3, "v0": 2 * V0}]}
    times = np.arange(2.0, 15, 2)
    fine = (np.arange(1400) + 0.5) / 100
    rate = mcident.simulate(rig(1.0, receiver=OUTLET, channel=channel), fine)["rx"]
    exact = rate.reshape(7, -1).sum(axis=1) / 100
    counting = rig(1.0, receiver={**OUTLET, "integration": 2.0}, channel=channel)
    found = mcident.simulate(counting, times)
    missed = np.abs(found["rx"] - exact).max() / exact.max()
    assert missed < max(2 * found.error, 1e-3) < 0.05
