"""Absorbing rings and cross-sections against closed forms and the conservation of particles."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special
from support import assert_recovers, miss

import mcident
from mcident.channel.numerics.filon import Panel

R = 1e-4
D = 2.5e-10
V0 = 1e-4
SHEET = {"shape": "uniform", "z": 0.0, "z_width": 1e-8}
POINT = {"shape": "point", "r": 0.6 * R, "phi": 0.4, "z": 0.0}
END = {"name": "end", "shape": "outlet", "z": 1e-3, "uptake": "perfect"}
RING = {"name": "ring", "shape": "wall", "z": 6e-4, "length": 2e-4, "uptake": 2e-5}
BEHIND = {"name": "behind", "shape": "outlet", "z": 1e-3}


def tube(*receivers, release=SHEET, channel=None, **tables):
    channel = {"radius": R, "D": D, "v0": V0, **(channel or {})}
    return mcident.Experiment(channel=channel, release=release, receivers=receivers, **tables)


def signals(experiment, times):
    recording = mcident.simulate(experiment, times)
    assert not recording.warnings
    return np.array([recording[receiver.name] for receiver in experiment.receivers])


def curve(experiment, times):
    return signals(experiment, times)[0]


def taken(experiment):
    """The share of the particles that each receiver counts in all."""
    return mcident.transfer_function(experiment, [0.0]).values[0].real


def inverse_gaussian(times, distance, speed):
    exponent = -((distance - speed * times) ** 2) / (4 * D * times)
    return abs(distance) / np.sqrt(4 * np.pi * D * times**3) * np.exp(exponent)


def test_filon_panels_invert_a_delayed_gamma_density():
    edges = [0, 1, 4, 16, 64, 256]
    times = np.linspace(0, 12, 40)
    found = np.zeros(len(times))
    for low, high in itertools.pairwise(edges):
        s = 0.1 + 1j * Panel(low, high, 14).frequencies
        values = np.exp(-0.05 * s) / (1 + s) ** 4
        found += (Panel(low, high, 14).following(values).weights(times) @ values).real
    age = np.maximum(times - 0.05, 0)
    assert miss(found * np.exp(0.1 * times), age**3 * np.exp(-age) / 6) < 1e-4


@pytest.mark.parametrize("release", [SHEET, POINT])
@pytest.mark.parametrize(("speed", "distance"), [(0, 2e-4), (V0, 1e-4), (V0, 1e-2), (3e-6, -1e-4)])
def test_an_end_in_plug_flow_gives_the_inverse_gaussian(release, speed, distance):
    channel = {"profile": "plug", "v0": speed}
    experiment = tube({**END, "z": distance}, release=release, channel=channel)
    times = np.geomspace(0.05, 300, 400)
    assert miss(curve(experiment, times), inverse_gaussian(times, distance, speed)) < 1e-3


def test_decay_thins_what_an_end_takes():
    experiment = tube(END, channel={"profile": "plug", "decay": 0.1})
    times = np.linspace(5, 20, 60)
    exact = inverse_gaussian(times, 1e-3, V0) * np.exp(-0.1 * times)
    assert miss(curve(experiment, times), exact) < 1e-3


def test_a_receiver_before_an_end_sees_the_mirror_image_missing():
    section = {"name": "rx", "shape": "section", "z": 0.99e-3, "length": 1e-8}
    times = np.linspace(5, 20, 60)
    found = signals(tube(section, END, channel={"profile": "plug"}), times)[0]
    free = np.exp(-((0.99e-3 - V0 * times) ** 2) / (4 * D * times)) / np.sqrt(4 * np.pi * D * times)
    assert miss(found / 1e-8, free * -np.expm1(-1e-3 * 1e-5 / (D * times))) < 1e-3


def test_nothing_gets_behind_an_end():
    assert not signals(tube(END, {**BEHIND, "z": 2e-3}), np.linspace(0, 80, 9))[1].any()


def test_the_ends_of_a_tube_share_the_particles_as_in_the_gamblers_ruin():
    release = {**SHEET, "z": 3e-4}
    ends = tube(END, release=release, channel={"v0": 0.0, "length": 1e-3})
    assert taken(ends) == pytest.approx([0.3], rel=1e-4)


@pytest.mark.parametrize("release", [{**SHEET, "z_width": 5e-5}, POINT])
@pytest.mark.parametrize("uptake", [1e-6, "perfect"])
def test_each_particle_is_taken_once(release, uptake):
    first = {**RING, "name": "first", "z": 3e-4, "length": 5e-5}
    experiment = tube(first, {**RING, "uptake": uptake}, END, release=release)
    times = np.linspace(0, 120, 1201)
    shares = integrate.simpson(signals(experiment, times), x=times)
    assert shares.sum() == pytest.approx(1, abs=1e-3)
    assert shares == pytest.approx(taken(experiment), rel=2e-3)
    assert shares.min() > 0.02


def test_a_release_may_lie_across_the_edge_of_a_ring():
    release = {"shape": "uniform", "z": 5e-4, "z_width": 1e-4}
    shares = taken(tube(RING, END, release=release))
    assert shares.sum() == pytest.approx(1, abs=1e-4)
    thin = [{**SHEET, "z": 5e-4 + 1e-4 * x} for x in (np.arange(12) - 5.5) / 12]
    weights = [1 + math.cos(math.tau * (one["z"] - 5e-4) / 1e-4) for one in thin]
    summed = np.average([taken(tube(RING, END, release=one)) for one in thin], 0, weights)
    assert shares == pytest.approx(summed, rel=3e-3)


def test_a_long_perfect_ring_lets_through_what_graetz_found():
    """At a high Peclet number 0.8190 exp(-7.3136 D z / (v0 R²)) of an even inflow passes."""
    release = {**SHEET, "beta": 1.0}
    ring = {**RING, "z": 0.5, "length": 0.2, "uptake": "perfect"}
    passed = taken(tube(ring, {**END, "z": 1.0}, release=release, channel={"v0": 0.01}))[1]
    assert passed == pytest.approx(0.81905 * math.exp(-7.31359 * D * 0.2 / (0.01 * R**2)), rel=2e-3)


def test_a_ring_round_the_release_without_flow_takes_as_a_bessel_series_says():
    ring = {**RING, "z": 0.0, "length": 40 * R, "uptake": "perfect"}
    times = np.linspace(0.5, 30, 50)
    roots = special.jn_zeros(0, 40)[:, None]
    terms = 2 * roots * special.j0(0.6 * roots) / special.j1(roots) * D / R**2
    exact = np.sum(terms * np.exp(-(roots**2) * D * times / R**2), axis=0)
    assert miss(curve(tube(ring, release=POINT, channel={"v0": 0.0}), times), exact) < 1e-3


def test_a_ring_as_long_as_the_tube_shadows_as_a_leaky_wall_does():
    """The leaky wall is solved by another engine, here for a receiver off the axis."""
    box = {"name": "rx", "shape": "box", "r": 0.5 * R, "phi": 0.0, "z": 4e-4, "side": 0.4 * R}
    times = np.linspace(2, 25, 60)
    ring = {**RING, "z": 0.0, "length": 2e-3, "uptake": 5e-6}
    leaky = curve(tube(box, release=POINT, wall={"loss": 5e-6}), times)
    shadowed = curve(tube(box, ring, release=POINT), times)
    assert miss(shadowed, leaky) < 2e-3
    assert miss(curve(tube(box, release=POINT), times), leaky) > 0.1


def test_in_a_network_a_ring_takes_its_part_of_one_branch():
    tubes = [
        {"name": "feed", "from": "in", "to": "fork", "length": 2e-3},
        {"name": "left", "from": "fork", "to": "join", "length": 2e-3},
        {"name": "right", "from": "fork", "to": "join", "length": 2e-3},
        {"name": "drain", "from": "join", "to": "out", "length": 2e-3},
    ]
    release = {**SHEET, "tube": "feed", "z": 1e-4, "z_width": 1e-4}
    experiment = tube(
        {**RING, "tube": "left"}, {**END, "tube": "drain"}, release=release, tubes=tubes
    )
    alone = tube(RING, END, release={**SHEET, "beta": 1.0}, channel={"v0": V0 / 2})
    shares = taken(experiment)
    assert shares[0] == pytest.approx(taken(alone)[0] / 2, rel=3e-3)
    assert shares.sum() == pytest.approx(1, abs=3e-3)


@pytest.mark.parametrize("channel", [{}, {"pulsation": {"amplitude": 0.5, "period": 7.0}}])
def test_integration_counts_what_has_passed_in_its_window(channel):
    release = {**SHEET, "z_width": 2e-4}
    times = np.linspace(0, 40, 801)
    rate = curve(tube(BEHIND, release=release, channel=channel), times)
    passed = integrate.cumulative_trapezoid(rate, times, initial=0)
    counted = tube({**BEHIND, "integration": 3.0}, release=release, channel=channel)
    assert miss(curve(counted, times[60::20]), (passed[60:] - passed[:-60])[::20]) < 0.01


def test_finite_differences_are_smooth():
    experiment = tube(RING, BEHIND)
    times = np.linspace(4, 40, 19)
    names = ["v0", "ring.uptake", "ring.length"]
    slopes = mcident.sensitivities(experiment, names, times)
    for name in names:
        value = experiment[name]
        above, below = (signals(experiment.replace({name: value * f}), times) for f in (1.02, 0.98))
        assert miss(slopes[name].T, (above - below) / (0.04 * value)) < 0.02


def test_a_perfect_uptake_is_written_as_it_is_read(tmp_path):
    experiment = tube({**RING, "uptake": "Perfect"}, END)
    assert experiment.model_dump()["receivers"][0]["uptake"] == "perfect"
    assert mcident.Experiment.model_validate_json(experiment.model_dump_json()) == experiment
    assert "ring.uptake" not in experiment.parameter_names()


@pytest.mark.parametrize(
    ("receivers", "tables", "words"),
    [
        ([{**END, "uptake": 1e-5}], {}, "all or nothing"),
        ([{**RING, "uptake": None}], {}, "ring.uptake is missing"),
        ([{**RING, "uptake": math.nan}], {}, "greater than 0"),
        ([{**RING, "phi": 1.0}], {}, "add phi_width"),
        ([{**RING, "shape": "section"}], {}, "has no key 'uptake'"),
        ([RING, {**RING, "name": "next", "z": 7e-4}], {}, "overlaps 'ring'"),
        ([END], {"fit": {"free": ["end.uptake"]}}, "only the uptake of a whole ring"),
        ([{**RING, "uptake": "perfect"}], {"fit": {"free": ["ring.uptake"]}}, "give a speed"),
        ([RING], {"solver": {"modes": [0, 4, 8]}}, "truncation is chosen"),
        ([RING], {"channel": {"ramp": 1.0}}, "steady flow only"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_reason(receivers, tables, words):
    with pytest.raises(mcident.InputError, match=words):
        mcident.simulate(tube(*receivers, **tables), [1.0, 2.0])


def test_a_fit_and_a_filter_find_the_uptake():
    counting = {"integration": 1.0}
    truth = tube(
        {**RING, **counting},
        {**BEHIND, **counting},
        release={**SHEET, "z_width": 5e-5, "amount": 50_000},
        noise={"model": "poisson"},
        fit={"free": ["ring.uptake"]},
    )
    data = mcident.simulate(truth, np.arange(60.0), noise=True)
    result = mcident.fit(truth.replace({"ring.uptake": None}), data)
    assert_recovers(result, truth, within=0.1)
    assert not result.warnings
    assert pickle.loads(pickle.dumps(result)).parameters == result.parameters  # as workers send it
    tracked = mcident.track(truth.replace({"ring.uptake": 1e-5}), data)
    assert tracked.values["ring.uptake"][-1] == pytest.approx(2e-5, rel=0.15)
    assert tracked.stderr["ring.uptake"][-1] == pytest.approx(result["ring.uptake"].stderr, rel=0.3)
    with pytest.raises(mcident.InputError, match="count particles twice"):
        mcident.track(truth.replace({"ring.integration": 3.0}), data)
