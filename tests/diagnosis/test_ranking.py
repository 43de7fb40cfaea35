"""The rules by which explanations count, on made-up scores."""

from types import SimpleNamespace

import pytest

from mcident.diagnosis.diagnose import _closest
from mcident.diagnosis.ranking import Standing, closest, plausible

WRITTEN = Standing(500.0, passed=False, as_written=True, misfit=0.02)


@pytest.mark.parametrize("passed", [True, False])
@pytest.mark.parametrize(("worse_by", "counts"), [(1, True), (9, True), (11, False)])
def test_a_rival_is_plausible_within_ten_of_the_leader(worse_by, passed, counts):
    rival = Standing(100.0 + worse_by, passed)
    assert plausible([WRITTEN, Standing(100.0, True), rival]) == [False, True, counts]


def test_correlated_noise_widens_the_margin_of_rivals_that_pass():
    leader = Standing(100.0, True, inflation=4.0)
    rivals = [Standing(139.0, True), Standing(141.0, True)]
    assert plausible([leader, *rivals]) == [True, True, False]


def test_passing_with_a_far_worse_fit_than_a_failure_counts_for_nothing():
    assert plausible([Standing(100.0, False), Standing(111.0, True)]) == [False, False]
    assert plausible([Standing(100.0, False), Standing(109.0, True)]) == [True, True]


def test_the_experiment_as_written_counts_only_by_its_tests():
    assert plausible([WRITTEN._replace(score=101.0), Standing(100.0, True)]) == [False, True]
    assert plausible([WRITTEN._replace(passed=True), Standing(100.0, False)])[0]


def test_the_closest_miss_by_at_most_twice_the_chi_square_of_the_best():
    misfits = [0.010, 0.014, 0.015]
    standings = [Standing(1e7 * misfit**2, False, misfit=misfit) for misfit in misfits]
    assert closest(standings) == [True, True, False]


def test_one_that_hides_its_misfit_is_closest_only_by_its_score():
    best = Standing(100.0, False, misfit=0.01)
    assert closest([best, Standing(109.0, True), Standing(111.0, True)]) == [True, True, False]


@pytest.mark.parametrize("imitations", [0, 1])
def test_beside_a_pair_with_an_imitation_its_first_cause_counts_too(imitations):
    first, other = (SimpleNamespace(added=(code,)) for code in "ab")
    pair = SimpleNamespace(added=("a", "b"), imitations=imitations)
    assert _closest([other, first, pair], [pair]) == [first] * imitations
