"""The pieces that describe the data and list the unknowns, each against a known answer."""

import math

import numpy as np
import pytest
from scipy import special
from support import GAP, POINT, SECTION, UNIFORM, R, capillary, rig

from mcident.errors import InputError
from mcident.estimation.prepare import blemishes, features, variables
from mcident.estimation.prepare.observations import observe
from mcident.estimation.prepare.requirements import _is_front
from mcident.estimation.problem import Problem
from mcident.experiment.recording import Recording
from mcident.io.inputs import Trial

TIMES = np.arange(1000) * 0.5
FWHM = math.sqrt(8 * math.log(2))


def bell(centre=250.0, sd=10.0, height=40.0):
    return height * np.exp(-(((TIMES - centre) / sd) ** 2) / 2)


def noise(sd=0.1, seed=0):
    return np.random.default_rng(seed).normal(0, sd, len(TIMES))


def trial(values, experiment=None):
    return Trial("1", experiment or capillary(["D"]), Recording(TIMES, {"rx": values}))


def problem(experiment, values=None):
    return Problem([trial(bell() if values is None else values, experiment)], screen=False)


@pytest.mark.parametrize("centre", [250.0, 5.0], ids=["whole", "begun on its flank"])
def test_the_outline_of_a_gaussian_is_its_width_at_half_height(centre):
    found = features.outline(TIMES, bell(centre))
    expected = (40, centre - 5 * FWHM, 10 * FWHM)
    assert (found.height, found.onset, found.width) == pytest.approx(expected, rel=1e-3)


def test_the_outline_passes_over_a_higher_peak_of_less_area():
    found = features.outline(TIMES, bell() + bell(100, 1, 90))
    assert found.onset == pytest.approx(250 - 5 * FWHM, abs=0.01)


def test_the_outline_of_a_step_is_that_of_its_derivative():
    found = features.outline(TIMES, 3 * special.ndtr((TIMES - 250) / 10), step=True)
    assert (found.height, found.onset, found.width) == pytest.approx((3, 250, 10 * FWHM), rel=3e-3)


def test_the_outline_of_a_train_is_that_of_its_first_pulse():
    found = features.outline(TIMES, bell(100, 10, 20) + bell(), share=0.25)
    assert found.onset == pytest.approx(100 - 5 * FWHM, abs=0.01)
    # It ends at half of that level, which is a quarter of its own height.
    assert found.width == pytest.approx(5 * FWHM + 10 * math.sqrt(2 * math.log(4)), abs=0.5)


def test_a_train_of_merged_pulses_is_as_wide_as_three_rises():
    ramp = 7 * np.clip((TIMES - 100) / 8, 0, 1)
    found = features.outline(TIMES, ramp, share=0.25)
    assert (found.onset, found.width) == pytest.approx((102, 24))


def test_white_noise_is_measured_beside_a_pulse_and_a_spike():
    values = bell() + noise(0.3)
    values[100] += 50
    assert features.white_noise(values) == pytest.approx(0.3, rel=0.1)


def test_rounding_is_found_only_where_there_is_some():
    values = bell() + noise()
    assert features.rounding_step(0.25 * np.round(values / 0.25)) == 0.25
    assert features.rounding_step(values) == 0


def test_a_free_baseline_and_sign_are_read_off_the_data():
    experiment = capillary(["rx.gain", "rx.offset", "rx.drift"])
    values = 7 + 0.01 * TIMES - bell() + noise(0.02)
    seen = features.describe(TIMES, values, experiment.receivers[0], experiment)
    assert (seen.offset, seen.drift, seen.sign) == pytest.approx((7, 0.01, -1), rel=0.01)
    assert seen.clarity == pytest.approx(40 / 0.02, rel=0.1)


def test_a_recording_that_begins_within_its_pulse_has_its_baseline_at_the_end():
    experiment = capillary(["rx.offset"])
    values = 7 + bell(5) + noise(0.02)
    seen = features.describe(TIMES, values, experiment.receivers[0], experiment)
    assert seen.offset == pytest.approx(7, abs=0.02)


def test_a_pulse_below_the_noise_is_found_by_averaging():
    experiment = capillary()
    seen = features.describe(
        TIMES, bell(250, 20, 1.5) + noise(1), *experiment.receivers, experiment
    )
    assert seen.outline.width == pytest.approx(20 * FWHM, rel=0.4)


def test_spikes_are_marked_exactly_even_on_a_flank():
    values = bell() + noise()
    values[[100, 480, 481]] += [5, -6, -6]
    found = blemishes.find_spikes(values, np.full(len(TIMES), 0.1))
    assert np.flatnonzero(found).tolist() == [100, 480, 481]


@pytest.mark.parametrize("side", [1, -1])
def test_a_bump_is_a_bubble_only_if_it_is_far_shorter_than_the_pulse(side):
    misses = side * bell(100, 1.5, 5) + noise()
    sd = np.full(len(TIMES), 0.1)
    found = blemishes.find_bubbles(misses, sd, pulse_samples=100)
    assert found[196:205].all()
    assert np.abs(TIMES[found] - 100).max() < 7
    assert not blemishes.find_bubbles(misses, sd, pulse_samples=15).any()


def test_a_step_of_the_baseline_is_found_and_a_drift_is_not():
    values = bell() + noise() + 2
    index, height = blemishes.find_step(values - 5.0 * (TIMES > 350), 0.1)
    assert (index, height) == pytest.approx((700, -5), abs=0.1)
    assert blemishes.find_step(values + TIMES / 100, 0.1) is None


def test_a_deadband_is_the_least_change_that_the_logger_writes():
    held = [0.0]
    for value in bell(sd=60) + noise():
        held.append(value if abs(value - held[-1]) > 0.5 else held[-1])
    assert blemishes.find_deadband(np.array(held)) == pytest.approx(0.5, rel=0.02)
    assert blemishes.find_deadband(np.repeat(noise()[:100], 4)) == math.inf
    assert blemishes.find_deadband(np.round(bell(sd=60) + noise())) == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_readings_that_are_cut_off_are_marked_with_their_side(sign):
    values = bell() + noise()
    expected = 1.0 * (values > 30) - (values < -0.05)
    receiver = capillary().receivers[0]
    found = blemishes.find_clipped(sign * np.clip(values, -0.05, 30), receiver, counts=False)
    assert np.array_equal(found, sign * expected)
    assert not blemishes.find_clipped(sign * values, receiver, counts=False).any()


def test_the_cleaned_values_lack_the_spike_and_the_step():
    plain = bell() + noise()
    values = plain + 5.0 * (TIMES > 350)
    values[100] += 9
    data = observe([trial(values)])
    assert np.flatnonzero(data.suspect).tolist() == [100]
    assert data.cleaned == pytest.approx(plain, abs=0.5)


def test_dropped_samples_leave_each_trace_its_own_times():
    data = observe([trial(TIMES), trial(-TIMES)], screen=False)
    fewer = data.without(np.arange(2000) % 7 == 0)
    for trace, sign in zip(fewer.traces, (1, -1), strict=True):
        assert np.array_equal(fewer.values[trace.span], sign * fewer.time_of(trace))


def test_bins_keep_the_area_and_resolve_the_pulse():
    data = observe([trial(bell())], screen=False)
    binned, sizes = data.binned()
    assert data.pulse_samples(data.traces[0]) == pytest.approx(20 * FWHM, rel=0.01)
    assert binned.pulse_samples(binned.traces[0]) == pytest.approx(16, rel=0.01)
    assert binned.values @ sizes == pytest.approx(bell().sum())
    assert binned.values == pytest.approx(np.interp(binned.times[0], TIMES, bell()), abs=0.05)


@pytest.mark.parametrize(
    ("rises", "falls", "expected"), [(150, 1e4, True), (150, 400, False), (470, 1e4, False)]
)
def test_a_front_stays_up_for_much_longer_than_it_rose(rises, falls, expected):
    values = 3 + 9 * (special.ndtr((TIMES - rises) / 5) - special.ndtr((TIMES - falls) / 5))
    data = observe([trial(values + noise(0.01))], screen=False)
    assert _is_front(data, data.traces[0]) is expected


def test_the_scales_follow_from_the_rig_and_the_arrival():
    experiment = rig(release={**UNIFORM, "time": 50.0}, free=["v0"])
    scales = problem(experiment).data.scales("v0", 0)
    age = 200 - 5 * FWHM
    assert (scales.distance, scales.age) == pytest.approx((GAP, age), rel=1e-3)
    assert scales.speed == pytest.approx(1.2 * GAP / age, rel=1e-3)
    assert scales.flow == pytest.approx(scales.speed / 2 * math.pi * R**2)


def test_a_receiver_must_lie_wholly_within_a_finite_tube():
    scales = problem(rig(channel={"length": 1e-3}, free=["rx.z"])).data.scales("rx.z", 0)
    half = SECTION["length"] / 2
    assert scales.room == pytest.approx((half, 1e-3 - half))


def test_a_stated_error_becomes_a_relative_one_in_a_logarithmic_coordinate():
    D, v0 = problem(capillary(["D"], channel={"v0": "4 ± 0.2 mm/s"})).variables
    assert np.exp(D.limits) == pytest.approx((1e-12, 1e-8))
    assert v0.stated == pytest.approx((math.log(4e-3), 0.05))
    assert (D.reported, v0.reported) == (True, False)


def test_the_searched_range_reaches_a_decade_beyond_what_the_user_states():
    experiment = rig(free=["D"], fit={"free": ["D"], "bounds": {"D": (1e-25, 1e3)}})
    assert variables._searched_range("D", experiment) == pytest.approx((1e-26, 1e4))


def test_angles_are_compared_the_short_way_round():
    unknowns = problem(rig(release=POINT, free=["D", "release.phi"])).variables
    found = variables.separation(unknowns, np.array([3.0, 3.0]), np.array([-3.0, -3.0]))
    assert found == pytest.approx([6, 6 - 2 * math.pi])


def test_an_angle_is_turned_into_its_bounds_before_it_is_clipped():
    fit = {"free": ["release.phi"], "bounds": {"release.phi": (0.2, 2.0)}}
    (phi,) = problem(rig(release=POINT, fit=fit)).variables
    assert phi.coordinate(0.5 - 2 * math.pi) == pytest.approx(0.5)
    assert phi.coordinate(2.5 + 2 * math.pi) == pytest.approx(2.0)


def test_a_fit_needs_more_samples_than_unknowns():
    with pytest.raises(InputError, match="too few for 2 unknowns"):
        Problem.of_readings(capillary(["D", "v0"]), TIMES[:3], np.array([[0.0], [1.0], [0.0]]))
