"""Both plants against the simulator: their readings, their slopes, and their process noise."""

import numpy as np
import pytest
from support import BOX, OUTLET, POINT, SECTION, UNIFORM, V0, capillary, miss, rig

import mcident
from mcident.channel.system.blocks import BlockSteps
from mcident.filtering.modal_plant import ModalPlant
from mcident.filtering.noise import Scatter, reading_noise, source_noise
from mcident.filtering.plant import Prediction
from mcident.filtering.pulses import ages_of, lifetime
from mcident.filtering.setup import systematic_errors
from mcident.filtering.tracker import running_filter
from mcident.filtering.unknowns import without_start

NOISE = {"sigma": 10.0}
SENSOR = {"gain": -2.0, "offset": 300.0, "drift": 40.0}
SCALES = ["rx.gain", "rx.offset", "rx.drift"]
STEPS = {"steps": [{"time": 3.0, "v0": 1.4 * V0}]}
LONG = {**UNIFORM, "symbols": "1102" * 30, "symbol_interval": 2.0, "time": 1.0}
FINE = {"solver": {"tolerance": 2e-4}, "noise": NOISE}


def running(experiment, method="ekf"):
    return running_filter(mcident.Tracker(experiment, method))


def moved(experiment, name, change):
    """Return it with one parameter changed. As in a filter, v0 scales the planned steps."""
    other = experiment.with_values({name: experiment[name] + change})
    steps = [
        step.model_copy(update={"v0": step.v0 * other["v0"] / experiment["v0"]})
        for step in other.channel.steps
    ]
    return other.with_values({"steps": tuple(steps)})


@pytest.mark.parametrize(
    ("experiment", "modal", "times"),
    [
        (
            rig(0.5, {**UNIFORM, "duration": 1.0}, {**OUTLET, **SENSOR}, STEPS, ["v0", *SCALES]),
            True,
            np.arange(1, 9.0),
        ),
        (
            rig(0.5, free=["D", "v0", "release.z", "release.amount"]),
            True,
            np.arange(1, 9.0),
        ),
        (
            rig(0.5, UNIFORM, {**SECTION, "delay": 0.5}, STEPS, ["v0", "rx.delay"]),
            False,
            np.arange(1, 9.0),
        ),
        (
            rig(0.5, LONG, free=["release.symbol_interval", "release.time", "release.amount"]),
            False,
            np.array([5.0, 90.3, 200.7, 245.1]),
        ),
    ],
)
def test_the_readings_and_their_slopes_are_the_simulators(experiment, modal, times):
    experiment = experiment.replace(**FINE)
    filter_ = running(experiment)
    assert isinstance(filter_.plant, ModalPlant) == modal
    deviations = filter_.reported()[1]
    forecasts = []
    for time in times:
        filter_.advance(time)
        forecasts.append(filter_.cycle.forecast(filter_.belief, time))
    exact = mcident.simulate(experiment, times)["rx"]
    assert miss([one.expected[0] for one in forecasts], exact) < 2e-3
    for i, name in enumerate(experiment.fit.free):
        above, below = (
            mcident.simulate(moved(experiment, name, share * deviations[i]), times)["rx"]
            for share in (0.01, -0.01)
        )
        assert miss([one.slopes[i, 0] for one in forecasts], (above - below) / 0.02) < 0.03, name


def test_sigma_points_are_carried_at_their_own_parameters():
    experiment = rig(0.5, {**UNIFORM, "duration": 1.0}, free=["v0", "release.z"], noise=NOISE)
    filter_ = running(experiment, "ukf")
    vectors = np.tile(filter_.belief.point, (2, 1))
    vectors[1, :2] += np.log(1.2), 2e-5
    filter_.plant.carry_points(vectors, None, -np.inf, 5.0)
    other = experiment.replace({"v0": 1.2 * V0, "release.z": 1.2e-4})
    exact = [mcident.simulate(one, [5.0])["rx"] for one in (experiment, other)]
    assert miss(filter_.plant.read(vectors, 5.0).readings, exact) < 2e-3


def test_a_random_walk_spreads_with_the_root_of_time_and_particle_noise_fades():
    track = {"drift": {"v0": 1e-7, "rx.offset": 2.0}}
    filter_ = running(rig(0.5, free=["v0", "rx.offset"], track=track, noise={"model": "particles"}))
    belief, plant = filter_.belief, filter_.plant
    before = belief.deviations(3) ** 2
    belief.point[2] = 1.0
    plant.disturb(belief, 9.0)
    assert belief.deviations(3) ** 2 - before == pytest.approx([9 * (1e-7 / V0) ** 2, 36, 0])
    assert belief.point[2] == pytest.approx(np.exp(-9 / plant.memories[0]))
    # A particle crosses the window of 50 um in about a second.
    assert 0.3 < plant.memories[0] < 3
    plant.disturb(belief, 1e12)
    assert belief.deviations(1)[0] < 1


@pytest.mark.parametrize(
    ("model", "white", "correlated"), [("poisson", 900, 0), ("particles", 80, 1520)]
)
def test_the_noise_of_counts_follows_the_prediction(model, white, correlated):
    prediction = Prediction(np.array([900.0]), np.array([400.0]), np.array([2.0]))
    experiment = rig(noise={"model": model})
    variance, deviation = reading_noise(experiment, Scatter.fresh(1), prediction, np.array([400.0]))
    assert white < variance[0] < white + 5
    assert deviation[0] ** 2 == pytest.approx(correlated)


def test_the_lag_behind_a_drift_is_that_of_simulated_random_walks():
    free = ["v0", "release.amount", "uv.offset"]
    track = {"drift": dict.fromkeys(free, 1e-6)}
    plant = running(capillary(free, receiver={"name": "uv", "delay": 1.0}, track=track)).plant
    walks = 1e-6 * np.random.default_rng(0).standard_normal((4000, 251)).cumsum(axis=1)
    expected = np.var(walks[:, -1] - walks.mean(axis=1)), np.var(walks[:, -1]), 0
    assert plant.lag_variances() == pytest.approx(expected, rel=0.08, abs=0)


def test_the_ages_of_a_taylor_peak_are_those_of_its_gaussian():
    experiment = capillary(release={"time": 40.0})
    deviation = (2 * 250 * (1e-10 + (2e-3 * 25e-6) ** 2 / 48e-10)) ** 0.5 / 2e-3
    ages = ages_of(experiment)
    reach = deviation * (2 * np.log(50)) ** 0.5
    assert ages[:4] == pytest.approx((250 - reach, 250, 250, 250 + reach), abs=3)
    assert ages.width == pytest.approx(2.355 * deviation, rel=0.05)
    assert lifetime(experiment, ages) == pytest.approx(250 + 4.03 * deviation, abs=6)
    slow = capillary(receiver={"binding": {"on": 1.0, "off": 0.1, "receptors": 10}})
    assert np.exp(-0.1 * (lifetime(slow, ages) - ages.end)) < 1e-3
    assert source_noise(experiment) == pytest.approx(ages.end**-0.5, rel=0.01)


def test_an_uncertain_distance_gives_the_speed_its_relative_error():
    experiment = capillary(["v0", "D"], receiver={"z": "50 ± 1 cm"}, noise=NOISE)
    assert systematic_errors(experiment)[0] == pytest.approx(0.02 * 4e-3, rel=0.01)
    assert running(experiment).reported()[1][0] == pytest.approx(np.hypot(0.35, 0.02) * 4e-3, 1e-4)


def test_a_prior_is_the_stated_one_or_else_wide_in_the_parameters_own_scale():
    free = ["D", "radius", "rx.lag", "rx.delay", "release.z"]
    sensor = {"lag": 1.0, "delay": 100.0}
    experiment = capillary(free, receiver=sensor, track={"prior": {"D": 2e-11}})
    expected = [2e-11, 0.7 * 25e-6, 9.5, 50.0, 0.35 * 0.5]
    assert running(experiment).reported()[1] == pytest.approx(expected, rel=0.1, abs=0)


def test_a_zero_is_a_start_only_where_it_can_be_meant():
    free = ["rx.lag", "release.phi", "release.time", "rx.offset", "release.r", "D"]
    experiment = rig(0.3, {**POINT, "phi": 0.0, "r": None}, BOX, free=free)
    assert without_start(experiment) == ["rx.lag", "release.r"]


def test_the_cached_steps_are_those_of_the_whole_matrix():
    drifting = rig(
        0.5, POINT, BOX, free=["v0"], track={"drift": {"v0": 1e-7}}, solver={"tolerance": 0.01}
    )
    plant = running(drifting).plant
    blocks = BlockSteps(plant.dynamics)
    assert blocks.usable
    assert plant.dynamics.modes.shape[0] > 1
    D, v0 = 1.234 * drifting["D"], 0.876 * V0
    states = np.outer([1.0, 0.0, 0.0, 2.0], plant.dynamics.source(drifting))
    levers = {0: np.array([0.0, 1.0, 0.0, 0.5]), 1: np.array([0.0, 0.0, 1.0, -1.0])}
    tangents = [(levers[0], np.array([D]), 0.0), (levers[1], np.zeros(1), v0)]
    exact = plant.dynamics.advance(states, 0.5, D, v0, None, tangents)
    for found, row in zip(blocks.advance(states, 0.5, D, v0, levers), exact, strict=True):
        assert miss(found, row) < 0.01


def test_a_stray_count_is_no_surprise_where_none_is_predicted():
    nothing = Prediction(np.zeros(1), np.zeros(1), np.ones(1))
    variance, _ = reading_noise(
        rig(noise={"model": "poisson"}), Scatter.fresh(1), nothing, np.ones(1)
    )
    assert 1 / variance[0] < 4**2
