"""The interval, the advice and the report that follow from made-up explanations."""

import json

import numpy as np
import pytest

from mcident.diagnosis.conclusions import advice, spanning_estimate
from mcident.diagnosis.result import Diagnosis, Explanation, FoundSpecies
from mcident.estimation.result import Curve
from mcident.report.diagnoses import diagnosis_plot, diagnosis_tables, diagnosis_words

TIME = np.arange(64.0)


def explanation(causes, interval=(1e-10, 2e-10), status="plausible", misses=0.0, **keys):
    curve = Curve("1", "rx", TIME, TIME + misses, TIME, np.zeros((0, 2)), "rx", "mAU")
    lines = "" if causes == "none" else "[fit]"
    found = (status == "plausible", 0.0, 0.01, 1.2e-10, interval, lines, None, (curve,))
    return Explanation(tuple(causes.split("+")), *found, closest=status == "closest", **keys)


@pytest.mark.parametrize("status", ["plausible", "closest"])
def test_the_interval_spans_those_that_count(status):
    explanations = [
        explanation("mixer", (1.1e-10, 1.3e-10), status),
        explanation("wall", (1.0e-10, 1.592e-10), status),
        explanation("bend", (1e-12, 1e-8), "ruled out"),
    ]
    found = spanning_estimate(explanations)
    assert (found.value, found.interval) == (1.2e-10, (1.0e-10, 1.592e-10))
    assert found.stderr == pytest.approx(0.2e-10)
    assert ("effective value" in found.verdict) == (status == "closest")


@pytest.mark.parametrize("rival", [(None, 2e-10), (1e-10, None), (1e-10, 11e-10)])
def test_one_rival_that_does_not_tell_D_withholds_the_value(rival):
    found = spanning_estimate([explanation("mixer"), explanation("wall", rival)])
    assert (found.value, found.identifiable, found.interval) == (None, False, rival)
    assert "plausible" in found.verdict


def test_the_advice_concerns_only_the_causes_that_are_in_dispute():
    rivals = [explanation("baseline+mixer+noise"), explanation("baseline+wall")]
    (sentence,) = advice([*rivals, explanation("bend", status="ruled out")])
    assert sentence.startswith("These data cannot tell 'mixer' from 'wall'. Record a pure standard")
    assert list(advice(rivals[:1])) == []
    assert next(advice([explanation("wall", status="closest")])).startswith("No cause")


@pytest.fixture
def diagnosis():
    salt = FoundSpecies("salt", 1.5e-9, (1e-9, 2e-9), -0.06)
    explanations = (
        explanation("baseline+buffer", forms={"baseline": "step"}, species=(salt,)),
        explanation("none", status="ruled out", misses=np.sign(TIME - 31.5), species=(salt,)),
    )
    causes = {"none": False, "baseline": True, "buffer": True, "wall": False, "pulsation": None}
    parameters = {"D": spanning_estimate(explanations)}
    return Diagnosis(causes, explanations, parameters, ("Advice.",), (), lambda: None)


def test_the_tables_name_each_form_and_draw_the_residuals_on_one_scale(diagnosis):
    ranking, species, _ = diagnosis_tables(diagnosis)
    assert [(row[0], row[1], row[-1]) for row in ranking.rows] == [
        ("baseline (step) + buffer", "plausible", "▅" * 32),
        ("as written", "ruled out", "▁" * 16 + "█" * 16),
    ]
    assert [(row[1], row[-1]) for row in species.rows] == [("salt", "-6%")]


def test_the_words_tell_what_was_ruled_out_from_what_was_not_tried(diagnosis):
    best, given, unfitted, untried, lines = diagnosis_words(diagnosis)
    assert best.startswith("Best explanation: a baseline")
    assert (given, unfitted.split(": ")[1], untried.split(": ")[1]) == (
        "Advice.",
        "wall.",
        "pulsation.",
    )
    assert lines.endswith("[fit]")
    listed = json.loads(diagnosis.to_json())["causes"]
    assert [(one["plausible"], one["tried"]) for one in listed[2:]] == [
        (True, True),
        (False, True),
        (False, False),
    ]


def test_the_plot_shows_the_data_minus_each_fit(diagnosis):
    drawn = diagnosis_plot(diagnosis).axes[1].lines[0].get_ydata()
    assert drawn == pytest.approx(np.sign(TIME - 31.5))
