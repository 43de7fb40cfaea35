"""Absorbing surfaces in the particle walk, against the model and against closed forms."""

import math

import numpy as np
import pytest
from scipy import special
from support import codes, miss

import mcident
from mcident.channel.model import Model
from mcident.estimation.likelihood.overlap import shared_covariance
from mcident.particles.counts import walked_covariance
from mcident.sampled.pool import pooled_signals

R = 1e-4
D = 2.5e-10
POINT = {"shape": "point", "r": 0.6 * R, "phi": 0.4, "z": 0.0, "amount": 12_000}
UNIFORM = {"shape": "uniform", "z": 0.0, "z_width": 5e-5, "amount": 12_000}
RING = {"name": "ring", "shape": "wall", "z": 2e-4, "length": 1e-4, "uptake": 2e-5}
END = {"name": "end", "shape": "outlet", "z": 4e-4, "uptake": "perfect"}
SECOND = {"integration": 1.0}
TIMES = np.arange(1.0, 21.0)


def tube(*receivers, release=UNIFORM, channel=None, **tables):
    channel = {"radius": R, "D": D, "v0": 1e-4, **(channel or {})}
    return mcident.Experiment(channel=channel, release=release, receivers=receivers, **tables)


def assert_same_counts(found, expected):
    errors = (found - expected) / np.sqrt(np.maximum(expected, 10))
    assert np.abs(errors).max() < 4.5
    assert abs(found.sum() - expected.sum()) < 4 * math.sqrt(expected.sum())
    assert expected.sum() > 1000


@pytest.mark.parametrize(
    ("release", "uptake", "last", "channel"),
    [
        (UNIFORM, 2e-5, {**END, "uptake": None}, {}),
        (POINT, "perfect", END, {}),
        (UNIFORM, "perfect", END, {"D": D / 10, "decay": 0.05}),
        ({**UNIFORM, "z": 5e-5}, 2e-5, END, {"length": 4e-4, "v0": 4e-5}),
    ],
)
def test_a_ring_and_what_lies_behind_it_agree_with_the_model(release, uptake, last, channel):
    receivers = {**RING, **SECOND, "uptake": uptake}, {**last, **SECOND}
    experiment = tube(*receivers, release=release, channel=channel)
    walked = mcident.simulate(experiment, TIMES, noise="particles")
    for name, expected in mcident.simulate(experiment, TIMES).signals.items():
        assert_same_counts(walked[name], expected)


@pytest.mark.parametrize("sensor", [{}, {"lag": 1.5}])
def test_a_rate_of_uptake_is_counted_with_or_without_a_lag(sensor):
    experiment = tube({**END, **sensor})
    times = np.arange(1.0, 20.0, 0.5)
    walked = mcident.simulate(experiment, times, noise="particles")["end"]
    assert_same_counts(walked / 2, mcident.simulate(experiment, times)["end"] / 2)


@pytest.mark.parametrize("uptake", [math.inf, 5e-5])
def test_a_sphere_without_flow_takes_as_smoluchowski_collins_and_kimball_found(uptake):
    radius = 5e-6
    distance = 1.5e-5
    sphere = {"name": "rx", "shape": "sphere", "r": 0.0, "z": distance, "radius": radius}
    experiment = tube(
        {**sphere, "uptake": uptake, "integration": 0.1},
        release={**POINT, "r": 0.0, "amount": 40_000},
        channel={"v0": 0.0},
    )
    edges = np.append(1e-9, 0.1 * np.arange(1, 11))
    x = (distance - radius) / np.sqrt(4 * D * edges)
    delayed = np.exp(-(x**2)) * special.erfcx(x + (uptake / D + 1 / radius) * np.sqrt(D * edges))
    share = radius / distance / (1 + D / (uptake * radius)) * (special.erfc(x) - delayed)
    walked = mcident.simulate(experiment, edges[1:], noise="particles")["rx"]
    assert_same_counts(walked, 40_000 * np.diff(share))


def halves():
    """Two patches that make up the ring between them."""
    patch = {**RING, **SECOND, "phi_width": math.pi}
    return {**patch, "name": "near", "phi": 0.4}, {**patch, "name": "far", "phi": 0.4 + math.pi}


def test_two_half_rings_take_what_the_whole_ring_does():
    walked = mcident.simulate(tube(*halves(), release=POINT), TIMES, noise="particles")
    ring = mcident.simulate(tube({**RING, **SECOND}, release=POINT), TIMES)["ring"]
    assert_same_counts(walked["near"] + walked["far"], ring)
    assert walked["near"].sum() > 5 * walked["far"].sum()


def test_a_simulated_response_is_right_within_its_stated_error():
    coarse = {"solver": {"tolerance": 0.01}}
    sampled = mcident.simulate(tube(*halves(), END, **coarse), TIMES)
    exact = mcident.simulate(tube({**RING, **SECOND}, END), TIMES)
    assert codes(sampled) == ["sampling-error"]
    assert 0.003 < sampled.error < 0.06
    assert miss(sampled["near"], exact["ring"] / 2) < 3 * sampled.error
    assert miss(sampled["end"], exact["end"]) < 3 * sampled.error


def test_a_patch_is_decoded_but_not_fitted():
    link = {"symbol_interval": 5.0, "pilots": "1011000111", "message_length": 8, "amount": 2000}
    experiment = tube(
        halves()[0],
        release={**UNIFORM, **link},
        noise={"model": "poisson"},
        solver={"tolerance": 0.01},
    )
    sent = experiment.with_releases(symbols="1011000111" + "01101001", time=3.0)
    received = mcident.simulate(sent, np.arange(110.0), noise=True)
    detection = mcident.detect(experiment, received)
    assert detection.releases["release"].message == "01101001"
    assert "sampling-error" in codes(detection)
    with pytest.raises(mcident.InputError, match="comes from simulated particles"):
        mcident.fit(sent.replace(fit={"free": ["D"]}), received)


def test_molecules_that_are_counted_once_are_multinomial():
    """So counts in separate windows are all but independent, and the total has no variance."""
    experiment = tube({**END, "integration": 4.0})
    times = np.array([6.0, 8.0, 12.0])
    covariance = walked_covariance(experiment, times, np.eye(3)[:, None])[0]
    counts = mcident.simulate(experiment, times)["end"]
    shared = mcident.simulate(tube({**END, "integration": 2.0}), [6.0])["end"][0]
    expected = np.diag(counts) + shared * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    assert miss(covariance, expected - np.outer(counts, counts) / 12_000) < 0.08


def test_poisson_counts_in_windows_that_overlap_share_their_noise():
    steady = {"shape": "uniform", "z": 0.0, "z_width": 5e-5, "rate": 40.0}
    experiment = tube({**END, "integration": 3.0, "offset": 30.0}, release=steady)
    counts = mcident.simulate(experiment, np.arange(60.0, 6000.0), noise="poisson")["end"]
    assert counts.mean() == pytest.approx(150, abs=1.2)
    assert counts.var() == pytest.approx(150, rel=0.1)
    correlations = [np.corrcoef(counts[k:], counts[:-k])[0, 1] for k in (1, 2, 3)]
    assert correlations == pytest.approx([2 / 3, 1 / 3, 0], abs=0.05)


def test_a_fit_allows_for_the_noise_that_windows_share():
    times = np.array([0.0, 1.0, 2.5, 9.0])
    correlation = np.maximum(1 - np.abs(times[:, None] - times) / 2, 0)
    assert shared_covariance(np.eye(4), times, 2.0) == pytest.approx(correlation)
    settings = {"noise": {"model": "poisson"}, "fit": {"free": ["release.amount"]}}
    experiment = tube({**END, "integration": 2.0}, **settings)
    data = mcident.simulate(experiment, np.arange(0.0, 40.0, 0.25), noise=True)
    result = mcident.fit(experiment, data)
    assert result["release.amount"].stderr == pytest.approx(math.sqrt(12_000), rel=0.15)
    assert not result.warnings


def test_a_pool_of_particles_gives_a_train_their_own_noise():
    section = {"name": "rx", "shape": "section", "z": 2e-4, "length": 1e-4}
    many = {**UNIFORM, "amount": 1e6}
    train = {**many, "symbols": "1" * 1500, "symbol_interval": 20.0}
    experiment = tube(section, release=train, solver={"tolerance": 0.01})
    times = np.arange(-1.0, 30_000.0)
    pulses = pooled_signals(Model(1e-3), experiment, times, seed=1)[1:, 0].reshape(1500, 20)
    once = tube(section, release=many)
    mean = mcident.simulate(once, np.arange(20.0))["rx"]
    covariance = walked_covariance(once, np.arange(20.0), np.eye(20)[:, None])[0]
    assert miss(pulses.mean(axis=0), mean) < 0.003
    assert pulses.var(axis=0)[2:5] == pytest.approx((mean * (1 - mean / 1e6))[2:5], rel=0.13)
    assert miss(np.cov(pulses.T), covariance) < 0.15
