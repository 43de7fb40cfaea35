"""What mcident prints, or a journal does, can be typed into an experiment file."""

import numpy as np
import pytest

from mcident.experiment.display import shown_value
from mcident.io.quantities.units import measured


@pytest.mark.parametrize("unit", ["m", "m/s", "m^2/s", "m^3", "m^3/s", "s", "1/s", "rad", ""])
def test_a_printed_value_reads_back_with_its_error(unit):
    rng = np.random.default_rng(0)
    for value in 10 ** rng.uniform(-13, 7, 40) * rng.choice([-1, 1], 40):
        error = abs(value) * 10 ** rng.uniform(-4, -1)
        read = measured(shown_value(value, unit, error), unit)
        assert abs(read - value) < error / 5
        assert read.sigma == pytest.approx(error, rel=0.2, abs=0)


@pytest.mark.parametrize(
    "text", ["(5.23 ± 0.03)e-10 m²/s", "(5.23 ± 0.03) × 10⁻⁶ cm²/s", "(5.23 +/- 0.03)x10^-10"]
)
def test_a_shared_power_of_ten_applies_to_the_value_and_its_error(text):
    read = measured(text, "m^2/s")
    assert (read, read.sigma) == pytest.approx((5.23e-10, 3e-12), rel=1e-9, abs=0)
