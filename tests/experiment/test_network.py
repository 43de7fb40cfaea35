"""The flows of a network, against Kirchhoff's laws, and the errors for one that makes no sense."""

import numpy as np
import pytest
from networks import AREA, FORK, LOOP, RADIUS, RECYCLE, network, outlet, tube

from mcident import InputError
from mcident.experiment.network_checks import direction_notices
from mcident.report.networks import flow_table, flows_of

FEED = 1e-3 * AREA
END = [outlet("rx", "drain", 3e-3)]


def flows(experiment):
    return {vessel.name: vessel.flow_rate / FEED for vessel in experiment.network.vessels}


def test_branches_share_the_flow_by_poiseuilles_law():
    assert flows(network(FORK, END)) == pytest.approx(
        {"feed": 1, "short": 0.75, "long": 0.25, "drain": 1}
    )
    wider = network(FORK, END).replace({"long.radius": 2 * RADIUS})
    assert flows(wider)["long"] == pytest.approx(16 / 19)
    assert wider.network["long"].v0 == pytest.approx(2e-3 * 16 / 19 / 4)


def test_a_pump_adds_to_the_flow_round_its_loop():
    assert flows(network(RECYCLE, END)) == pytest.approx(
        {"feed": 1, "tank": 2, "return": 1, "drain": 1}
    )
    assert network(RECYCLE, END).network["tank"].mean_time == pytest.approx(12)


def test_a_second_inlet_adds_its_flow_and_outlets_share_one_pressure():
    tubes = [
        tube("feed", "in", "mix", 5e-3),
        tube("side", "in2", "mix", 5e-3, flow_rate=2 * FEED),
        tube("drain", "mix", "out", 4e-3),
        tube("waste", "mix", "out2", 8e-3),
    ]
    assert flows(network(tubes, END)) == pytest.approx(
        {"feed": 1, "side": 2, "drain": 2, "waste": 1}
    )


def test_outlets_may_end_at_one_shared_node():
    tubes = [FORK[0], tube("drain", "split", "out", 4e-3), tube("waste", "split", "out", 12e-3)]
    assert flows(network(tubes, END)) == pytest.approx({"feed": 1, "drain": 0.75, "waste": 0.25})


def bridge(length):
    arms = [("a", "split", "p"), ("b", "split", "q"), ("c", "p", "merge"), ("d", "q", "merge")]
    lengths = [length, 4e-3, 4e-3, 4e-3]
    ring = [tube(*arm, size) for arm, size in zip(arms, lengths, strict=True)]
    return network([FORK[0], *ring, tube("cross", "p", "q", 4e-3), FORK[3]], END).network["cross"]


def test_a_bridge_carries_no_flow_when_balanced_and_reverses_when_not():
    assert bridge(4e-3).flow_rate == 0
    assert not bridge(2e-3).backward
    # With resistances 2, 1, 1, 1 and 1, the bridge carries 1/11 of the flow from q to p.
    assert bridge(8e-3).backward
    assert bridge(8e-3).flow_rate / FEED == pytest.approx(1 / 11)
    assert bridge(8e-3).downstream(1e-3) == pytest.approx(3e-3)


@pytest.mark.parametrize("seed", range(4))
def test_flows_in_a_random_mesh_obey_both_of_kirchhoffs_laws(seed):
    rng = np.random.default_rng(seed)
    pairs = [(k, k + 1) for k in range(9)] + [rng.permutation(10)[:2].tolist() for _ in range(12)]
    mesh = [
        tube(
            f"t{k}", a, b, rng.uniform(2e-3, 9e-3), radius=rng.uniform(5e-5, 1e-4), either_way=True
        )
        for k, (a, b) in enumerate(pairs)
    ]
    rig = network([tube("feed", "in", 0, 5e-3), *mesh, tube("drain", 9, "out", 5e-3)], END).network
    incidence = np.zeros((len(rig.vessels), len(rig.nodes)))
    for row, vessel in zip(incidence, rig.vessels, strict=True):
        row[[vessel.inlet, vessel.outlet]] = 1, -1
    rates = np.array([vessel.flow_rate for vessel in rig.vessels]) / FEED
    inner = [rig.nodes.index(str(k)) for k in range(10)]
    assert (rates @ incidence)[inner] == pytest.approx(0, abs=1e-9)
    drops = rates * [one.length / RADIUS * (RADIUS / one.radius) ** 4 for one in rig.vessels]
    assert incidence @ np.linalg.lstsq(incidence, drops)[0] == pytest.approx(drops, abs=1e-6)


def test_the_quickest_route_takes_the_short_branch():
    rig = network(FORK, END)
    route = rig.route(rig.release, rig.receivers[0])
    assert route.distance == pytest.approx(1e-3 * (7 + 8 + 3))  # seconds, at 1 mm/s
    assert route.radius == pytest.approx(RADIUS)


def test_the_route_to_a_receiver_behind_the_release_goes_round_the_loop():
    rig = network(LOOP, [outlet("rx", "pump", 2e-3)], {"z": 6e-3})
    assert rig.route(rig.release, rig.receivers[0]).distance == pytest.approx(21e-3)
    assert rig.network.is_closed
    assert not network(RECYCLE, END).network.is_closed


def test_the_stated_speed_is_that_in_the_first_tubes_own_bore():
    rig = network([{**FORK[0], "radius": RADIUS / 2}, *FORK[1:]], END)
    assert flows(rig)["drain"] == pytest.approx(0.25)
    assert rig.network["drain"].radius == RADIUS


def test_a_stated_flow_rate_stays_when_the_first_tube_is_widened():
    tubes = [{**FORK[0], "radius": RADIUS, "flow_rate": FEED}, *FORK[1:]]
    rig = network(tubes, END, channel={"v0": None}).replace({"feed.radius": 2 * RADIUS})
    assert flows(rig)["feed"] == pytest.approx(1)
    assert rig.network["drain"].radius == RADIUS


UNPUMPED = {key: value for key, value in RECYCLE[2].items() if key != "flow_rate"}
TWO_TANKS = [tube(name, "split", "merge", volume=1e-9) for name in ("one", "two")]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tubes": [*FORK, tube("stray", "x", "y", 1e-3)]}, "'stray' cannot be reached"),
        ({"tubes": [*RECYCLE[:2], UNPUMPED, RECYCLE[3]]}, "'tank', 'return' has no pump"),
        ({"tubes": [*FORK[:3], {**FORK[3], "flow_rate": 2 * FEED}]}, "'feed', 'drain' contradict"),
        ({"tubes": [FORK[0], *TWO_TANKS, FORK[3]]}, "nothing decides the flow through 'two'"),
        ({"tubes": [*FORK[:3], {**FORK[3], "volume": 1e-9}]}, "'drain' has a volume"),
        ({"tubes": [*FORK[:3], {**FORK[3], "lenght": 1}]}, "'lenght'.*'length'"),
        ({"tubes": [*FORK[:3], tube("drain", "merge", "out")]}, "drain.length is missing"),
        ({"tubes": [*FORK, FORK[1]]}, "'short' is taken"),
        ({"tubes": [{**FORK[0], "flow_rate": FEED}, *FORK[1:]]}, "feed.flow_rate: channel.v0"),
        ({"release": {"tube": "short"}, "receivers": [outlet("rx", "long", 1e-3)]}, "rx.tube: the"),
        ({"release": {"tube": "fed"}}, "no tube 'fed'.*'feed'"),
        ({"release": {"tube": None}}, "release.tube is missing"),
        ({"release": {"z": 7.9e-3}}, "release.z: it reaches outside the tube 'feed'"),
        ({"receivers": [outlet("rx", "drain", 7e-3)]}, "rx.z: it reaches outside"),
        ({"tubes": RECYCLE, "receivers": [outlet("rx", "tank", 1e-3)]}, "rx.z: 'tank' is a"),
        ({"channel": {"length": 1.0}}, "channel.length"),
        ({"channel": {"v0": 0}}, "without flow"),
        ({"channel": {"radius": None}}, "feed.radius is missing"),
        ({"channel": {"steps": [{"time": 1, "v0": 1e-3}]}}, "steady flow only"),
        ({"parts": [{"name": "cell", "kind": "mixer", "volume": 1e-9}]}, "where 'cell' is"),
        ({"solver": {"modes": [1, 4, 20]}}, "solver.modes"),
        ({"fit": {"free": ["release.tube"]}}, 'add "release.z"'),
        ({"fit": {"free": ["flow_rate"]}}, "write 'v0'"),
        ({"fit": {"free": ["rx.tube"]}}, "only a release's"),
        ({"fit": {"free": ["feed.flow_rate"]}}, 'write "v0"'),
        (
            {"tubes": [*FORK[:3], {**FORK[3], "flow_rate": FEED}], "fit": {"free": ["v0"]}},
            "v0 cannot vary by itself",
        ),
    ],
)
def test_a_network_that_makes_no_sense_is_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        network(**{"tubes": FORK, "receivers": END, **changes})


def test_an_inlet_that_drains_is_an_alarm_and_a_reversed_inner_tube_a_note():
    side = tube("side", "in2", "merge", 5e-3)
    reversed_branches = [{**one, "from": "merge", "to": "split"} for one in FORK[1:3]]

    def levels(tubes):
        return [notice.level for notice in direction_notices(network(tubes, END))]

    assert levels([*FORK, side]) == ["alarm"]
    assert levels([FORK[0], *reversed_branches, FORK[3]]) == ["note"]
    assert levels([*FORK, {**side, "either_way": True}]) == []
    assert levels([*FORK, {**side, "flow_rate": FEED}]) == []


def test_without_a_flow_the_table_has_shares_but_no_rates():
    rig = network(FORK, END, channel={"v0": None}, fit={"free": ["v0"]})
    assert [row["share"] for row in flows_of(rig)] == pytest.approx([1, 0.75, 0.25, 1])
    assert {row["flow_rate"] for row in flows_of(rig)} == {None}
    assert "Inlet nodes: 'in'. Outlet nodes: 'out'." in flow_table(rig).caption
