import re

import numpy as np
import pytest
from support import ROOT, SECTION, UNIFORM, noisy, rig

import mcident

SENT = "0110100111010001" + "".join(map(str, np.random.default_rng(0).integers(0, 2, 44)))
PILOTS = {"pilots": SENT[:16], "count": len(SENT)}
HERE = mcident.Workers(1)


def link(interval, **tables):
    return rig(0.2, {**UNIFORM, "amount": 300, "symbol_interval": interval}, **tables)


@pytest.fixture(scope="module")
def received():
    truth = link(
        5.0,
        receiver={**SECTION, "gain": -2e-6, "offset": 1e-3},
        sampling={"interval": 0.45, "duration": 330.0},
    )
    return noisy(truth.replace({"release.symbols": SENT, "release.time": 13.3}), 0.02)


@pytest.mark.parametrize("detector", ["adaptive", "viterbi", "dfe", "mmse", "threshold"])
def test_start_and_channel_are_found_from_the_pilots(received, detector):
    unknown = link(5.0, detect=PILOTS).replace({"D": None, "v0": None})
    found = mcident.detect(unknown, received, detector=detector)
    assert sum(a != b for a, b in zip(found.symbols, SENT, strict=True)) <= (
        detector == "threshold"
    )
    assert found.start == pytest.approx(13.3, abs=1.0)


def test_a_drifting_pump_is_followed():
    folder = ROOT / "datasets/drifting-pump"
    experiment = mcident.load(folder / "experiment.toml")
    found = mcident.detect(experiment.replace({"release.symbols": None}), folder / "data.csv")
    assert found.symbols == experiment.release.symbols


def test_a_clock_that_runs_fast_is_followed():
    sent = SENT * 3
    truth = link(2.97, sampling={"interval": 0.5, "duration": 560.0}).replace(
        {"release.symbols": sent}
    )
    assert (
        mcident.detect(link(3.0, detect={**PILOTS, "count": 180}), noisy(truth, 0.02)).symbols
        == sent
    )


def test_a_slip_of_the_steady_clock_is_noticed_although_its_symbols_look_sure():
    sent = "".join(map(str, np.random.default_rng(2).integers(0, 2, 300)))
    truth = link(2.48, sampling={"interval": 0.5, "duration": 770.0})
    data = noisy(truth.replace({"release.symbols": sent}), 0.02)
    found = mcident.detect(link(2.5, detect={"pilots": sent[:40], "count": len(sent)}), data)
    assert (found.symbols, found.warnings) == (sent, ())


def test_pulses_that_overlap_heavily_are_decoded_as_well_as_a_known_channel_allows():
    bits = np.random.default_rng(1).integers(0, 2, 260)
    sent = "".join(map(str, bits))
    truth = link(1.5, sampling={"interval": 0.3, "duration": 420.0})
    data = noisy(truth.replace({"release.symbols": sent}), 0.04, 1)
    found = mcident.detect(link(1.5, detect={"pilots": sent[:64], "count": len(sent)}), data)
    assert found.symbols == sent
    assert found.error_rate < 0.01


@pytest.mark.parametrize(("until", "held"), [(330.0, 47), (96.0, 0)])
def test_a_message_longer_than_the_recording_is_decoded_as_far_as_it_goes(received, until, held):
    too_long = link(5.0, detect={**PILOTS, "count": 50_000})
    found = mcident.detect(too_long, received.between(0, until))
    (warning,) = found.warnings
    assert (warning.code, f"about {held} of the 49984" in warning.message) == ("cut-short", True)
    assert found.symbols[: 16 + min(held, 44)] == SENT[: 16 + held]
    assert set(found.confidence[16 + held :]) == {0.5}
    assert found.error_rate == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("fault", ["none", "noise", "pilots", "interval"])
def test_a_lost_signal_is_called_unreliable(received, fault):
    noise = np.random.default_rng(0).normal(size=len(received.time))
    pilots = {**PILOTS, "pilots": PILOTS["pilots"][::-1]} if fault == "pilots" else PILOTS
    found = mcident.detect(
        link(4.0 if fault == "interval" else 5.0, detect=pilots),
        (received.time, noise) if fault == "noise" else received,
    )
    assert ("unreliable" in [w.code for w in found.warnings]) == (fault != "none")
    assert (found.error_rate > 0.01) == (fault != "none")
    for warning in found.warnings:
        shares = re.findall(r"([\d.]+%) of \w+ symbols", warning.message)
        assert set(shares) <= {f"{found.error_rate:.2%}"}


@pytest.mark.parametrize("noise", [{"model": "poisson"}, {"sigma": 8.0}])
def test_the_threshold_detector_meets_its_analytic_rate_and_the_others_beat_it(noise):
    rates = mcident.error_rates(link(1.6, noise=noise), symbols=12_000, workers=HERE)
    threshold, mmse, dfe, viterbi = rates.rows
    assert abs(threshold["rate"] - threshold["analytic"]) < threshold["high"] - threshold["low"]
    assert viterbi["rate"] <= dfe["rate"] < mmse["rate"] < threshold["low"]


def test_sweeps_compare_true_and_estimated_channels():
    experiment = link(2.0, noise={"model": "poisson"}, detect={"pilots": SENT[:32], "count": 532})
    sweep = {"release.amount": [60, 1000]}
    rates = mcident.error_rates(
        experiment,
        sweep,
        detectors=["dfe"],
        knowledge=["true", "estimated"],
        symbols=1500,
        workers=HERE,
    )
    few, few_estimated, many, many_estimated = rates["rate"]
    assert many <= many_estimated < 0.01 < few < few_estimated < 0.25
