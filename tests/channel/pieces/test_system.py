"""The state-space form against dense linear algebra, and its schedule against plain integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from support import BOX, OUTLET, POINT, SECTION, UNIFORM, V0, R, curve, miss, rig

import mcident
from mcident.channel.analysis.reduction import ReducedModel, impulse_error
from mcident.channel.analysis.state_space import zero_order_hold
from mcident.channel.physics.axial import Sines, Waves
from mcident.channel.physics.driving import Feed, Flow
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.path import path_of
from mcident.channel.physics.regime import stated_flow_notices, womersley_notices
from mcident.channel.physics.tubes import finest_time, part_path, residence, speeds_of
from mcident.channel.system import basis
from mcident.channel.system.blocks import BlockSteps
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.schedule import Schedule
from mcident.channel.system.stretches import steps_of, unsteady_signals

OPEN = Waves(1.0, 6.0, 8, 5.0)
CLOSED = Sines(6.0, 14, True)
WALL = {"retention": 0.5, "desorption": 30.0, "loss": 1e-5}
MIXER = {"name": "tank", "kind": "mixer", "volume": 1e-12}
PIPE = {"name": "pipe", "kind": "tube", "radius": 5e-5, "length": 4e-4}


def dynamics_of(experiment, axial=OPEN):
    orders = 0 if experiment.release.shape == "uniform" else 1
    walled = not experiment.wall.inert
    return Dynamics(experiment, Modes(orders, 3, axial, False, True, None, walled))


def dense(dynamics, D, v0, rest=1.0):
    return dynamics.linear([D], v0, rest)(np.eye(dynamics.size)).T


@pytest.mark.parametrize(
    ("experiment", "axial"),
    [
        (rig(0.3, POINT, BOX, {"decay": 20.0}), OPEN),
        (rig(30.0), OPEN),
        (rig(0.003), CLOSED),
        (rig(0.3, wall=WALL), OPEN),
        (rig(0.3, receiver={**OUTLET, "lag": 0.05}, parts=[{**MIXER, "volume": 1e-14}]), CLOSED),
    ],
)
def test_the_ellipse_encloses_the_eigenvalues_and_is_not_much_larger(experiment, axial):
    dynamics = dynamics_of(experiment, axial)
    D = experiment["D"]
    ellipse = dynamics.ellipse([D], V0)
    z = np.linalg.eigvals(dense(dynamics, D, V0))
    real = (z.real - ellipse.centre) / (ellipse.size * (1 + ellipse.squash))
    imaginary = z.imag / (ellipse.size * (1 - ellipse.squash))
    assert np.hypot(real, imaginary).max() < 1.01
    assert ellipse.size < 1.5 * np.abs(z).max()


@pytest.mark.parametrize("duration", [0.4, 30.0])
def test_every_way_to_step_an_open_tube_is_the_matrix_exponential(duration):
    experiment = rig(0.3, POINT, [BOX, {**SECTION, "name": "all"}], {"decay": 0.1}, wall=WALL)
    dynamics = dynamics_of(experiment)
    D = experiment["D"]
    state = dynamics.source(experiment)
    times = np.linspace(0, duration, 6)
    exact = linalg.expm(times[:, None, None] * dense(dynamics, D, V0)) @ state
    rows = dynamics.outputs(V0)
    scale = np.abs(state).max()
    assert_allclose(dynamics.coast(state, duration, [D], V0), exact[-1], atol=1e-6 * scale)
    assert_allclose(dynamics.wave_blocks.advance(state, duration, D, V0), exact[-1], atol=1e-6)
    assert miss(dynamics.wave_blocks.observe(state, rows, times, D, V0), exact @ rows.T) < 1e-7
    uneven = [0, 1, 5]
    assert (
        miss(dynamics.observe(state, rows, times[uneven], [D], V0), exact[uneven] @ rows.T) < 1e-6
    )


def test_a_long_step_costs_no_more_than_the_exponentials_of_the_blocks():
    experiment = rig(0.3)
    D = [experiment["D"]]
    dynamics = dynamics_of(experiment)
    assert dynamics.work(1e3, D, V0) == dynamics.work(1e5, D, V0)
    closed = dynamics_of(experiment, CLOSED)
    assert closed.work(1e5, D, V0) == pytest.approx(100 * closed.work(1e3, D, V0), rel=0.01)
    assert not BlockSteps(closed).usable


def test_tangents_carry_the_derivatives_of_a_step():
    experiment = rig(0.3)
    dynamics = dynamics_of(experiment)
    D = 1.2 * experiment["D"]
    v0 = 0.9 * V0
    states = np.zeros((3, dynamics.size))
    states[0] = dynamics.source(experiment)
    A = 0.5 * dense(dynamics, D, v0)
    changes = 0.5 * dense(dynamics, D, 0.0, 0.0), 0.5 * dense(dynamics, 0.0, v0, 0.0)
    slopes = [linalg.expm_frechet(A, change)[1] @ states[0] for change in changes]
    exact = np.array([linalg.expm(A) @ states[0], 2 * slopes[0], 3 * slopes[1]])
    levers = {0: np.array([0, 2.0, 0]), 1: np.array([0, 0, 3.0])}
    tangents = [(levers[0], np.array([D]), 0.0), (levers[1], np.zeros(1), v0)]
    assert miss(dynamics.advance(states, 0.5, [D], v0, tangents=tangents), exact) < 1e-8
    cached = BlockSteps(dynamics).advance(states, 0.5, D, v0, levers)
    assert miss(cached[0], exact[0]) < 2e-5
    assert miss(cached, exact) < 0.01


def test_a_constant_input_is_held_exactly():
    A, B = zero_order_hold(np.array([[-2.0]]), np.array([[3.0, 1.0]]), 0.5)
    assert_allclose([A[0, 0], *B[0]], [1 / np.e, 1.5 * (1 - 1 / np.e), 0.5 * (1 - 1 / np.e)])
    experiment = rig(0.3)
    dynamics = dynamics_of(experiment, CLOSED)
    D = experiment["D"]
    feed = dynamics.source(experiment)
    A = dense(dynamics, D, V0)
    exact = np.linalg.solve(A, linalg.expm(2 * A) @ feed - feed)
    assert miss(dynamics.advance(0 * feed, 2.0, [D], V0, feed), exact) < 1e-8


def test_parts_and_a_lag_in_a_state_keep_every_particle_and_add_their_mean_times():
    tables = {"receiver": {**OUTLET, "lag": 0.7}, "solver": {"tolerance": 0.01}}
    bare = rig(1.0, **tables)
    moments = []
    for experiment in (bare, rig(1.0, parts=[MIXER, PIPE], **tables)):
        A, B, C = mcident.state_space(experiment).matrices()
        lu = linalg.lu_factor(-A)
        stayed = linalg.lu_solve(lu, B)
        moments.append([(C @ stayed).item(), (C @ linalg.lu_solve(lu, stayed)).item()])
    (passed, early), (passed_too, late) = moments
    assert passed_too == pytest.approx(passed, rel=0.01)
    volumes = 1e-12 + np.pi * 5e-5**2 * 4e-4
    mean_time = volumes / (V0 / 2 * np.pi * R**2)
    assert sum(residence(bare, part) for part in experiment.parts) == pytest.approx(mean_time)
    assert late / passed_too - early / passed == pytest.approx(mean_time, rel=0.06)


def test_a_part_carries_the_same_flow_rate_and_its_entry_is_sharper_than_the_signal():
    experiment = rig(0.3, receiver=OUTLET, parts=[PIPE])
    channel = path_of(experiment, experiment.release, experiment.receivers[0], experiment["D"])
    part = part_path(channel, experiment.parts[0], 1e-4)
    assert (part.v0, part.link.distance, part.size) == pytest.approx((4 * V0, 8, 4 * V0 / 5e-5))
    assert 0.5 < finest_time(channel) < 2  # the signal rises over a second or so
    entry_time = part.link.start.width * 5e-5 / part.v0
    assert 0.01 <= entry_time / finest_time(channel) <= 0.02


def test_refinement_stops_at_the_first_sizes_whose_last_step_is_within_the_tolerance():
    domain = basis.Domain(OPEN, False, None, (4, 4, 16), False)

    def answer(modes):
        error = 2.0**-modes.orders + 4.0**-modes.roots + 2.0 ** -(modes.axial.count / 8)
        return np.array([[1 + error, 1e-9 * modes.roots]])

    modes, _, error = basis.refine_basis(domain, answer, 2e-3)
    assert (modes.orders, modes.roots, modes.axial.count) == (16, 8, 128)
    assert error == pytest.approx(2.0**-11 + 4.0**-6 + 2.0 ** -(91 / 8), rel=0.1)
    limited = basis.Domain(OPEN, False, None, (0, 4, 16), False, work=4 * 45 * 24)
    modes, _, error = basis.refine_basis(limited, answer, 1e-3)
    assert (modes.orders, modes.roots, modes.axial.count) == (0, 4, 45)
    assert error > 0.02


def test_a_domain_keeps_only_as_much_tube_as_matters():
    def axial(length, z, whole=False):
        experiment = rig(0.1, {**UNIFORM, "z": z}, {**SECTION, "z": z + 2e-4}, {"length": length})
        return basis.domain_for(basis.links_of(experiment), 1.0, 1e-3, None, whole).axial

    assert isinstance(axial(0.1, 0.05), Waves)
    assert axial(0.1, 0.05, whole=True).length == pytest.approx(1000)
    assert 2.55 < axial(0.1, 3e-5).length < 6
    assert axial(2.8e-4, 3e-5).length == pytest.approx(2.8)


def test_a_state_holds_for_the_sampling_and_at_least_four_transits():
    transit = 2.45e-4 / (V0 / 2)
    assert basis.horizon_of(rig(0.1)) == pytest.approx(4 * transit)
    assert basis.horizon_of(rig(0.1, sampling={"interval": 1, "duration": 90})) == pytest.approx(90)
    with_tank = rig(0.1, receiver=OUTLET, parts=[MIXER])
    assert basis.horizon_of(with_tank) == pytest.approx(4 * (2.2e-4 / (V0 / 2) + 4 / np.pi))


STEP = {"steps": [{"time": 2.0, "v0": 2 * V0}], "ramp": 1.0}
TRAIN = {"symbols": "102", "symbol_interval": 1.5, "time": 0.25}
INLET = {"times": [0.0, 1.0, 4.0], "values": [0.0, 1.0, 0.0]}


@pytest.mark.parametrize(
    ("course", "amount", "mean_time"),
    [
        (TRAIN, 3, 2.25),
        ({**TRAIN, "duration": 0.5}, 3, 2.5),
        ({"inlet": INLET, "time": 0.5}, 1, 0.5 + 5 / 3),
        ({"rate": 5.0, "amount": 1.0, "time": 1.0}, 5, 3.5),
    ],
)
def test_schedule_and_feed_release_the_right_amount_at_the_right_time(course, amount, mean_time):
    release = {key: value for key, value in {**UNIFORM, **course}.items() if value != 1.0}
    release |= {"time": course["time"]}
    experiment = rig(release=release, channel=STEP)
    schedule = Schedule(experiment)
    segments = [*schedule.segments(-np.inf, 1.75), *schedule.segments(1.75, 6.0)]
    durations, speeds, rates, kicks = np.array([[*vars(one).values()] for one in segments]).T
    ends = schedule.start + np.cumsum(durations)
    assert ends[-1] == pytest.approx(6)
    assert kicks.sum() + rates @ durations == pytest.approx(amount)
    moment = kicks @ ends + rates * durations @ (ends - durations / 2)
    assert moment / amount == pytest.approx(mean_time, rel=0.02)
    fine = np.linspace(schedule.start, 6, 50_001)
    travelled = np.trapezoid(experiment.channel.speed(fine), fine)
    assert speeds @ durations == pytest.approx(travelled, rel=1e-4)

    knots = np.linspace(schedule.start, 6, 12)
    masses = Feed.of(experiment.release).masses(knots)
    assert (masses.sum(), masses @ knots) == pytest.approx((amount, amount * mean_time))


def test_a_flow_keeps_its_distance_and_mean_time_in_each_step():
    channel = rig(channel={"pulsation": {"amplitude": 0.5, "period": 4.0}}).channel
    flow = Flow(channel, 3.0)
    fine = np.linspace(0.2, 0.9, 2001)
    speeds = 3 * channel.speed(fine)
    (distances,) = flow.distances(np.array([0.2, 0.9]))
    nodes = 0.55 + 0.35 / np.sqrt(3) * np.array([-1, 1])
    assert distances.sum() == pytest.approx(np.trapezoid(speeds, fine), rel=1e-5)
    assert distances @ nodes == pytest.approx(np.trapezoid(speeds * fine, fine), rel=1e-4)
    assert_allclose(flow.envelope(fine), 3 * 1.5 * V0)
    assert [one["v0"] for one in speeds_of(rig(channel=STEP))] == [V0, 2 * V0]


@pytest.mark.parametrize("course", [TRAIN, {**TRAIN, "duration": 0.5}])
def test_stretches_give_the_steady_signal_if_the_flow_steps_to_its_own_speed(course):
    steady = rig(0.5, {**UNIFORM, **course})
    stepped = rig(0.5, {**UNIFORM, **course}, channel={"steps": [{"time": 6.1, "v0": V0}]})
    dynamics = Dynamics(stepped, Modes(0, 5, Waves(1.0, 8.0, 45, 9.0), False, True))
    times = np.linspace(0, 12, 49)
    assert miss(unsteady_signals(dynamics, times)[:, 0], curve(steady, times)) < 1e-3
    assert steps_of(stepped, times) < 20


def test_the_dimensionless_numbers_follow_their_definitions():
    water = {"viscosity": 1e-3, "density": 1000.0}
    found = mcident.regime(rig(0.3, channel=water))
    assert found.name == "mixed"
    assert (found.alpha, found.peclet, found.reynolds) == pytest.approx((0.3, 2 / 0.3, 5e-3))
    assert mcident.regime(rig(channel={"v0": 0.0})).alpha is None
    assert [len(stated_flow_notices(rig(channel={**water, "v0": v}))) for v in (19, 21)] == [0, 1]
    for period, count in ((0.07, 0), (0.055, 1)):  # the Womersley number is 1 at 0.063 s
        pulsating = rig(channel={**water, "pulsation": {"amplitude": 0.1, "period": period}})
        assert len(womersley_notices(pulsating)) == count


def test_a_reduced_model_is_affine_and_its_error_is_a_share_of_the_peak():
    one = np.ones((1, 1))
    model = ReducedModel(-one, -2 * one, -3 * one, 2 * one, one, 5 * one, (1, 2), (1, 3), 0.0)
    assert_allclose(np.ravel(model.matrices(2.0, 3.0)), [-11, 2, 16])
    times = np.linspace(0, 1, 5)
    exact = 32 * np.exp(-11 * times)[:, None]
    assert impulse_error(model, 2.0, 3.0, times, 1.25 * exact) == pytest.approx(0.2)


def test_the_highest_modes_are_damped_only_where_diffusion_does_not_do_it():
    fast, slow = (dynamics_of(rig(alpha), CLOSED).tube for alpha in (1e-6, 1e3))
    sponge = fast.modes.radial.sponge[:, None] * CLOSED.waves
    assert_allclose(-fast.by_flow[0] * R, sponge + CLOSED.damping, atol=1e-3)
    assert_allclose(slow.by_flow * R, 0, atol=1e-3)


def test_a_pulsating_flow_is_held_for_a_small_share_of_its_period():
    experiment = rig(channel={"pulsation": {"amplitude": 0.5, "period": 4.0}})
    schedule = Schedule(experiment)
    segments = list(schedule.segments(5.0, 7.0))
    assert_allclose([one.duration for one in segments], [4 / 64] * 32)
    middles = 5 + (np.arange(32) + 0.5) / 16
    assert_allclose([one.v0 for one in segments], experiment.channel.speed(middles), rtol=1e-3)
    assert not schedule.is_free(5.0, 7.0)
    flow = Flow(experiment.channel, 1.0)
    assert flow.repeats
    assert flow.wander == pytest.approx(2 * 0.5 * 4 / (2 * np.pi), rel=0.01)
    assert Flow(rig().channel, 1.0).wander == 0


def test_a_measured_flow_changes_at_each_of_its_samples():
    waveform = {"times": [0.0, 1.0, 2.5], "values": [1.0, 2.0, 0.5], "periodic": False}
    channel = rig(channel={"waveform": waveform}).channel
    assert Schedule(rig(channel={"waveform": waveform})).events == [0.0, 1.0, 2.5]
    flow = Flow(channel, 1.0)
    assert flow.envelope(np.zeros(1)) == pytest.approx(channel.speed(np.ones(1)))
    assert not flow.repeats


def test_a_budget_limits_the_work_of_all_steps_together():
    experiment = rig(0.05, channel={"length": 4e-4})
    modes, error = basis.modes_for([experiment], 20.0, 1e-6, None, budget=basis.Budget(2e8, 10))
    work = 10 * Dynamics(experiment, modes).work(2.0, experiment.diffusion, V0)
    assert 7e7 < work <= 2e8
    assert error > 1e-6


def test_the_analyses_refuse_what_has_no_answer():
    still = rig(channel={"v0": 0.0})
    pulsating = rig(channel={"pulsation": {"amplitude": 0.5, "period": 4.0}})
    mixture = rig(channel={"D": None}, species=[{"name": "a", "D": 1e-10}])
    model = mcident.state_space(rig(solver={"modes": [0, 2, 4]}))
    refusals = {
        "other than 0": lambda: mcident.transfer_function(still, [0.0]),
        "not negative": lambda: mcident.transfer_function(still, [-1.0]),
        "steady flow": lambda: mcident.transfer_function(pulsating, [1.0]),
        "singular": lambda: mcident.greens_function(still, [0.0], 0, 0, 0, source=(0, 0, 0)),
        "fewer times": lambda: mcident.concentration(still, range(10_000), 0, 0, np.zeros(6000)),
        "within the tube": lambda: mcident.flux(rig(channel={"length": 4e-4}), [1.0], 0, 0, 5e-4),
        "positive ranges": lambda: mcident.reduce(rig(), D_range=(2e-10, 1e-10)),
        "one D": lambda: mcident.reduce(mixture),
        "D must be positive": lambda: model.matrices(D=-1.0),
        "entries": lambda: model.apply(np.zeros(3)),
        "interval": lambda: model.step(model.initial_state(), -1.0),
        "no state-space form": lambda: mcident.state_space(rig(receiver={**SECTION, "delay": 1.0})),
    }
    for words, attempt in refusals.items():
        with pytest.raises(mcident.InputError, match=words):
            attempt()


@pytest.mark.parametrize("length", [None, 4e-4])
def test_decay_shifts_every_eigenvalue_by_its_rate(length):
    def slowest(decay):
        experiment = rig(channel={"length": length, "decay": decay}, solver={"modes": [0, 2, 4]})
        return mcident.state_space(experiment).eigenvalues()[0].real

    assert slowest(0.3) - slowest(0.0) == pytest.approx(-0.3)


def test_the_flux_of_a_mixture_is_the_sum_over_its_species():
    def flux(**tables):
        experiment = rig(solver={"modes": [0, 3, 12]}, **tables)
        return mcident.flux(experiment, [1.0], 4e-5, 0, 1.5e-4).values

    species = [{"name": "a", "D": 4e-10, "fraction": 0.25}, {"name": "b", "D": 8e-10}]
    apart = 0.25 * flux(channel={"D": 4e-10}) + 0.75 * flux(channel={"D": 8e-10})
    assert miss(flux(channel={"D": None}, species=species), apart) < 1e-9
