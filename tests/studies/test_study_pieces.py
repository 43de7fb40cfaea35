"""The statistics and the grids of the studies, each against a known answer."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import POINT, UNIFORM, V0, R, capillary, rig

import mcident
from mcident.detection.senders import senders_of
from mcident.studies import design, error_rates
from mcident.studies.settings import adjusted


def wilson(rate, count, z=1.959964):
    half = z * math.sqrt(rate * (1 - rate) / count + z**2 / (4 * count**2))
    return [(rate + z**2 / (2 * count) + side * half) / (1 + z**2 / count) for side in (-1, 1)]


@pytest.mark.parametrize("errors", [0, 5])
def test_evenly_spread_errors_get_wilsons_interval(errors):
    found = error_rates._rate([np.full(20, errors)], 1000)
    assert [found["low"], found["high"]] == pytest.approx(wilson(errors / 50, 1000), abs=1e-6)


@pytest.mark.parametrize("shape", [(1, 200), (200, 1), (40, 5)])
def test_errors_that_fill_whole_blocks_or_frames_count_as_one_each(shape):
    groups = shape[0] if shape[0] > 1 else shape[1]
    blocks = np.where(np.arange(200) < 50, 50, 0).reshape(shape)
    found = error_rates._rate(list(blocks), 10_000)
    assert [found["low"], found["high"]] == pytest.approx(wilson(0.25, groups), rel=0.02)


def test_a_gray_code_loses_one_bit_to_a_neighbouring_word():
    confusion = np.diag([10, 10, 10, 4])
    confusion[1, 2] = 3  # 01 is read as 11
    confusion[0, 2] = 2  # 00 is read as 11
    confusion[3, 0] = 1  # 10 is read as 00
    assert error_rates._bit_error_rate(confusion) == pytest.approx((3 + 2 * 2 + 1) / (2 * 40))


def test_the_information_rate_is_the_capacity_of_a_binary_symmetric_channel():
    sender = SimpleNamespace(interval=4.0, words=np.zeros((2, 3)))
    sent = np.arange(100) % 2
    outcome = error_rates._outcome(sender, sent, sent ^ (np.arange(100) < 10))
    entropy = -0.1 * math.log2(0.1) - 0.9 * math.log2(0.9)
    assert outcome.errors.tolist() == [10, 0]
    assert error_rates._summary(sender, [outcome])["information"] == pytest.approx(
        (1 - entropy) / 12
    )


def test_a_lost_frame_is_decoded_as_zeros():
    outcome = error_rates._outcome(SimpleNamespace(words=range(3)), np.array([0, 2, 2, 1]), None)
    assert outcome.lost
    assert outcome.confusion.tolist() == [[1, 0, 0], [1, 0, 0], [2, 0, 0]]


def test_the_sent_pulses_scatter_in_height_as_stated():
    link = rig(release={**UNIFORM, "symbol_interval": 5.0, "height_spread": 0.1})
    (sender,) = senders_of(error_rates._framed(link))
    sent = error_rates._sending(sender, np.arange(sender.length) % 2, np.random.default_rng(0))
    assert sender.length == 1000
    assert len(sent.heights) == sent.symbols.count("1")
    assert (np.mean(sent.heights), np.std(sent.heights)) == pytest.approx((1, 0.1), abs=0.01)


def test_an_unknown_radius_is_tried_on_rings_of_equal_area():
    experiment = rig(release=POINT)
    rings = design._places(experiment, {"release.r": (R / 2, R)})
    cells = design._places(experiment, {"rx.z": (1.0, 7.0)})
    assert [(one["release.r"] / R) ** 2 for one in rings] == pytest.approx([3 / 8, 5 / 8, 7 / 8])
    assert [one["rx.z"] for one in cells] == pytest.approx([2, 4, 6])


@pytest.mark.parametrize("best", [3.0, 5.0])
def test_the_finer_grid_closes_in_on_the_best_setting(best):
    def judge(settings):
        return {**settings, "score": abs(math.log(settings["rx.z"] / best))}

    in_turn = SimpleNamespace(map=lambda function, tasks, _: [function(*task) for task in tasks])
    rows = design._mapped(judge, {"rx.z": design._axis("rx.z", 1, 16, 5)}, in_turn, None)
    assert min(row["score"] for row in rows) <= math.log(4) / 7 / 2


def test_the_predicted_error_of_a_gain_is_that_of_a_linear_regression():
    experiment = capillary(["rx.gain"], noise={"sigma": 0.2})
    relative = 0.2 / np.linalg.norm(mcident.simulate(experiment)["rx"])
    expected = (8e3 * relative, relative)
    assert design.predicted_errors(experiment)["rx.gain"] == pytest.approx(expected, rel=0.01)


def test_observed_errors_are_root_mean_squares_and_failed_fits_are_warned_of():
    warnings = []
    fits = [{"D": 1.0, "v0": 2.0}, {"D": -7.0}]
    assert design._observed(fits, {"D": 1.0, "v0": 1.0}, warnings) == {"D": 5.0, "v0": 2.0}
    assert [warning.message.split()[0] for warning in warnings] == ["v0"]


def test_a_longer_recording_keeps_its_number_of_samples():
    assert adjusted(rig(), {"sampling.duration": 48.0}).sampling.interval == pytest.approx(0.6)


def test_a_flow_rate_sets_twice_the_mean_speed_as_v0():
    assert adjusted(rig(), {"flow_rate": 3 * V0 * math.pi * R**2})["v0"] == pytest.approx(6 * V0)
