"""The pieces of the global search, each against a known answer."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import BOX, GAP, POINT, SECTION, UNIFORM, V0, R, capillary, rig

import mcident
from mcident.estimation.prepare.features import Features, Outline
from mcident.estimation.problem import Problem
from mcident.estimation.search import matching, pulsation, taylor
from mcident.estimation.search.alignment import Aligner, Candidate
from mcident.estimation.search.atlas import Atlas, Outlines
from mcident.estimation.search.basins import Basins, running_misses
from mcident.estimation.search.flow_clock import FlowClock, _outlet_paces
from mcident.estimation.search.guess import symbol_interval
from mcident.estimation.search.rough import flow_clock, rough_objective
from mcident.estimation.search.search import _from_twins
from mcident.estimation.search.sweeps import Sweeps
from mcident.estimation.search.timing import best_shift, placed_in_time
from mcident.estimation.search.twins import twins

FWHM = math.sqrt(8 * math.log(2))
PULSATION = {"amplitude": 0.3, "period": 4.0, "phase": 0.7}


def exact(experiment):
    """Return the problem of the experiment's noiseless readings, and its rough objective."""
    data = mcident.simulate(experiment)
    problem = Problem.of_readings(experiment, data.time, np.column_stack([*data.signals.values()]))
    return problem, rough_objective(problem.data, problem.variables)


def test_alpha_is_the_transit_time_over_the_time_to_diffuse_across():
    assert taylor.alpha_of(capillary()) == pytest.approx(250 / (25e-6**2 / 1e-10))


def test_both_roots_of_D_give_the_same_taylor_dispersion():
    problem, objective = exact(capillary(channel={"D": 2e-9}, fit={"free": ["D"]}))
    (other,) = np.exp(taylor._mirrored(objective, problem.point(), [0]))
    shear = (2e-3 * 25e-6) ** 2 / 48
    assert other > 1e-8
    assert other + shear / other == pytest.approx(2e-9 + shear / 2e-9)
    assert taylor.is_unnatural_root(objective, np.log([other]), 0)
    assert not taylor.is_unnatural_root(objective, problem.point(), 0)


def test_a_pulse_that_is_far_from_mixed_has_no_other_root():
    problem, objective = exact(rig(free=["D"]))
    assert taylor._mirrored(objective, problem.point(), [0]) is not None
    assert taylor._mirrored(objective, problem.point() - math.log(10), [0]) is None


def test_the_mirror_image_of_a_release_gives_the_same_signal():
    experiment = rig(0.2, POINT, {**BOX, "phi": 1.2})
    (twin,) = twins(experiment, {"release.phi"}, experiment.receivers[0])
    assert twin == pytest.approx({"release.phi": 1.9})


def test_a_release_has_a_twin_beyond_the_receiver_only_where_diffusion_dominates():
    diffusive, carried = rig(alpha=4), rig(alpha=0.1)  # their Peclet numbers are 1 and 40
    assert [*twins(carried, {"release.z"}, carried.receivers[0])] == []
    (twin,) = twins(diffusive, {"release.z"}, diffusive.receivers[0])
    assert twin == pytest.approx({"release.z": SECTION["z"] + GAP})


def test_a_train_has_twins_that_have_slipped_by_up_to_a_symbol():
    train = rig(release={**UNIFORM, "time": 7.0, "symbols": "1011", "symbol_interval": 4.0})
    found = twins(train, {"release.time"}, train.receivers[0])
    assert [twin["release.time"] for twin in found] == [3, 5, 9, 11]


def test_the_search_descends_from_the_mirror_image():
    problem, objective = exact(rig(0.2, POINT, {**BOX, "phi": 1.2}, free=["release.phi"]))
    basins = Basins(objective)
    basins.settled(problem.point())
    _from_twins(basins, {"release.phi"})
    assert sorted(found.x[0] for found in basins.found) == pytest.approx([0.5, 1.9], abs=0.05)


def test_alignment_restores_the_pace_and_the_gain():
    problem, objective = exact(capillary(["D", "v0", "rx.gain"]))
    start = problem.point({"D": 3e-10, "v0": 12e-3, "rx.gain": 100.0})
    truth = {"D": 1e-10, "v0": 4e-3, "rx.gain": 8e3}
    assert problem.values(Aligner(objective)(start).x) == pytest.approx(truth, rel=0.02)


def test_alignment_restores_the_release_time_and_the_amount():
    free = ["release.time", "release.amount"]
    problem, objective = exact(capillary(free, release={"time": 30.0, "amount": 5.0}))
    start = problem.point({"release.time": -60.0, "release.amount": 0.2})
    truth = {"release.time": 30, "release.amount": 5}
    assert problem.values(Aligner(objective)(start).x) == pytest.approx(truth, rel=0.02)


def test_alignment_moves_a_release_if_the_speed_is_known():
    problem, objective = exact(capillary(["release.z"]))
    aligned = Aligner(objective)(problem.point({"release.z": 0.2}))
    assert problem.values(aligned.x)["release.z"] == pytest.approx(0, abs=0.01)


def test_a_small_delay_is_not_held_against_a_trial_shape():
    problem, objective = exact(capillary(["release.time"]))
    late = problem.point({"release.time": 1.0})
    assert 0 <= Aligner(objective).remaining_cost(late) < 0.05 * objective.cost(late)


@pytest.mark.parametrize("step", [1.0, -1.0])
def test_a_walk_goes_downhill_in_either_direction(step):
    problem, objective = exact(capillary(["D"]))
    sweeps = Sweeps(objective)
    end = sweeps.walk(sweeps.attempt(problem.point() + 2), np.array([step]))
    assert end.x == pytest.approx(problem.point())


def test_the_sweep_of_D_comes_within_the_reach_of_a_descent():
    problem, objective = exact(rig(0.4, free=["D"]))
    best = Sweeps(objective).diffusions(problem.point() + 5)
    assert best.x == pytest.approx(problem.point(), abs=math.log(2))


def test_the_limits_are_an_alpha_and_a_peclet_number():
    problem, objective = exact(rig(0.4, free=["D", "v0"]))
    Sweeps(objective).limit(problem.point())
    D, v0 = np.exp(objective.low)
    assert pytest.approx(1e-5) == D * GAP / (V0 / 2 * R**2)
    assert v0 * GAP / problem.values(problem.point())["D"] == pytest.approx(1e-4)


@pytest.mark.parametrize(("ridge", "count"), [(50.0, 2), (0.0, 1)])
def test_minima_are_separate_only_with_a_ridge_between_them(ridge, count):
    variables = exact(capillary(["D"]))[0].variables
    landscape = SimpleNamespace(variables=variables, cost=lambda x: 101 + ridge * (x[0] == 4))
    basins = Basins(landscape)
    minima = [(3.0, 100.0), (3.05, 100.5), (5.0, 101.0), (9.0, 400.0)]
    basins.found = [Candidate(np.array([x]), cost) for x, cost in minima]
    assert [x[0] for x in basins.contenders()] == [3, 5][:count]


def test_running_sums_grow_with_the_distance_between_pulses_that_do_not_overlap():
    problem, objective = exact(capillary(["release.time"]))
    costs = []
    for delay in (80.0, 160.0):
        residuals = objective.linearise(problem.point({"release.time": delay}))[0]
        sums = running_misses(objective, residuals[: len(objective.target), None])
        costs.append(np.sum(sums**2))
    # A whole missed area counts as 1 / 0.03 deviations, less what the noise forgives.
    assert 0.5 < np.abs(sums).max() * 0.03 < 1
    assert costs[1] / costs[0] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("hint", [None, 7.0])
def test_the_symbol_interval_is_found_from_the_pattern(hint):
    times = 20 + np.arange(0, 150, 0.25)
    slots = np.array([0, 1, 3, 7, 8, 10, 13, 14])
    signal = np.exp(-((times[:, None] - 30 - 7.3 * slots) ** 2)).sum(axis=1)
    assert symbol_interval(times, signal, slots, hint) == pytest.approx(7.3, rel=0.005)


def test_the_best_shift_is_where_the_samples_were_cut_out():
    curve = np.exp(-(((np.arange(300) - 150) / 5) ** 2))
    assert best_shift(curve, 3 * curve[120:220]) == 120


def test_two_releases_are_placed_in_time_with_their_amounts():
    document = capillary().model_dump()
    base = document.pop("release")
    own = [{"name": "a", "time": 0.0, "amount": 1.0}, {"name": "b", "time": 90.0, "amount": 3.0}]
    free = ["b.time", "b.amount"]
    document |= {"releases": [base | one for one in own], "fit": {"free": free}}
    problem, objective = exact(mcident.Experiment(**document))
    start = problem.point({"b.time": -100.0, "b.amount": 0.5})
    found = problem.values(placed_in_time(objective, start, set(free)))
    assert found == pytest.approx({"b.time": 90, "b.amount": 3}, rel=0.02)


def test_a_sighting_is_freed_of_the_gain_the_delay_and_the_lag():
    experiment = capillary(receiver={"gain": -2.0, "delay": 7.0, "lag": 3.0})
    seen = Features(0.0, 0.0, -1.0, 0.01, Outline(8.0, 100.0, 5.0, 0.5))
    found = matching.sighting(0, *experiment.receivers, experiment.release, seen, gain_free=False)
    # The widths add in quadrature, and the area stays.
    assert (found.centre, found.width, found.height) == pytest.approx((92.5, 4, 5))


def test_the_transit_and_the_release_time_follow_from_centres_and_widths():
    experiment = rig(release=POINT)
    shapes = [(1.2, 0.3), (2.5, 0.4)]
    models = {i: Outlines(*np.array([[1.0], [c], [w]])) for i, (c, w) in enumerate(shapes)}
    seen = [
        matching.Sighting(i, 1.0, False, 6.0, 0.0, 11 + 4 * c, 4 * w, 0.3 + i)
        for i, (c, w) in enumerate(shapes)
    ]
    atlas = SimpleNamespace(radii=np.zeros(1), angles=np.zeros(1))
    matcher = matching.Matcher(atlas, experiment, seen, {"time": (0, 99), "amount": (0, 99)})
    assert np.ravel(matcher._timing(models)) == pytest.approx([4, 11])
    assert matcher._amount({0: np.array([2.0]), 1: np.array([2.0])}) == pytest.approx([3])


def test_the_atlas_has_taylors_pulse_once_the_tube_is_mixed():
    distance, alpha = 0.05, 6.0
    atlas = Atlas(rig(release=POINT), np.array([0.5]), np.zeros(1))
    found = atlas.outlines(0, np.array([alpha]), np.array([distance]), 0.0, np.arange(1))
    spread = math.sqrt(1 / (24 * alpha) + 2 * alpha * (R / distance) ** 2)
    height = SECTION["length"] / (math.sqrt(2 * math.pi) * spread * distance)
    assert np.ravel(found) == pytest.approx([height, 2, 2 * FWHM * spread], rel=0.05)


def pulsating_distance(times):
    """Return the integral of 1 + a sin(w t + phase) from 0 to each time."""
    amplitude, period, phase = PULSATION.values()
    w = 2 * np.pi / period
    return times + amplitude / w * (np.cos(phase) - np.cos(w * times + phase))


def test_the_flow_clocks_show_the_integral_of_the_speed():
    experiment = rig(channel={"pulsation": PULSATION})
    times = np.linspace(0, 16, 81)
    assert flow_clock(experiment, times) == pytest.approx(pulsating_distance(times), abs=1e-4)
    clock = FlowClock.of(experiment, times, arrival=5.0)
    pace = pulsating_distance(5.0) / 5
    assert clock.tau(times) == pytest.approx(pulsating_distance(times) / pace, abs=1e-4)
    assert clock.steady(experiment)["v0"] == pytest.approx(pace * V0, rel=1e-4)
    for name in ("v0", "viscosity", "release.time"):
        assert clock.true_value(name, clock.steady_value(name, 3.0)) == pytest.approx(3.0)


def test_an_outlet_sees_the_speed_of_one_delay_ago():
    outlet = {"name": "rx", "shape": "outlet", "z": 3e-4, "delay": 0.6}
    experiment = rig(receiver=outlet, channel={"pulsation": PULSATION})
    times = np.linspace(0, 16, 161)
    paces = _outlet_paces(FlowClock.of(experiment, times, arrival=8.0), experiment, 0, times)
    assert paces == pytest.approx(1 + 0.3 * np.sin(np.pi / 2 * (times - 0.6) + 0.7), abs=0.005)


def test_the_periodogram_finds_the_period_and_the_size_of_a_ripple():
    problem, objective = exact(capillary(["rx.gain"]))
    x = problem.point()
    times = objective.data.times[0]
    ripple = 0.5 * np.gradient(objective.predict(x), times) * np.sin(2 * np.pi * times / 7)
    objective.target = objective.predict(x) + ripple
    found = pulsation.strongest_ripple(objective, x, cycles=2)[0]
    assert found.period == pytest.approx(7, rel=0.03)
    assert found.gain == pytest.approx(np.sum((ripple / objective.sd) ** 2), rel=0.1)
