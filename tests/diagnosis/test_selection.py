"""Which causes get a fit, with made-up gains and scores in place of fits."""

from types import SimpleNamespace

import pytest

from mcident.diagnosis import selection
from mcident.diagnosis.cause import Addition, Cause
from mcident.diagnosis.ranking import Standing
from mcident.errors import ComputationError


class MadeUp(Cause):
    def __init__(self, code):
        self.code = code

    def applies(self, misfit):
        return self.code != "absent" and self.code not in misfit.added

    def additions(self, misfit):
        return [] if self.code == "excluded" else [Addition(self)]


@pytest.fixture
def select(monkeypatch):
    """Takes each cause's gain, and the misfit that each fit leaves. A misfit of 0 passes."""

    def run(gains, misfits):
        def attempt(added=()):
            misfit = misfits["+".join(added)]
            if misfit is None:
                raise ComputationError("the solver refuses")
            standing = Standing(1e6 * misfit, not misfit, not added, misfit=misfit)
            return SimpleNamespace(
                added=added,
                standing=standing,
                is_astray=False,
                score=standing.score,
                excess=lambda times_the_noise=1.0: 100.0 - 10 * times_the_noise,
                promise=lambda addition, data: gains[addition.cause.code],
                extended=lambda addition, data: attempt((*added, addition.cause.code)),
            )

        codes = [*gains, "absent", "excluded"]
        monkeypatch.setattr(selection, "CAUSES", {code: MadeUp(code) for code in codes})
        steps = []
        found = selection.Selection(attempt(), None, lambda *step: steps.append(step))
        return ["+".join(one.added) for one in found.attempts[1:]], found.tried, steps

    return run


def test_nothing_is_fitted_if_the_experiment_as_written_passes(select):
    assert select({"a": 90}, {"": 0})[0] == []


@pytest.mark.parametrize("left", [0, 0.004], ids=["explained", "mostly explained"])
def test_causes_that_promise_under_a_quarter_of_the_leader_get_no_fit(select, left):
    misfits = {"": 0.1, "a": left, "b": 0.09}
    fitted, tried, steps = select({"c": 19, "b": 21, "a": 80}, misfits)
    assert fitted == ["a", "b"]
    assert tried == {"a", "b", "c", "excluded"}
    assert steps == [(1, 3), (2, 3), (3, 3)]


def test_a_cause_whose_fit_is_refused_is_not_called_tried(select):
    fitted, tried, _ = select({"a": 90, "b": 1}, {"": 0.1, "a": None, "b": 0})
    assert (fitted, tried) == (["b"], {"b", "excluded"})


def test_the_best_cause_is_combined_with_the_most_promising_others(select):
    misfits = {"": 0.1, "a": 0.09, "b": 0.07, "c": 0.09, "d": 0.09, "b+a": 0.05, "b+c": 0}
    assert select({"a": 60, "b": 50, "c": 31, "d": 29}, misfits)[0][4:] == ["b+a", "b+c"]


def test_a_small_misfit_gets_a_second_cause_only_if_that_would_end_it(select):
    misfits = {"": 0.1, "a": 0.005, "b": 0.09, "c": 0.09, "a+b": 0}
    assert select({"a": 90, "b": 81, "c": 79}, misfits)[0][3:] == ["a+b"]
