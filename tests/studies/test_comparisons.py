"""Error rates of whole receivers and experiments side by side, and their figure."""

import itertools

import numpy as np
import pytest
from support import ROOT, codes
from typer.testing import CliRunner

import mcident
from mcident.cli import app
from mcident.report.symbols import setting_label

FILE = ROOT / "docs/tutorials/receivers/receivers.toml"
HERE = {"detectors": ["threshold"], "workers": mcident.Workers(jobs=1), "symbols": 1000}


@pytest.fixture(scope="module")
def rates():
    sweep = {"release.amount": [15, 120]}
    return mcident.error_rates(mcident.load(FILE), sweep, each_receiver=True, **HERE)


def test_each_receiver_is_judged_alone_and_meets_its_analytic_rate(rates):
    assert rates["receiver"] == ["transparent"] * 2 + ["reactive"] * 2 + ["absorbing"] * 2
    for row in rates.rows:
        expected = row["analytic"] * row["symbols"]
        assert abs(row["errors"] - expected) < 3.5 * expected**0.5 + 1
    rig = mcident.load(FILE).replace({"release.amount": 15})
    alone = {one.name: rig.replace(receivers=[one]) for one in rig.receivers}
    by_name = mcident.error_rates(alone, **HERE)
    assert by_name["experiment"] == list(alone)
    assert by_name["errors"] == rates["errors"][::2]


def test_a_setting_acts_on_the_receivers_that_have_it():
    rig = mcident.load(FILE).replace({"release.amount": 30})
    found = mcident.error_rates(
        rig, {"receiver.uptake": ["2 um/s", 2e-5]}, each_receiver=True, **HERE
    )
    transparent, reactive, absorbing = np.reshape(found["analytic"], (3, 2))
    assert reactive[0] > 2 * reactive[1]
    assert transparent[0] == transparent[1]
    assert absorbing[0] == absorbing[1]
    assert codes(found) == ["option-unused"]
    assert "'transparent', 'absorbing'" in found.warnings[0].message
    with pytest.raises(mcident.InputError, match=r"'rx\.z' is not known"):
        mcident.error_rates(rig, {"rx.z": [1e-3]}, each_receiver=True, **HERE)


def test_the_figure_shows_lines_limits_and_the_smallest_rate(rates):
    figure = mcident.plot(rates, width="column")
    (axes,) = figure.axes
    assert axes.get_xlabel() == "Molecules per pulse $N$"
    drawn = [list(line.get_ydata()) for line in axes.lines if line.get_linestyle() == "-"]
    assert np.reshape(rates["analytic"], (3, 2)).tolist() == [y for y in drawn if len(y) == 2]
    assert axes.get_ylim()[0] <= max(min(rates["analytic"]), 1e-12)
    arrows = [line for line in axes.lines if not line.get_clip_on()]
    assert len(arrows) == rates["errors"].count(0) > 1
    places = sorted(one.get_transform().transform(one.get_xydata())[0, 0] for one in arrows)
    assert min(b - a for a, b in itertools.pairwise(places)) > 4 * figure.dpi / 72


def test_a_label_has_words_a_symbol_and_a_unit_and_keeps_names_as_text():
    assert setting_label("D", "1e-10 m²/s") == "Diffusion coefficient $D$ ($10^{-10}$ m²/s)"
    assert setting_label("$a$.z", "mm") == r"Position $z$ of \$a\$ (mm)"


def test_the_command_compares_files_and_draws_for_print(tmp_path):
    rig = mcident.load(FILE)
    for name, amount in (("few", 5), ("many", 50)):
        text = FILE.read_text("utf-8").partition('[[receivers]]\nname = "reactive"')[0]
        text = text.replace(f"= {rig['release.amount']:.0f} ", f"= {amount} ")
        rest = '[noise]\nmodel = "poisson"\n[sampling]\ninterval = 2.0\nduration = 40.0\n'
        (tmp_path / f"{name}.toml").write_text(text + rest, "utf-8")
    files = [str(tmp_path / f"{name}.toml") for name in ("few", "many")]
    outputs = ["--out", str(tmp_path / "rates.csv"), "--plot", str(tmp_path / "rates.pdf")]
    options = ["--detectors=threshold", "--symbols=1000", "--jobs=1", "--plot-width=3in"]
    done = CliRunner().invoke(app, ["error-rates", *files, *outputs, *options])
    assert done.exit_code == 0, done.exception
    rows = [line.split(",") for line in (tmp_path / "rates.csv").read_text("utf-8").splitlines()]
    assert [row[0] for row in rows] == ["experiment", "few", "many"]
    assert int(rows[1][3]) > 10 * int(rows[2][3])
    written = (tmp_path / "rates.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 216 " in written
    assert b"/Type3" not in written
