"""Several releases are found anywhere in the recording, without hints for their times."""

import pytest
from support import SECTION, UNIFORM, assert_recovers, codes, noisy, rig

import mcident
from mcident.estimation.problem import Problem
from mcident.estimation.search.timing import placed_in_time

FAR = {**SECTION, "z": 2e-3}  # a pulse arrives after about 70 s


def bursts(times, amounts, free=()):
    """The first has a known time."""
    releases = [
        {**UNIFORM, "name": name, "time": time, "amount": 1e4 * amount}
        for name, time, amount in zip("abc", times, amounts, strict=False)
    ]
    free = [*free, *(f"{one['name']}.amount" for one in releases)]
    free += [f"{one['name']}.time" for one in releases[1:]]
    truth = rig(0.1, receiver=FAR, channel={"fluid": "liquid"}).replace(
        releases=releases, fit={"free": free}, sampling={"interval": 2.0, "duration": 700.0}
    )
    unknown = {name: 1.0 if "amount" in name else 0.0 for name in free if "." in name}
    return truth, truth.replace(unknown)


def test_matching_pursuit_finds_the_time_and_the_amount_of_a_late_release():
    truth, unknown = bursts([0.0, 480.0], [1.0, 0.4])
    problem = Problem.of(unknown, mcident.simulate(truth))
    start = problem.point({"a.amount": 3e3, "b.amount": 3e3})
    found = problem.values(placed_in_time(problem.objective(), start, set(truth.fit.free)))
    assert found["b.time"] == pytest.approx(480, abs=2)
    assert (found["a.amount"], found["b.amount"]) == pytest.approx((1e4, 4e3), rel=0.03)


@pytest.mark.parametrize(
    ("times", "amounts"), [([0.0, 450.0], [0.6, 0.8]), ([0.0, 190.0, 330.0], [0.25, 2.4, 2.3])]
)
def test_late_releases_are_found_beside_an_unknown_flow(times, amounts):
    truth, unknown = bursts(times, amounts, ["D", "v0"])
    result = mcident.fit(unknown.replace({"D": None, "v0": None}), noisy(truth, 0.005, seed=1))
    assert "model-mismatch" not in codes(result)
    assert_recovers(result, truth, truth.fit.free[1:])  # D has two Taylor roots
