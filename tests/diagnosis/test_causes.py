"""When each cause applies, what it adds, and what the score test makes of it."""

import numpy as np
import pytest
from support import POINT, PROBE, capillary, curve, rig

from mcident.diagnosis.attempts import Attempt
from mcident.diagnosis.cause import Misfit
from mcident.diagnosis.causes import CAUSES
from mcident.estimation.likelihood.covariance import spread_at
from mcident.estimation.problem import Optimum, Problem

FREE = ["D", "v0", "rx.gain", "rx.offset"]
TIMES = np.arange(150.0, 400.0)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(len(TIMES))
PEAK = curve(capillary(), TIMES)
SPLITS = {"species", "spread", "buffer"}
MIXTURE = [{"name": "a", "D": 1e-10, "fraction": 0.5}, {"name": "b", "D": 3e-11}]


def unfitted(experiment, recordings=1):
    """A misfit that rests at the experiment's own values."""
    problem = Problem.of(experiment, [(TIMES, PEAK + 1 + NOISE)] * recordings)
    optimum = Optimum(problem.objective(), problem.point(), 0.0, None, [], None)
    return Misfit(experiment, problem, optimum)


@pytest.mark.parametrize(
    ("experiment", "recordings", "untried"),
    [
        (capillary(FREE), 1, {"replicates"}),
        (capillary(FREE), 2, {"pulsation", "extra-peak"}),
        (capillary(["v0"]), 1, {"replicates", *SPLITS}),
        (capillary(["D"]), 2, {"pulsation", "extra-peak", "replicates"}),
        (
            capillary([*FREE, "rx.lag"], receiver={"full_scale": 1e3}),
            1,
            {"replicates", "mixer", "bend"},
        ),
        (capillary(FREE, {"spread": 0.2}), 1, {"replicates", *SPLITS}),
        (capillary(FREE, {"D": 1e-8}), 1, {"replicates", "pulsation"}),
        (
            capillary(FREE, noise={"model": "particles"}),
            1,
            {"replicates", "buffer", "bend", "pulsation"},
        ),
        (capillary(["a.D"], {"D": None}, species=MIXTURE), 1, {"replicates", "species", "spread"}),
        (
            capillary(
                ["D", "wall.retention"], {"D": 1e-11}, wall={"retention": 0.1, "desorption": 1.0}
            ),
            1,
            {"replicates", "wall", *SPLITS},
        ),
    ],
)
def test_a_cause_applies_unless_the_experiment_has_it_or_cannot_hold_it(
    experiment, recordings, untried
):
    misfit = unfitted(experiment, recordings)
    found = {code for code, cause in CAUSES.items() if not cause.applies(misfit)}
    assert found == {*untried, "second-source"}


def test_a_second_source_copies_a_release_whose_place_is_sought():
    misfit = unfitted(rig(release=POINT, receiver=PROBE, free=["release.r", "release.time"]))
    assert CAUSES["second-source"].applies(misfit)
    (addition,) = CAUSES["second-source"].additions(misfit)
    second = {f"second.{key}" for key in ("r", "phi", "z", "amount", "time")}
    assert set(addition.free) == {*second, "release.amount"}
    assert len(addition.applied(misfit.experiment).releases) == 2


def test_species_inherit_the_bounds_of_D_and_take_unused_names():
    experiment = capillary(FREE, artefacts=[{"name": "Fast", "kind": "step", "at": 1.0}])
    (addition,) = CAUSES["species"].additions(unfitted(experiment))
    fit = addition.applied(experiment).fit
    assert fit.bounds == {"fast2.D": (1e-12, 1e-8), "slow.D": (1e-12, 1e-8)}
    assert set(fit.free) == {*FREE[1:], "fast2.D", "slow.D", "fast2.fraction"}


def test_a_free_drift_is_not_added_again_as_a_term_of_the_curve():
    misfit = unfitted(capillary([*FREE, "rx.drift"]), 2)
    optimum = misfit.optimum
    vars(optimum)["spread"] = spread_at(optimum.objective, optimum.x)
    curves = [one for one in CAUSES["baseline"].additions(misfit) if one.form == "curve"]
    assert [one.per_recording for one in curves] == [tuple(f"baseline.c{k}" for k in range(2, 6))]
    (row,) = curves[0].rows["artefacts"]
    assert (row["at"], row["width"]) == (274.5, 124.5)


TRUTHS = {
    "mixer": lambda: curve(capillary(receiver={"lag": 5.0}), TIMES),
    "species": lambda: curve(capillary(channel={"D": None}, species=MIXTURE), TIMES),
    "buffer": lambda: 1.02 * PEAK - 0.02 * curve(capillary(channel={"D": 1.5e-9}), TIMES),
    "extra-peak": lambda: PEAK + np.exp(-((TIMES - 300) ** 2) / 50),
}


@pytest.mark.parametrize("code", TRUTHS)
def test_the_true_cause_promises_nearly_all_of_the_excess(code):
    data = TIMES, TRUTHS[code]() + NOISE
    written = Attempt.as_written(capillary(FREE), data)
    (addition,) = CAUSES[code].additions(written)
    left = np.var(NOISE) / written.optimum.objective.sd[0] ** 2 * len(TIMES)
    assert written.excess() == pytest.approx(written.optimum.cost - left, 0.1)
    assert written.promise(addition, data) == pytest.approx(written.excess(), 0.15)


def test_replicates_promise_what_separate_heights_would_gain():
    data = [(TIMES, PEAK + NOISE), (TIMES, 1.1 * PEAK - NOISE)]
    written = Attempt.as_written(capillary(["rx.gain"]), data)
    (addition,) = CAUSES["replicates"].additions(written)
    assert written.promise(addition, data) == pytest.approx(written.excess(), 0.05)


def test_the_score_is_akaikes():
    def score(free, readings):
        return Attempt.as_written(capillary(free, noise={"sigma": 0.05}), (TIMES, readings)).score

    readings = PEAK + NOISE - NOISE.mean()
    plain = score(["rx.offset"], readings)
    slope = np.polyfit(TIMES, readings - PEAK, 1)[0]
    gain = (slope * np.linalg.norm(TIMES - TIMES.mean()) / 0.05) ** 2
    assert score(["rx.offset", "rx.drift"], readings) == pytest.approx(plain + 2 - gain, abs=0.05)


def test_a_spike_that_is_left_out_costs_what_five_standard_deviations_would():
    counted = capillary(["rx.offset"], noise={"model": "poisson"})
    counts = np.random.default_rng(0).poisson(PEAK + 50) + 5000 * (TIMES == 160)
    attempt = Attempt.as_written(counted, (TIMES, counts))
    assert attempt.score == pytest.approx(attempt.optimum.cost + 2 + 5**2)


def species(salt):
    return {"species": [{"name": "buffer", "D": salt, "fraction": -0.1}, MIXTURE[1]]}


def foreign(at, width):
    return {"artefacts": [{"name": "foreign", "kind": "peak", "at": at, "width": width}]}


@pytest.mark.parametrize(
    ("code", "tables", "far_fetched"),
    [
        ("buffer", species(5e-11), True),
        ("buffer", species(7e-11), False),
        ("extra-peak", foreign(252.0, 3.0), True),
        ("extra-peak", foreign(258.0, 3.0), False),
        ("extra-peak", foreign(300.0, 65.0), True),
        ("extra-peak", foreign(300.0, 60.0), False),
    ],
)
def test_values_that_imitate_another_cause_are_far_fetched(code, tables, far_fetched):
    (addition,) = CAUSES[code].additions(unfitted(capillary(FREE)))
    fitted = unfitted(capillary(["v0"], {"D": None} if code == "buffer" else {}, **tables))
    assert CAUSES[code].is_far_fetched(addition, fitted) == far_fetched


def test_a_pulsation_is_proposed_for_a_ripple_and_not_for_a_skew_or_a_step():
    def proposed(readings):
        written = Attempt.as_written(capillary(FREE), (TIMES, readings + NOISE))
        return written, list(CAUSES["pulsation"].additions(written))

    written, (addition,) = proposed(curve(capillary(), TIMES + 0.2 * np.sin(2 * np.pi * TIMES / 9)))
    assert addition.channel["pulsation"]["period"] == pytest.approx(9, 0.03)
    assert written.promise(addition, None) == pytest.approx(written.excess(), 0.15)
    assert proposed(TRUTHS["mixer"]())[1] == []
    assert proposed(PEAK + (TIMES > 330))[1] == []
