"""Finding a point source, and the map of where it could be."""

import numpy as np
import pytest
from support import assert_recovers, codes, rig

import mcident
from mcident.diagnosis.causes import CAUSES
from mcident.estimation.likelihood.covariance import Spread
from mcident.estimation.result import SourceMap

PLACE = ["release.r", "release.phi", "release.z"]
SOURCE = {"shape": "point", "r": 5e-5, "phi": 0.5, "z": 1e-4, "amount": 30_000}


def sphere(name, r, phi, z=3e-4):
    return {"name": name, "shape": "sphere", "r": r, "phi": phi, "z": z, "radius": 2e-5}


THREE = [sphere("a", 4e-5, 0.2), sphere("b", 6e-5, 0.7), sphere("c", 3e-5, 1.0, 3.5e-4)]


def located(truth, noise=True):
    hidden = {name: 0.0 if name.endswith("phi") else None for name in truth.fit.free}
    return mcident.fit(truth.replace(hidden), mcident.simulate(truth, noise=noise))


@pytest.fixture(scope="module")
def fast():
    truth = rig(0.01, SOURCE, THREE, free=["D", "v0", *PLACE], noise={"model": "poisson"})
    return truth, located(truth)


def test_a_source_in_fast_flow_is_found_without_hints(fast):
    truth, result = fast
    assert_recovers(result, truth)
    assert (result["release.r"].stderr < 1e-6, codes(result)) == (True, [])


def test_the_map_holds_the_source_and_is_stored_and_drawn(fast, tmp_path):
    _, result = fast
    result.save(tmp_path / "fit.json")
    stored = mcident.load_result(tmp_path / "fit.json")
    found = stored.maps["release"]
    assert found.holds(result["release.r"].value, result["release.phi"].value)
    assert not found.holds(5.5e-5, 0.5)
    # A region for two parameters reaches 2.45 deviations.
    assert np.ptp(found.r[found.region]) / result["release.r"].stderr == pytest.approx(4.5, abs=1.2)
    titles = [axes.get_title() for axes in mcident.plot(stored).axes]
    assert {"release, across the tube", "release, along the tube"} <= set(titles)


def test_a_mirror_image_is_a_second_solution():
    in_line = [sphere("a", 2e-5, 0.0), sphere("b", 6e-5, 0.0)]
    result = located(rig(0.05, SOURCE, in_line, free=PLACE[:2], noise={"model": "poisson"}))
    angle = result["release.phi"]
    assert "second-solution" in codes(result)
    assert sorted([angle.best, *angle.alternatives]) == pytest.approx([-0.5, 0.5], abs=0.05)


def test_one_receiver_leaves_a_curved_valley_which_the_map_follows():
    truth = rig(0.01, SOURCE, sphere("a", 0.0, 0.0) | {"radius": 4e-5}, free=PLACE[:2])
    result = located(truth.replace(noise={"sigma": 300.0}))
    held = [result.maps["release"].holds(5e-5, phi) for phi in (0.5, 1.5, 2.5, -1.0)]
    assert (held, result.maps["release"].holds(3e-5, 0.5)) == ([True] * 4, False)


def test_a_narrow_arc_holds_its_floor_between_the_places_that_were_tried():
    r, phi = np.meshgrid(np.linspace(0.33, 0.37, 7), np.arange(1.5, 4.8, 0.25))
    arc = SourceMap(1e-4 * r.ravel(), phi.ravel(), 0 * r.ravel(), np.abs(r.ravel() - 0.35) / 0.005)
    assert all(arc.holds(0.345e-4, angle) for angle in np.linspace(1.6, 4.4, 50))


def test_a_region_is_widened_for_the_noise_across_its_valley():
    axes = np.array([[1, 1], [1, -1]]) / 2**0.5
    plain, true = (axes @ np.diag([100.0, across]) @ axes for across in (1.0, 4.0))
    spread = Spread(true, plain, None, np.zeros((2, 0)), 1.0)
    assert spread.largest_inflation([0, 1]) == pytest.approx(4.0)


def test_counts_of_particles_that_are_declared_independent_are_recognised():
    truth = rig(0.1, SOURCE, THREE, free=PLACE[:2], noise={"model": "poisson"})
    result = located(truth, "particles")
    assert any('"particles"' in warning.message for warning in result.warnings)
    assert_recovers(result, truth)


def test_a_second_source_is_diagnosed(monkeypatch):
    for slow in CAUSES.keys() - {"none", "baseline", "second-source"}:
        monkeypatch.delitem(CAUSES, slow)
    plan = rig(0.2, SOURCE, THREE, free=PLACE[:2], noise={"model": "poisson"})
    other = {**SOURCE, "name": "other", "r": 2e-5, "phi": 2.0, "z": 5e-5}
    truth = plan.replace(releases=[SOURCE, other])
    assert mcident.diagnose(plan, mcident.simulate(truth, noise=True)).causes["second-source"]


@pytest.mark.parametrize("worst", [False, True])
def test_a_design_over_a_region_faces_its_middle(worst):
    plan = rig(0.2, SOURCE, THREE[0], free=["release.r"], noise={"sigma": 1.0})
    over = {"release.phi": (0.8, 1.6)}
    here = mcident.Workers(1)
    found = mcident.design(
        plan, {"a.phi": (0.2, 2.2)}, over=over, worst=worst, points=5, workers=here
    )
    assert {round(angle, 9) for angle in found["a.phi"]} >= {0.2, 0.7, 1.2, 1.7, 2.2}
    scores = dict(zip(np.round(found["a.phi"], 9), found["score"], strict=True))
    assert scores[0.7] == pytest.approx(scores[1.7], rel=0.01)
    each = [
        mcident.design(found.experiment.replace({"release.phi": phi}))
        for phi in (14 / 15, 1.2, 22 / 15)
    ]
    errors = [one.stderr["release.r"] for one in each]
    assert found.stderr["release.r"] == pytest.approx(
        max(errors) if worst else np.mean(errors), rel=1e-3
    )
