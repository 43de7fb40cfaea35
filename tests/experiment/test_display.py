import pytest

from mcident.experiment.display import shown_interval, shown_value


@pytest.mark.parametrize(
    ("value", "unit", "error", "shown"),
    [
        (0.0041004, "m/s", 1.6e-6, "4.1004 ± 0.0016 mm/s"),
        (0.0041004, "m/s", 4.4e-6, "4.100 ± 0.004 mm/s"),
        (1.2345e-10, "m^2/s", 5e-12, "(1.23 ± 0.05)e-10 m²/s"),
        (4e-11, "m^3", None, "40 nL"),
        (-1e-9, "m", 5e-6, "0 ± 5 µm"),
    ],
)
def test_digits_follow_the_error_and_units_are_handy(value, unit, error, shown):
    assert shown_value(value, unit, error) == shown


def test_an_interval_may_be_open():
    assert shown_interval(None, 2.5e-4, "m") == "below 250 µm"
