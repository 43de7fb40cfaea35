"""The particles against the solver, with which they share nothing."""

import numba
import numpy as np
import pytest
from scipy import stats
from support import BOX, OUTLET, POINT, PROBE, SECTION, UNIFORM, curve, miss, rig

import mcident
from mcident.particles.random import EDGES, normal
from mcident.particles.walker import Walker


def assert_agree(experiment):
    """Within the sampling error of counts."""
    expected = curve(experiment)
    errors = (curve(experiment, noise="particles") - expected) / np.sqrt(np.maximum(expected, 10))
    assert np.abs(errors).max() < 4.5
    assert np.sqrt(np.mean(errors**2)) < 1.4
    assert expected.max() > 300


@pytest.mark.parametrize("alpha", [0.003, 0.2, 2.0])
@pytest.mark.parametrize("length", [None, 4e-4])
def test_all_regimes_and_both_tubes(alpha, length):
    assert_agree(rig(alpha, channel={"length": length}))


@pytest.mark.parametrize(
    ("release", "receiver", "channel"),
    [
        (POINT, BOX, {}),
        ({**POINT, "r": 9e-5, "amount": 40_000}, {**BOX, "r": 9e-5, "phi": 0.4}, {"length": 4e-4}),
        ({**POINT, "amount": 100_000}, PROBE, {}),
        ({**UNIFORM, "beta": 2.0, "duration": 2.0}, {**SECTION, "lag": 0.7}, {"decay": 0.1}),
        ({**UNIFORM, "symbols": "101", "symbol_interval": 2.0}, SECTION, {"profile": "plug"}),
        ({**UNIFORM, "inlet": {"times": [0, 1, 3], "values": [0, 1, 0]}}, SECTION, {}),
        ({**UNIFORM, "duration": 1.0}, SECTION, {"steps": [{"time": 3.0, "v0": 8e-5}]}),
        (UNIFORM, SECTION, {"pulsation": {"amplitude": 0.8, "period": 2.5}}),
        ({**POINT, "time": 0.9}, BOX, {"pulsation": {"amplitude": 0.8, "period": 2.5}}),
        (POINT, BOX, {"waveform": {"times": [0, 3, 5, 7, 9], "values": [3, 3, -2, -2, 0]}}),
    ],
)
def test_releases_receivers_and_flows(release, receiver, channel):
    assert_agree(rig(0.15, release, receiver, channel))


def test_an_outlet_counts_the_flux():
    experiment = rig(receiver=OUTLET)
    assert miss(curve(experiment, particle_count=400_000), curve(experiment)) < 0.05


def test_a_seed_gives_the_same_result_on_any_number_of_threads():
    experiment = rig(receiver={**OUTLET, "lag": 0.3})
    one, three = (curve(experiment, noise="particles", seed=5, threads=n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
    assert not np.array_equal(one, curve(experiment, noise="particles", seed=6))


def test_the_covariance_of_a_weighted_sum_matches_repeated_runs():
    experiment = rig(release={**UNIFORM, "amount": 200}, receiver={**SECTION, "lag": 0.5})
    times = experiment.sampling.times()
    weights = np.sin(times / 2)
    sums = [weights @ curve(experiment, noise="particles", seed=seed) for seed in range(300)]
    covariance = Walker(experiment, times).covariance(weights[:, None, None])[0]
    assert covariance.item() == pytest.approx(np.var(sums), rel=0.25)


@pytest.mark.parametrize(("noise", "variance"), [({"sigma": 3.0}, 9), ({"model": "poisson"}, 50)])
def test_synthetic_noise_has_its_variance(noise, variance):
    experiment = rig(receiver={**SECTION, "offset": 50.0}, noise=noise)
    assert curve(experiment, np.zeros(20_000), noise=True).var() == pytest.approx(
        variance, rel=0.05
    )


def test_the_inline_random_numbers_are_normal():
    @numba.njit
    def draw(state, count):
        numbers = np.empty(count)
        for i in range(count):
            state, numbers[i] = normal(state)
        return numbers

    numbers = draw(np.uint64(1), 4_000_000)
    assert stats.kstest(numbers, "norm").pvalue > 0.01
    assert numbers.var() == pytest.approx(1, abs=2e-3)
    assert np.mean(np.abs(numbers) > 4.1) == pytest.approx(2 * stats.norm.sf(4.1), rel=0.25)
    areas = EDGES[1:-1] * np.diff(np.exp(-(EDGES[1:] ** 2) / 2))
    assert areas[-1] == pytest.approx(areas[0], rel=1e-6)


def test_too_many_particles_are_refused():
    with pytest.raises(mcident.InputError, match="limit"):
        curve(rig(), particle_count=10**12)
