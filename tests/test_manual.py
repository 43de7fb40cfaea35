"""The manual's code runs, and the output that it shows is what mcident prints today."""

import re
import shutil

import pytest
from support import ROOT, assert_recovers, script

import mcident
from mcident.cli import app

transcripts = script("docs/scripts/transcripts.py")

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", transcripts.pages(), ids=lambda p: p.name)
def test_the_output_that_a_page_shows_is_fresh(page):
    fresh = transcripts.regenerated(page, draw=False)
    difference = transcripts.first_difference(page.read_text("utf-8"), fresh)
    assert difference is None, f"{page.name} is stale, so run `make tutorials`: {difference}"


@pytest.mark.parametrize("page", transcripts.pages(), ids=lambda p: p.name)
def test_a_warning_that_the_text_points_to_is_in_the_output(page):
    named = re.findall(r"(?:warning|alarm|note|warns of)\s+`([a-z-]+)`", page.read_text("utf-8"))
    output = "".join(blocks(page, "console"))
    assert [code for code in named if f"[{code}]" not in output] == []


@pytest.mark.parametrize(
    ("shown", "fresh", "stale"),
    [
        ("(9.986 ± 0.028)e-11", "(9.985  ±\n0.029)e-11", False),
        ("210,3.99086217774293e-05,1", "210,3.99086401e-05,1", False),
        ("-49.6 and 49.6 ▅▄▃ ───", "49.6 and -49.6 ▄▄▃ ────", False),
        ("(9.986 ± 0.028)e-11", "(9.786 ± 0.028)e-11", True),
        ("(9.986 ± 0.028)e-11", "(9.986 ± 0.035)e-11", True),
        ("(9.986 ± 0.028)e-11", "(9.986 ± 0.028)e-10", True),
        ("210,3.99e-05,1", "210,3.99e-05,0", True),
        ("0110011001101100", "0110011001101101", True),
        ("scatter passed", "scatter failed", True),
        ("D", "D alarm", True),
    ],
)
def test_only_layout_and_last_digits_may_differ_in_fresh_output(shown, fresh, stale):
    assert (transcripts.first_difference(shown, fresh) is not None) == stale


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "datasets").symlink_to(ROOT / "datasets")
    if page in transcripts.pages():
        shutil.copytree(transcripts.folder_of(page), tmp_path, dirs_exist_ok=True)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert "mcident" in names


@pytest.mark.parametrize("template", ["taylor", "coil", "residence", "link", "loop"])
def test_a_template_fits_its_own_sample(template, tmp_path):
    file, sample = tmp_path / "rig.toml", tmp_path / "run.csv"
    app(["init", str(file), "--template", template, "--sample", str(sample)], standalone_mode=False)
    experiment = mcident.load(file)
    result = mcident.fit(experiment, sample)
    assert_recovers(result, experiment, ["D"])
    assert [warning for warning in result.warnings if warning.level == "alarm"] == []


def test_the_manual_names_every_public_name():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in mcident.__all__ if f"`{name}`" not in page] == []


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {mcident.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
