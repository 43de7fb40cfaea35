import pytest
from support import POINT, rig

import mcident

HERE = mcident.Workers(1)
COUNTS = {"model": "poisson"}


def test_errors_fall_with_the_root_of_the_amount_and_the_sampling_rate():
    experiment = rig(free=["D"], noise=COUNTS)
    base = mcident.design(experiment).stderr["D"]
    assert mcident.design(experiment.replace({"release.amount": 80_000})).stderr[
        "D"
    ] == pytest.approx(base / 2, rel=0.02)
    faster = mcident.design(
        experiment, {"sampling.interval": ["50 ms", "0.2 s"]}, points=3, workers=HERE
    )
    assert faster.best == {"sampling.interval": pytest.approx(0.05)}
    assert faster.stderr["D"] == pytest.approx(base / 2, rel=0.02)
    assert faster.warnings[0].code == "at-bound"


def test_particle_noise_is_worth_less_than_independent_counts():
    poisson, particles = (
        mcident.design(rig(free=["v0"], noise={"model": m})).stderr["v0"]
        for m in ("poisson", "particles")
    )
    assert 2 < particles / poisson < 5


def test_a_flow_rate_is_optimised_as_the_speed_that_it_gives():
    design = mcident.design(
        rig(free=["D"], noise={"sigma": 30.0}),
        {"flow_rate": ["10 nL/min", "300 nL/min"]},
        points=5,
        workers=HERE,
    )
    assert design.experiment["v0"] == pytest.approx(
        2 * design.best["flow_rate"] / 3.14159e-8, rel=1e-4
    )
    assert design.stderr["D"] == min(design["D_stderr"])


def test_what_cannot_be_known_has_no_error():
    assert mcident.design(rig(0.1, POINT, free=["release.phi"], noise=COUNTS)).stderr == {
        "release.phi": None
    }
