"""Brownian particles and the solver, which share no numerics, agree on networks."""

import numpy as np
import pytest
from networks import FORK, LOOP, RECYCLE, network, outlet, tube

from mcident import InputError, simulate
from mcident.particles.walker import Walker

TIMES = np.arange(1, 241) * 0.5
COUNT = 6000
WINDOW = {"name": "rx", "shape": "section", "length": 2e-3}
BACKWARD = [FORK[0], *({**one, "from": "merge", "to": "split"} for one in FORK[1:3]), FORK[3]]

RIGS = {
    "fork": lambda: network(
        FORK, [outlet("end", "drain", 6e-3), {**WINDOW, "tube": "long", "z": 4e-3}]
    ),
    "loop with decay": lambda: network(
        LOOP, [{**WINDOW, "tube": "pump", "z": 6e-3}], channel={"decay": 0.02}
    ),
    "tank with a recycle": lambda: network(
        RECYCLE,
        [outlet("tank_out", "tank", lag=2.0), {**WINDOW, "tube": "drain", "z": 3e-3}],
        channel={"decay": 0.01},
    ),
    "release in a tank": lambda: network(
        RECYCLE,
        [outlet("tank_out", "tank"), {**WINDOW, "tube": "return", "z": 3e-3}],
        {"tube": "tank", "z": None, "z_width": None},
    ),
    "tube written against its flow": lambda: network(
        BACKWARD,
        [
            {**WINDOW, "tube": "long", "z": 3e-3},
            {**WINDOW, "name": "b", "tube": "drain", "z": 3e-3},
        ],
        {"tube": "long", "z": 12e-3},
    ),
    "wall and two species": lambda: network(
        FORK,
        [{**WINDOW, "tube": "drain", "z": 3e-3}],
        channel={"D": None},
        wall={"retention": 0.5, "desorption": 2.0, "loss": 1e-6},
        species=[{"name": "a", "D": 2e-9, "fraction": 0.5}, {"name": "b", "D": 5e-10}],
    ),
}


@pytest.mark.parametrize("name", RIGS)
def test_particles_agree_with_the_solver(name):
    solved = simulate(RIGS[name](), TIMES)
    walked = simulate(RIGS[name](), TIMES, particle_count=COUNT, seed=1)
    for receiver in solved.signals:
        # Running sums of independent particles stray by about 1 / sqrt(particles seen).
        expected = np.cumsum(solved[receiver])
        assert np.cumsum(walked[receiver]) == pytest.approx(expected, abs=0.07 * expected[-1])


def test_a_particle_takes_only_one_branch():
    """So the totals of the branches' outflows vary as a binomial does, and against each other."""
    rig = network(FORK, [outlet("a", "short", 6e-3), outlet("b", "long", 18e-3)])
    times = np.arange(1, 1601) * 0.1
    totals = np.broadcast_to(0.1 * np.eye(2), (len(times), 2, 2))
    covariance, _ = Walker(rig, times).covariance(totals)
    assert covariance[0, 1] == pytest.approx(-1e4 * 0.75 * 0.25, rel=0.12)


def test_particles_cannot_be_counted_in_a_tank_without_volume():
    tubes = [RECYCLE[0], tube("tank", "mix", "out", volume=0.0)]
    with pytest.raises(InputError, match=r"tank\.volume"):
        simulate(network(tubes, [outlet("rx", "tank")]), TIMES, particle_count=10)
