"""What a result says, in the terminal's tables, in a report and in a notebook."""

import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from support import ROOT, SECTION, rig

import mcident
from mcident.channel.physics.regime import Regime
from mcident.detection.decoding import Detection
from mcident.detection.message import Message
from mcident.errors import Notice
from mcident.estimation.result import Classical, Estimate, FitResult, Source
from mcident.estimation.result_words import summary_of
from mcident.experiment.recording import Event
from mcident.report.tables import fit_tables

HOSTILE = "<script>$x$</script>"


def known(value, stderr, unit):
    interval = (value - 2 * stderr, value + 2 * stderr)
    return Estimate(value, stderr, interval, unit, True, "Identifiable.", value)


D = known(2.5e-10, 4e-12, "m^2/s")
V0 = known(5e-5, 8e-7, "m/s")
NO_D = Estimate(None, None, (None, 1e-11), "m^2/s", False, "Flow dominates.", 1e-12)


def result(parameters=None, regime=("mixed", 0.2), channel=None, warnings=(), **more):
    parameters = parameters or {"rx.gain": known(3.0, 0.1, ""), "D": D, "v0": V0}
    source = Source("1", "runs/a.csv", "", 100, 0.01, Regime(*regime, 10.0, 0.005))
    correlation = np.eye(len(parameters))
    return FitResult(
        parameters, tuple(warnings), rig(channel=channel), (source,), correlation, 1e-4, **more
    )


def rows_of(fit, title):
    return next(table.rows for table in fit_tables(fit) if title in table.title)


class Page(HTMLParser):
    """The tags of some HTML, its text, and the text under each tag with its class."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces = [], []
        self.feed(html)
        self.text = "".join(text for _, text in self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.append(".".join([tag, *dict(attributes).get("class", "").split()]))

    def handle_data(self, text):
        self.pieces.append((self.tags[-1] if self.tags else "", text))


def test_a_result_begins_with_the_values_to_quote():
    assert str(result()).splitlines()[:4] == [
        "What to quote",
        "  D = (2.50 ± 0.04)e-10 m²/s, the diffusion coefficient",
        "  v0 = 50.0 ± 0.8 µm/s, the speed on the tube's axis",
        "  mean_velocity = 25.0 ± 0.4 µm/s, the mean speed, which is half of v0",
    ]


def test_the_mean_speed_is_half_of_each_v0_and_survives_saving(tmp_path):
    fit = result({"v0@1": V0})
    fit.save(path := tmp_path / "fit.json")
    mean = mcident.load_result(path)["mean_velocity@1"]
    assert (mean.value, mean.stderr, *mean.interval) == pytest.approx(
        (2.5e-5, 4e-7, 2.42e-5, 2.58e-5)
    )
    assert json.loads(fit.to_json())["mean_speeds"]["mean_velocity@1"]["value"] == mean.value
    assert [row[0] for row in rows_of(fit, "Estimates")] == ["v0@a.csv", "mean_velocity@a.csv"]


def test_in_plug_flow_v0_is_the_mean_speed_and_alpha_is_not_explained():
    words = str(summary_of(result(channel={"profile": "plug"})))
    assert "v0 = 50.0 ± 0.8 µm/s, the mean speed" in words
    assert "axial dispersion coefficient" in words
    assert "mean_velocity" not in words
    assert "alpha" not in words


@pytest.mark.parametrize(
    ("notice", "quotable"),
    [
        (Notice("growing-noise", ""), True),
        (Notice("not-identifiable", ""), True),  # the values that are given still hold
        (Notice("model-mismatch", ""), False),
        (Notice("not-laminar", ""), False),
    ],
)
def test_the_heading_names_an_alarm_that_puts_the_values_in_doubt(notice, quotable):
    heading = summary_of(result(warnings=[notice])).heading
    assert (heading == "What to quote", notice.code not in heading) == (quotable, quotable)


def test_a_parameter_that_is_not_identifiable_shows_no_number():
    summary = summary_of(result({"D": NO_D, "v0": V0}, ("flow-dominant", 0.001)))
    assert not any(map(str.isdigit, summary.values[0]))
    assert "uncertain" in summary.remarks[-1]
    assert "says little about D" in summary.remarks[-1]


def test_each_test_reads_passed_or_failed_also_in_a_file_that_lists_only_p_values(tmp_path):
    fit = result(tests={"scatter": 0.003, "neighbours": 0.001}, failed_tests=("neighbours",))
    stored = json.loads(fit.to_json())
    del stored["failed_tests"]
    (path := tmp_path / "early.json").write_text(json.dumps(stored))
    for one in (fit, mcident.load_result(path)):
        assert [row[1] for row in rows_of(one, "Tests")] == ["passed", "failed"]


def test_a_classical_formula_is_a_comparison_and_says_whether_it_suits_the_rig():
    formulas = dict.fromkeys(["dispersive", "flow-dominant"], Classical({"v0": 4e-5}, 0.1))
    rows = rows_of(result(regime=("dispersive", 5.0), classical=formulas), "comparison")
    assert [row[1][:3] for row in rows] == ["yes", "no,"]
    assert rows[0][3] == "40 µm/s (-20.0%)"


def test_the_json_a_report_and_a_notebook_tell_alarms_from_notes(tmp_path):
    fit = result(warnings=[Notice("spikes", HOSTILE), Notice("implausible", "")])
    assert [w["level"] for w in json.loads(fit.to_json())["warnings"]] == ["note", "alarm"]
    mcident.write_report(fit, path := tmp_path / "report.html")
    for page in (Page(path.read_text("utf-8")), Page(fit._repr_html_())):
        assert [tag for tag in page.tags if tag in ("p.alarm", "p.note")] == ["p.alarm", "p.note"]
        assert "script" not in page.tags
        assert page.text.index("may be wrong") < page.text.index("Estimates")


def test_a_stored_result_of_the_first_release_can_be_shown():
    stored = mcident.load_result(ROOT / "tests/stored/result-1.json")
    assert "mean_velocity" in Page(stored._repr_html_()).text


def test_a_notebook_shows_an_experiment_in_handy_units():
    page = Page(rig(receiver={**SECTION, "name": HOSTILE}, free=["D"])._repr_html_())
    assert "script" not in page.tags
    assert "tex2jax_ignore" in page.tags[0]
    for words in (HOSTILE, "radius = 100 µm", "v0 = 50 µm/s", "Free parameters: D."):
        assert words in page.text


def test_a_notebook_shows_a_recording_with_its_plot_and_events():
    signals = {HOSTILE: [0.0, 7.5, np.nan]}
    page = Page(
        mcident.Recording([0, 1, 2], signals, events=(Event(1.0, "<b>pump"),))._repr_html_()
    )
    assert {"script", "b", "img"} & set(page.tags) == {"img"}
    for words in (HOSTILE, "<b>pump", "7.5"):
        assert words in page.text


def test_a_notebook_marks_the_doubtful_symbols_and_shortens_a_long_message():
    short = Message("0120", (1.0, 0.6, 0.7, 0.999), 0.175, 0.0, ())
    long = replace(short, message="0" * 100_000, confidence=(1.0,) * 100_000)
    html = Detection("", 0.0, "", {}, (), releases={HOSTILE: short, "b": long})._repr_html_()
    assert "0<mark>1</mark><mark>2</mark>0" in html
    assert "script" not in Page(html).tags
    assert len(html) < 10_000
