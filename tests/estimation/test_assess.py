"""The pieces that turn a best fit into intervals and verdicts, against independent answers."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats
from support import capillary

from mcident.estimation.assess import notices
from mcident.estimation.assess.profile import Profiler
from mcident.estimation.assess.ranges import Range, ranges_of
from mcident.estimation.assess.sizes import Sizes
from mcident.estimation.assess.verdict import Verdicts
from mcident.estimation.prepare.variables import Variable
from mcident.estimation.result import Estimate
from mcident.experiment.coordinates import Linear

OPEN = (-math.inf, math.inf)


class LeastSquares:
    """An objective of plain residuals, whose minimum is at x = 0."""

    def __init__(self, residuals, count, limits=OPEN, cause="range"):
        self.residuals = residuals
        self.variables = [
            Variable(f"p{k}.time", f"p{k}.time", (0,), Linear(), ends, (cause, cause))
            for k, ends in enumerate([limits, *[OPEN] * (count - 1)])
        ]
        self.low, self.high = np.array([v.limits for v in self.variables]).T

    def cost(self, x):
        return float(np.sum(self.residuals(x) ** 2))

    def clipped(self, x):
        return np.clip(x, self.low, self.high)

    def linearise(self, x, active=None):
        jacobian = optimize.approx_fprime(x, self.residuals)
        return self.residuals(x), jacobian.reshape(-1, len(x))


def profiler_of(objective, inflation=1.0, fine=False):
    x = np.zeros(len(objective.variables))
    jacobian = objective.linearise(x)[1]
    inverse = np.linalg.inv(jacobian.T @ jacobian)
    spread = SimpleNamespace(
        covariance=inflation * inverse,
        curvature_inverse=inverse,
        inflation=np.full(len(x), inflation),
        quantile=lambda normal: normal,
        stated=np.zeros((len(x), 0)),
        structure=SimpleNamespace(size=0.0, mismatch=False),
    )
    return Profiler(objective, x, spread, fine)


def estimate_of(profiler, k=0):
    return Verdicts(profiler, ranges_of(profiler, [k], []), []).estimate(k)


@pytest.mark.parametrize("inflation", [1.0, 4.0])
def test_the_profile_of_a_straight_line_gives_the_textbook_error_of_its_slope(inflation):
    t = np.arange(10.0, 30.0)
    line = LeastSquares(lambda x: x[0] * t + x[1], 2)
    slope, warnings = estimate_of(profiler_of(line, inflation))
    exact = math.sqrt(inflation / np.sum((t - t.mean()) ** 2))
    assert slope.stderr == pytest.approx(exact, rel=1e-3)
    assert slope.interval == pytest.approx((-1.96 * exact, 1.96 * exact), rel=1e-3)
    assert warnings == []


@pytest.mark.parametrize(("fine", "within"), [(False, 0.08), (True, 0.02)])
def test_a_curved_profile_gives_an_asymmetric_interval(fine, within):
    """The second parameter undoes its own residual, so the rise is |5 (exp(x) - 1)|."""
    curved = LeastSquares(lambda x: np.array([5 * np.expm1(x[0]), 3 * (x[1] - x[0] ** 2)]), 2)
    found, _ = estimate_of(profiler_of(curved, fine=fine))
    assert found.interval == pytest.approx(tuple(np.log1p([-1.96 / 5, 1.96 / 5])), rel=within)


def test_a_side_that_never_rises_by_three_deviations_stays_open():
    """Downwards the rise passes 1.96, but it levels off at 2.5."""
    profiler = profiler_of(LeastSquares(lambda x: 2.5 * np.expm1(3 * x), 1))
    below, above = ranges_of(profiler, [0], [])[0].ends
    assert below is None
    assert above == pytest.approx(math.log1p(1.96 / 2.5) / 3, rel=0.08)


def test_a_physical_limit_closes_an_interval_and_is_only_a_note():
    objective = LeastSquares(lambda x: 10 * x, 1, (0.0, math.inf), "physical")
    found, warnings = estimate_of(profiler_of(objective))
    assert found.interval == pytest.approx((0.0, 0.196), abs=1e-4)
    assert found.stderr == pytest.approx(0.1, rel=1e-3)
    assert [(w.code, w.level) for w in warnings] == [("at-bound", "note")]


def test_a_near_minimum_widens_the_interval_and_a_far_one_is_a_second_solution():
    found = Range([1.0, 1.0])
    for offset in (0.5, -2.0, 10.0, 10.5):
        found.add_rival(offset, useful=4.0)
    assert found.ends[0] > 2.0
    assert (found.ends[1], found.others) == (1.0, [10.0])


def known(value, share, unit=""):
    interval = tuple(value * np.exp([-1.96 * share, 1.96 * share]))
    return Estimate(value, share * value, interval, unit, True, "", value)


@pytest.mark.parametrize("correlation", [-0.8, 0.0, 0.8])
def test_the_radius_has_the_error_that_sampling_D_and_the_viscosity_gives(correlation):
    estimates = {"D": known(1e-10, 0.02, "m^2/s"), "viscosity": known(1e-3, 0.03)}
    matrix = np.array([[1, correlation], [correlation, 1]])
    draws = np.random.default_rng(0).multivariate_normal([0, 0], matrix, 20_000)
    D, viscosity = (np.exp(draws * [0.02, 0.03]) * [1e-10, 1e-3]).T
    radii = 1.380649e-23 * 300 / (6 * np.pi * viscosity * D)
    rig = capillary(channel={"temperature": 300.0})
    radius = Sizes(rig, estimates, matrix).derived()["hydrodynamic_radius"]
    assert radius.stderr == pytest.approx(radii.std(), rel=0.02)
    assert (radius.value, *radius.interval) == pytest.approx(
        tuple(np.quantile(radii, [0.5, 0.025, 0.975])), rel=0.003
    )


def test_the_mean_size_and_the_polydispersity_are_those_of_a_log_normal_distribution():
    rig = capillary(["D", "spread"], {"temperature": 300.0, "viscosity": 1e-3, "spread": 0.4})
    estimates = {"D": known(1e-10, 0.02, "m^2/s"), "spread": known(0.4, 0.05)}
    derived = Sizes(rig, estimates, np.eye(2)).derived()
    sizes = stats.lognorm(0.4, scale=derived["hydrodynamic_radius"].value)
    assert derived["mean_hydrodynamic_radius"].value == pytest.approx(sizes.mean())
    assert derived["polydispersity"].value == pytest.approx(sizes.var() / sizes.mean() ** 2)


@pytest.mark.parametrize(
    ("ratio", "error", "alarm"),
    [(1.05, 0.001, False), (1.2, 0.001, True), (0.8, 0.001, True), (1.2, 0.05, False)],
)
def test_a_fitted_flow_disagrees_if_neither_the_bore_nor_its_error_explains_it(ratio, error, alarm):
    rig = capillary(channel={"v0": None, "flow_rate": 2e-3 * math.pi * 25e-6**2})
    sources = [SimpleNamespace(regime=SimpleNamespace(reynolds=0.1))]
    found = notices.flow_notices(rig, sources, {"v0": known(4e-3 * ratio, error, "m/s")})
    assert [notice.code for notice in found] == ["flow-disagrees"] * alarm
