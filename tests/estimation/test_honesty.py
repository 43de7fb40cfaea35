"""Error bars cover, and what cannot be known is said so."""

import json

import numpy as np
import pytest
from scipy import signal, stats
from support import BOX, POINT, SECTION, UNIFORM, assert_recovers, blind, codes, curve, noisy, rig

import mcident
from mcident.estimation.posterior import _split_r_hat

BOTH = ["D", "v0"]


def scores(truth, recordings):
    """The errors over the claimed standard errors, and all warnings."""
    results = [mcident.fit(blind(truth), data) for data in recordings]
    errors = [(r[n].value - truth[n]) / r[n].stderr for r in results for n in truth.fit.free]
    return np.sqrt(np.mean(np.square(errors))), [code for r in results for code in codes(r)]


@pytest.mark.parametrize(("model", "amount"), [("poisson", 40), ("particles", 2000)])
def test_error_bars_of_counts_match_the_scatter(model, amount):
    truth = rig(0.1, {**UNIFORM, "amount": amount}, noise={"model": model}, free=["v0"])
    size, warnings = scores(truth, [mcident.simulate(truth, noise=True, seed=s) for s in range(40)])
    assert 0.7 < size < 1.3
    assert warnings.count("model-mismatch") <= 1


def test_error_bars_allow_for_correlated_noise():
    truth, times = rig(free=BOTH), np.arange(0, 80, 0.1)
    white = np.random.default_rng(0).normal(size=(30, len(times)))
    wander = 20 * signal.lfilter([1], [1, -0.85], white)
    size, warnings = scores(truth, [(times, curve(truth, times) + noise) for noise in wander])
    assert 0.6 < size < 1.3
    assert warnings.count("correlated-noise") >= 27


def test_few_samples_get_students_interval():
    truth, times = rig(free=["rx.gain"]), np.linspace(4, 10, 6)
    gain = mcident.fit(truth, (times, curve(truth, times) + 5 * (-1.0) ** np.arange(6)))["rx.gain"]
    assert np.ptp(gain.interval) / 2 / gain.stderr == pytest.approx(stats.t.ppf(0.975, 5), rel=0.03)


def test_the_standard_error_is_the_cramer_rao_bound():
    truth = rig(free=BOTH, noise={"sigma": 30.0})
    slopes = np.hstack(list(mcident.sensitivities(truth, BOTH).values())) * [
        truth["D"],
        truth["v0"],
    ]
    bound = 30 * np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes))) * [truth["D"], truth["v0"]]
    result = mcident.fit(truth, mcident.simulate(truth, noise=True), profile=True)
    assert [result[name].stderr for name in BOTH] == pytest.approx(bound, rel=0.05)
    assert list(mcident.design(truth).stderr.values()) == pytest.approx(bound, rel=0.01)
    assert len(result["D"].profile) > 8


def test_dominant_flow_leaves_only_an_upper_limit_on_D():
    truth = rig(1e-5, free=BOTH)
    result = mcident.fit(blind(truth), noisy(truth, 0.03))
    assert (result["D"].identifiable, result["D"].value, result["D"].interval[0]) == (
        False,
        None,
        None,
    )
    assert result["D"].interval[1] > truth["D"]
    assert "Flow dominates" in result["D"].verdict
    assert_recovers(result, truth, ["v0"])


def test_the_radial_position_fades_with_alpha_until_it_is_lost():
    found = []
    for alpha in (0.03, 1.0, 60.0):
        truth = rig(alpha, POINT, free=["D", "release.r"])
        found.append(mcident.fit(blind(truth), noisy(truth))["release.r"])
    assert found[0].value == pytest.approx(6e-5, rel=0.01)
    assert found[1].stderr > 3 * found[0].stderr
    assert "has mixed before the receiver" in found[2].verdict


def test_both_taylor_roots_are_named_unless_one_is_excluded():
    receiver = {**SECTION, "z": 0.5, "length": 1e-3}
    truth = rig(
        0.04,
        {**UNIFORM, "z_width": 2e-3},
        receiver,
        free=BOTH,
        sampling={"interval": 20.0, "duration": 24e3},
    )
    data = noisy(truth, 0.03)
    result = mcident.fit(blind(truth), data)
    roots = sorted([result["D"].best, *result["D"].alternatives])
    assert roots == pytest.approx([truth["D"], (2.5e-5 * 1e-4) ** 2 / 48 / truth["D"]], rel=0.05)
    assert "second-solution" in codes(result)
    assert result["v0"].identifiable
    bounded = blind(truth).replace(fit={"free": BOTH, "bounds": {"D": (1e-12, 3e-10)}})
    assert_recovers(mcident.fit(bounded, data), truth)


def test_one_receiver_cannot_tell_an_angle_from_its_mirror_image():
    truth = rig(0.1, POINT, BOX, free=["release.phi"])
    angle = mcident.fit(truth, noisy(truth))["release.phi"]
    assert not angle.identifiable
    assert sorted([angle.best, *angle.alternatives]) == pytest.approx([-0.5, 0.5], abs=0.02)


def test_parameters_that_only_act_together_trade_off():
    truth = rig(free=["v0", "release.amount", "rx.gain"])
    result = mcident.fit(truth, noisy(truth))
    assert not result["rx.gain"].identifiable
    assert result["rx.gain"].trades_with == ("release.amount",)
    assert "trade-off" in codes(result)
    assert_recovers(result, truth, ["v0"])


def test_a_value_held_by_a_bound_is_no_estimate():
    truth = rig(free=BOTH)
    result = mcident.fit(
        truth.replace(fit={"free": BOTH, "bounds": {"D": (1e-12, 1.1e-10)}}), noisy(truth)
    )
    assert "at-bound" in codes(result)
    assert not result["D"].identifiable


def test_a_missing_lag_is_a_model_mismatch():
    result = mcident.fit(blind(rig(free=BOTH)), noisy(rig(receiver={**SECTION, "lag": 1.0}), 0.003))
    assert "effective" in result.warnings[codes(result).index("model-mismatch")].message


def test_an_understated_sigma_widens_the_error_bars():
    truth = rig(free=BOTH)
    data = noisy(truth)
    result = mcident.fit(truth.replace(noise={"sigma": 4.0}), data)
    assert codes(result) == ["excess-noise"]
    assert result["D"].stderr == pytest.approx(mcident.fit(truth, data)["D"].stderr, rel=0.1)


def test_regime_radius_reynolds_and_shortcuts_are_reported():
    fluid = {"temperature": 300.0, "viscosity": 1e-9, "density": 1000.0}
    truth = rig(0.1, channel=fluid, free=BOTH)
    result = mcident.fit(truth, noisy(truth), classical=True)
    stokes = 1.380649e-23 * 300 / (6 * np.pi * 1e-9 * result["D"].value)
    assert result["hydrodynamic_radius"].value == pytest.approx(stokes)
    regime = result.recordings[0].regime
    assert (regime.alpha, regime.peclet, regime.reynolds) == pytest.approx(
        (0.1, 20, 5000), rel=0.05
    )
    assert "not-laminar" in codes(result)
    assert all(c.residual > 2 * result.recordings[0].residual for c in result.classical.values())


def test_the_posterior_agrees_with_the_fit_and_reports_its_convergence():
    truth = rig(free=BOTH)
    posterior = mcident.sample_posterior(truth, noisy(truth))
    assert posterior.converged
    assert posterior.samples["D"].std() == pytest.approx(posterior.fit["D"].stderr, rel=0.15)
    assert codes(mcident.sample_posterior(truth, noisy(truth), steps=20)) == ["not-converged"]


def test_the_posterior_is_written_with_the_fit_that_was_asked_for():
    truth = rig(free=[*BOTH, "rx.offset"])
    posterior = mcident.sample_posterior(
        truth, noisy(truth), steps=40, profile=True, classical=True
    )
    written = json.loads(posterior.to_json())
    assert written["posterior"]["parameters"]["D"]["median"] == np.median(posterior.samples["D"])
    assert written["posterior"]["converged"] is False
    assert set(written["classical"]) == {"dispersive", "flow-dominant"}
    assert len(written["parameters"]["rx.offset"]["profile"]) > 8


def test_r_hat_is_gelman_and_rubins():
    chain = np.random.default_rng(0).normal(size=(40, 3, 1)) + np.arange(3)[:, None]
    halves = np.hstack([chain[:20, :, 0], chain[20:, :, 0]])
    within = halves.var(axis=0, ddof=1).mean()
    exact = np.sqrt((19 / 20 * within + halves.mean(axis=0).var(ddof=1)) / within)
    assert _split_r_hat(chain) == pytest.approx([exact])
