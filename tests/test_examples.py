"""The examples and the data sets run, and give the numbers that they should."""

import pytest
from support import ROOT, assert_recovers, script

import mcident

HERE = mcident.Workers(1)


def test_fit_a_recording(tmp_path):
    assert_recovers(*script("examples/fit_a_recording.py").main(tmp_path))


def test_follow_a_drifting_pump(tmp_path):
    filtered, smoothed = script("examples/follow_a_drifting_pump.py").main(tmp_path)
    assert smoothed < filtered < 0.04


def test_compare_receivers(tmp_path):
    rates = script("examples/compare_receivers.py").main(tmp_path, 1000)["rate"]
    assert rates[0] > 0.15 > 0.01 > rates[-1]


def test_design_an_experiment(tmp_path):
    design = script("examples/design_an_experiment.py").main(tmp_path, 30)
    assert design.observed["D"] == pytest.approx(design.stderr["D"], rel=0.35, abs=0)
    assert not design.warnings


def test_fit_a_folder(tmp_path):
    table = script("examples/fit_a_folder.py").main(tmp_path)
    assert table["D"][:5] == pytest.approx([i * 1e-10 for i in range(1, 6)], rel=0.08, abs=0)
    assert table["status"][5] == "failed"


def test_add_a_peak_in_lmfit(tmp_path):
    D = script("examples/add_a_peak_in_lmfit.py").main(tmp_path).params["D"]
    assert abs(D.value - 8e-11) < 3 * D.stderr < 3e-12


def test_filter_in_filterpy(tmp_path):
    filtered, measured = script("examples/filter_in_filterpy.py").main(tmp_path)
    assert filtered < 0.7 * measured


@pytest.mark.parametrize("library", ["lmfit", "filterpy"])
def test_the_demos_source_is_located_in_each_library(library):
    example = script(f"examples/locate_in_{library}.py")
    truth = mcident.load(example.DEMO / "truth.toml")
    assert example.main() == pytest.approx({n: truth[n] for n in truth.fit.free}, rel=0.04)


def test_binding_constant(tmp_path):
    kd = script("examples/binding_constant.py").main(tmp_path, HERE)
    assert abs(kd.value - 2) < 4 * kd.stderr < 0.2


def test_compare_alphabets(tmp_path):
    found = script("examples/compare_alphabets.py").main(tmp_path, [4.5], 400, HERE)
    on_off, levels, position = (rates["information"][0] for rates in found.values())
    assert (on_off, position) == pytest.approx((1 / 4.5, 1 / 9), rel=0.03)
    assert on_off < levels <= 2 / 4.5


def test_sphere_or_receptors(tmp_path):
    found = script("examples/sphere_or_receptors.py").main(tmp_path, [2.0], 400, HERE)
    sphere, many, few = (rates["rate"][0] for rates in found.values())
    assert sphere <= many < few < 0.35


def test_what_a_rig_does(tmp_path):
    curves = script("examples/what_a_rig_does.py").main(tmp_path)
    assert curves["A sticky wall"].argmax() > curves["Two species"].argmax()
    assert curves["A leaky wall"].sum() < 0.6 * curves["A dead volume"].sum()


def test_redraw_the_paper(tmp_path):
    paper = script("examples/redraw_the_paper.py")
    assert paper.uniform_release(tmp_path, 30_000, [0.01, 0.3]) < 4.5
    assert paper.point_release(tmp_path, 10_000, [0.5]) < 4.5
    errors = list(paper.truncation(tmp_path).values())
    assert errors[:4] == sorted(errors[:4], reverse=True)
    assert errors[4] < 1e-3 < errors[6] < errors[5]


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/measured/*.toml")), ids=lambda p: p.stem
)
def test_the_case_studies_experiments_load(path):
    assert "D" in mcident.load(path).fit.free


@pytest.mark.parametrize("folder", sorted(ROOT.glob("datasets/*-uniform-*")), ids=lambda p: p.name)
def test_the_data_sets_hold_their_truth(folder):
    result = mcident.fit(mcident.load(folder / "experiment.toml"), folder / "data.csv")
    assert_recovers(result, mcident.load(folder / "truth.toml"))


def test_the_script_regenerates_the_data_sets(tmp_path):
    regenerate, name = script("datasets/regenerate.py"), "mixed-uniform-gaussian"
    assert {path.parent.name for path in ROOT.glob("datasets/*/data.csv")} == set(
        regenerate.catalogue()
    )
    regenerate.write(name, tmp_path)
    fresh, kept = (
        mcident.read(folder / "data.csv")["rx"] for folder in (tmp_path, ROOT / "datasets" / name)
    )
    assert fresh == pytest.approx(kept, abs=4)
