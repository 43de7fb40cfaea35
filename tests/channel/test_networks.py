"""The signals of networks, against conservation, volume over flow rate and closed forms."""

import numpy as np
import pytest
from networks import AREA, FORK, LOOP, RADIUS, RECYCLE, network, outlet, tube
from support import miss

import mcident
from mcident.channel.numerics.signal_flow import signal_flow

TIMES = np.arange(0, 600, 0.1)
AMOUNT = 1e4
IN_THE_TANK = {"tube": "tank", "z": None, "z_width": None}


def inverse_gaussian(t, mean, variance):
    t = np.maximum(t, 1e-9)
    shape = mean**3 / variance
    return np.sqrt(shape / (2 * np.pi * t**3)) * np.exp(-shape * (t / mean - 1) ** 2 / (2 * t))


@pytest.mark.parametrize("D", [2e-10, 2e-9])
def test_each_branch_carries_its_share_of_the_particles(D):
    receivers = [outlet("a", "short", 3e-3), outlet("b", "long", 9e-3), outlet("c", "drain", 3e-3)]
    found = mcident.simulate(network(FORK, receivers, channel={"D": D}), TIMES)
    passed = [np.trapezoid(found[name], TIMES) / AMOUNT for name in "abc"]
    assert passed == pytest.approx([0.75, 0.25, 1], abs=4e-3)


@pytest.mark.parametrize(("tubes", "seconds"), [(FORK, 7 + 24 + 5), (RECYCLE, 4 + 24 + 8 + 5)])
def test_the_mean_residence_time_is_the_volume_over_the_flow_rate(tubes, seconds):
    found = mcident.residence_times(network(tubes, [outlet("rx", "drain", 5e-3)]))
    assert found.mean == pytest.approx(seconds, rel=2e-3)
    assert found.recovered == pytest.approx(1, abs=1e-3)
    assert found.F[-1] > 0.99
    assert np.trapezoid(found.E * found.time, found.time) == pytest.approx(seconds, rel=0.04)


def test_a_retaining_wall_slows_every_tube():
    wall = {"retention": 0.5, "desorption": 5.0}
    found = mcident.residence_times(network(FORK, [outlet("rx", "drain", 5e-3)], wall=wall))
    assert found.mean == pytest.approx(1.5 * 36, rel=3e-3)


def test_a_closed_loop_ends_evenly_mixed_and_has_no_residence_time():
    window = {"name": "rx", "shape": "section", "tube": "back", "z": 5e-3, "length": 2e-3}
    rig = network(LOOP, [window])
    late = mcident.simulate(rig, np.linspace(1900, 2000, 20))["rx"]
    assert late == pytest.approx(AMOUNT * 2 / 25, rel=3e-3)
    with pytest.raises(mcident.InputError, match="closed loop"):
        mcident.residence_times(rig)


def test_dispersive_tubes_give_a_sum_of_inverse_gaussians():
    """Each route adds up the means and the Taylor-Aris variances of its tubes."""
    D = 1e-9
    tubes = [{**one, "length": 200 * one["length"]} for one in FORK]
    rig = network(tubes, [outlet("rx", "drain", 1.2)], {"beta": 1.0}, {"D": D, "v0": 2e-2})
    times = np.linspace(0, 2500, 2501)
    expected = 0.0
    for share, branch in ((0.75, 1.2), (0.25, 3.6)):
        lengths = np.array([1.599, branch, 1.2])
        speeds = 1e-2 * np.array([1, share, 1])
        dispersions = D + (speeds * RADIUS) ** 2 / (48 * D)
        mean, variance = np.sum(lengths / speeds), np.sum(2 * dispersions * lengths / speeds**3)
        expected += AMOUNT * share * inverse_gaussian(times, mean, variance)
    assert miss(mcident.simulate(rig, times)["rx"], expected) < 0.01


def test_tanks_in_series_give_a_gamma_density_that_decays():
    names = ["tank", "second", "third"]
    tubes = [tube(name, k, k + 1, volume=5e-3 * AREA) for k, name in enumerate(names)]
    channel = {"v0": None, "flow_rate": 1e-3 * AREA, "decay": 0.03}
    rig = network(tubes, [outlet("one", "tank"), outlet("rx", "third")], IN_THE_TANK, channel)
    times = TIMES[1:800]
    found = mcident.simulate(rig, times)
    first = AMOUNT / 5 * np.exp(-times / 5 - 0.03 * times)
    assert miss(found["one"], first) < 1e-3
    assert miss(found["rx"], first * (times / 5) ** 2 / 2) < 1e-3
    s = np.array([0, 0.1j, 0.3 + 1j])
    transfer = mcident.transfer_function(rig, s).values
    assert transfer[:, 1] == pytest.approx(AMOUNT / (1 + 5 * (s + 0.03)) ** 3)
    still = mcident.residence_times(rig, "rx")
    assert [still.mean, still.variance, still.tanks] == pytest.approx([15, 75, 3], rel=1e-4)


def test_a_receiver_in_the_releases_own_tube_sees_what_it_would_in_a_single_tube():
    point = {"shape": "point", "r": 40e-6, "phi": 0.5, "z_width": None}
    probe = {"name": "rx", "shape": "box", "r": 50e-6, "side": 30e-6, "z": 3e-3}
    rig = network(FORK, [{**probe, "tube": "feed"}], point, {"D": 2e-10})
    single = rig.replace(tubes=[], receivers=[probe], release={"z": 1e-3, "amount": AMOUNT} | point)
    times = TIMES[:60]
    assert miss(mcident.simulate(rig, times)["rx"], mcident.simulate(single, times)["rx"]) < 1e-3


def test_two_tubes_in_a_row_are_a_tube_with_a_part():
    tubes = [tube("feed", "in", "joint", 8e-3), tube("drain", "joint", "out", 5e-3, radius=7e-5)]
    rig = network(tubes, [outlet("rx", "drain", 5e-3)], channel={"D": 5e-10})
    single = rig.replace(
        tubes=[],
        release={"shape": "uniform", "z": 1e-3, "z_width": 0.5e-3, "amount": AMOUNT},
        receivers=[{"name": "rx", "shape": "outlet", "z": 8e-3}],
        parts=[{"name": "line", "kind": "tube", "length": 5e-3, "radius": 7e-5}],
    )
    times = TIMES[:500]
    assert miss(mcident.simulate(rig, times)["rx"], mcident.simulate(single, times)["rx"]) < 2e-3


def test_the_transfer_function_is_the_transform_of_the_signal():
    rig = network(RECYCLE, [outlet("rx", "drain", 5e-3, lag=1.5), outlet("near", "feed", 4e-3)])
    s = np.array([0.02, 0.05 + 0.3j])
    found = mcident.simulate(rig, TIMES)
    signals = np.column_stack([found["rx"], found["near"]])
    expected = 0.1 * np.exp(-np.outer(s, TIMES)) @ signals
    assert mcident.transfer_function(rig, s).values == pytest.approx(expected, abs=1e-3 * AMOUNT)


@pytest.mark.parametrize("seed", range(6))
def test_a_signal_flow_graph_solves_its_linear_system(seed):
    rng = np.random.default_rng(seed)
    forward = [(a, b) for a in range(10) for b in range(max(a + 1, 3), 10) if rng.random() < 0.4]
    edges = (*forward, (7, 3), (6, 4))
    inputs, outputs = ((0, 1, 2), (8, 9)) if seed % 2 else ((0,), (8, 9))
    gains = 0.4 * rng.random((len(edges), 3)) * np.exp(6j * rng.random((len(edges), 3)))
    found = signal_flow(edges, inputs, outputs, (3, 4)).solve(gains.__getitem__, 3)
    for k in range(3):
        system = np.eye(10, dtype=complex)
        for (tail, head), gain in zip(edges, gains[:, k], strict=True):
            system[head, tail] -= gain
        assert found[..., k] == pytest.approx(np.linalg.inv(system)[np.ix_(outputs, inputs)])


def test_a_graph_knows_its_earliest_and_latest_arrival():
    edges = ((0, 1), (1, 2), (1, 2), (2, 3), (1, 4))
    delays = [1, 2, 5, 1, 99]
    graph = signal_flow(edges, (0,), (3,))
    assert (graph.earliest(delays), graph.latest(delays)) == (4, 7)
    assert signal_flow((*edges, (2, 1)), (0,), (3,), (1,)).latest([*delays, 1]) == np.inf
