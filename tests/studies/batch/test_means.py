"""Screening, means and lines, on made-up results in place of fits."""

import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import capillary

import mcident
from mcident.errors import Notice
from mcident.report import batches
from mcident.studies.batch import outcome
from mcident.studies.batch.outliers import Replicates, outliers_in
from mcident.studies.batch.trend import weighted_line

RIG = capillary(free=["D"])
GOOD = [1.0, 1.004, 0.997, 1.002, 0.995]


@pytest.fixture
def batch_of(monkeypatch):
    """Return a function that makes a batch from each run's D / 1e-10 and its other cells."""

    def make(values, sheet=(), results=(), warnings=(), readings=(), **options):
        def made_up(_, data):
            i = int(data["rx"][0])
            row = {"status": "ok", "D": values[i] and values[i] * 1e-10, "D_stderr": 3e-13}
            row |= {"arrival_time": 250.0, "peak_width": 8.0, "residual": 0.01}
            row |= {name: column[i] for name, column in dict(results).items()}
            notices = tuple(Notice(code, "why") for code in dict(warnings).get(i, ()))
            sketch = [[0.0, dict(readings).get(i, i), 0.0], [1.0, 0.0, 0.0]]
            return outcome.Outcome(row | {"message": outcome.message_of(notices)}, sketch, notices)

        monkeypatch.setitem(outcome.METHODS, "fit", made_up)
        runs = {f"r{i}": mcident.Recording([0, 1], {"rx": [i, 0]}) for i in range(len(values))}
        rows = [
            {"file": name, "sample": "A"} | {key: cells[i] for key, cells in dict(sheet).items()}
            for i, name in enumerate(runs)
        ]
        return mcident.batch(RIG, runs, samples=rows, workers=mcident.Workers(1), **options)

    return make


def test_a_swapped_vial_stays_out_of_the_mean(batch_of):
    table = batch_of([1.0, 0.3, 1.01])
    assert (table["status"], table["left_out"]) == (["ok"] * 3, ["", "outlier", ""])
    assert table["message"][1].startswith("outlier: its D is 0.299 times")
    [sample] = table.samples.rows
    assert sample["D"] == pytest.approx(1.005e-10)
    assert (sample["fitted"], sample["used"], sample["left_out"]) == (3, 2, "r1 (outlier)")


def test_a_late_peak_is_an_outlier_unless_the_sheet_slowed_the_flow(batch_of):
    late = {"arrival_time": [250.0, 251.0, 249.0, 250.0, 300.0]}
    assert batch_of(GOOD, results=late)["alarm_codes"] == [""] * 4 + ["outlier"]
    slowed = {"v0 (mm/s)": [4, 4.01, 4, 4, 3.33]}
    assert batch_of(GOOD, slowed, late)["alarm_codes"] == [""] * 5


def test_a_dilution_series_under_one_name_has_no_outliers(batch_of):
    assert not any(batch_of([1.0, 1.0, 1.01, 1.5], {"c (mg/mL)": [0, 0, 1, 50]})["left_out"])


def test_alarms_and_exclusions_stay_out_but_notes_do_not(batch_of):
    warnings = {0: ["spikes"], 1: ["implausible", "spikes"]}
    arguments = ([1.0, 1.01, 1.02, 1.004], {"exclude": ["", "", "bubble", "no"]}, {}, warnings)
    table = batch_of(*arguments)
    assert table["left_out"] == ["", "implausible", "excluded: bubble", ""]
    assert table["alarm_codes"] == ["", "implausible", "", ""]
    assert table["note_codes"] == ["spikes", "spikes", "", ""]
    [sample] = table.samples.rows
    assert (sample["warned"], sample["alarmed"], sample["D"]) == (2, 1, pytest.approx(1.002e-10))
    assert batches.count_line(table) == "4 fitted, 0 failed; 1 with an alarm, 1 with notes only"
    assert batch_of(*arguments, keep_alarms=["implausible"]).samples["used"] == [3]


def test_a_run_without_a_value_is_not_counted_for_it(batch_of):
    assert batches.sample_table(batch_of([1.0, None, 1.0])).rows[0][-1] == "2 of 3"


def test_a_copy_counts_once_and_a_copy_in_another_sample_not_at_all(batch_of):
    assert batch_of([1.0] * 3, readings={2: 0})["left_out"] == ["", "", "duplicate"]
    table = batch_of([1.0] * 3, {"sample": "AAB"}, readings={2: 0})
    assert table["left_out"] == ["duplicate", "", "duplicate"]
    assert batch_of([1.0] * 2, {"exclude": ["x", ""]}, readings={1: 0}).samples["used"] == [1]


def test_a_mean_keeps_to_one_temperature_but_a_line_takes_all(batch_of):
    table = batch_of([1.4, 1.0, 1.01], {"Temp (°C)": [40, 25, 25.3]})
    assert table["left_out"] == ["other-conditions", "", ""]
    assert table.samples["D"] == pytest.approx([1.005e-10])
    assert table.trend("D", "temp", line=True).used.all()


@pytest.mark.parametrize("angles", [[3.1, -3.1, 3.0, -3.0], [3.1, 3.1 - 2 * math.pi, 3.2, 9.5]])
def test_angles_have_a_circular_mean(batch_of, angles):
    results = {"release.phi": angles, "release.phi_stderr": [0.01] * 4}
    [sample] = batch_of(GOOD[:4], results=results).samples.rows
    miss = math.remainder(sample["release.phi"] - stats.circmean(angles), math.tau)
    assert (abs(miss) < 1e-3, sample["release.phi_scatter"] < 0.2) == (True, True)


def test_the_total_error_of_a_mean_has_the_bore_in_it(batch_of):
    table = batch_of([1.0] * 4, results={"D_stderr": [5e-12] * 4, "D_shared": [4e-12] * 4})
    [sample] = table.samples.rows
    errors = [sample[f"D_{kind}"] for kind in ("stderr", "shared", "total")]
    assert errors == pytest.approx([1.5e-12, 4e-12, math.hypot(1.5e-12, 4e-12)])
    assert batches.sample_table(table).rows[0][2:5] == ["(1.00 ± 0.04)e-10 m²/s", "1.50%", "4.00%"]


def test_a_sheets_column_never_replaces_a_result(batch_of, tmp_path):
    batch_of([1.0], {"residual": ["mine"], "notes": ["=1"]}, out=tmp_path / "t.csv")
    [row] = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert (row["residual"], row["stated residual"], row["notes"]) == ("0.01", "mine", "'=1")


def replicates(values, noise=0.002):
    return Replicates(np.array(values), noise * np.array(values))


@pytest.mark.parametrize(
    ("values", "outliers"),
    [
        ([1.0, 1.0, 1.0, 1.0, 1.03], []),  # within the usual repeatability
        ([1.0, 1.1, 0.9, 1.05, 1.2], []),  # all scatter
        ([1.0, 2.0, 1.01, 2.0, 0.99], [1, 3]),  # two do not hide each other
        ([1.0, 1.1], []),
        ([1.0, 0.3], [0, 1]),
    ],
)
def test_outliers(values, outliers):
    assert outliers_in([replicates(values)]) == [outliers]


def test_a_noisy_run_may_be_as_far_off_as_its_error_says():
    assert outliers_in([replicates([*GOOD, 1.2], np.array([0.002] * 5 + [0.1]))]) == [[]]


@pytest.mark.parametrize("scatter", [0.005, 0.015])
def test_a_run_that_is_a_tenth_off_is_found_and_good_runs_are_kept(scatter):
    values = 1 + scatter * np.random.default_rng(0).standard_normal((200, 5))
    values[:, 0] *= np.resize([0.9, 1.1], 200)
    found = outliers_in([replicates(one) for one in values])
    assert sum(0 in one for one in found) >= 190
    assert sum(len(set(one) - {0}) for one in found) <= 16


@given(st.integers(0, 1000))
def test_the_line_is_that_of_the_textbook(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(5, 9, 8)
    y = 1e-10 * (1 + 0.1 * x + 0.02 * rng.standard_normal(8))
    wide = rng.uniform(2e-11, 4e-11, 8)
    expected = np.polyfit(x, y, 1, w=1 / wide, cov="unscaled")
    found = weighted_line(x, y, wide, np.zeros(8))
    assert found[0] == pytest.approx(expected[0][::-1])
    assert found[1] == pytest.approx(expected[1][::-1, ::-1])
    # Where the scatter is far above the errors, it is the ordinary line with its ordinary errors.
    plain = stats.linregress(x, y)
    found = weighted_line(x, y, wide * 1e-6, np.zeros(8))
    assert np.sqrt(np.diag(found[1])) == pytest.approx([plain.intercept_stderr, plain.stderr], 1e-4)


def test_a_dilution_series_gives_kd_without_the_bores_error(batch_of, tmp_path):
    c = np.array([1, 2, 4, 8, 16, 3])
    D = np.append(1 + 0.02 * c[:5], 40)
    results = {"D_shared": 4e-12 * D, "D_stderr": np.hypot(4e-12 * D, 1e-14)}
    sheet = {"sample": "ABCDE<", "c": ["1 g/L", "2000 mg/L", *(f"{v} g/L" for v in c[2:])]}
    table = batch_of(D.tolist(), sheet, results, {5: ["implausible"]})
    trend = table.trend("D", "c", line=True)
    intercept, slope, kd = trend.line.values()
    assert (intercept.value, slope.value, kd.value) == pytest.approx((1e-10, 2e-12, 0.02))
    assert (intercept.stderr, kd.unit) == (pytest.approx(4e-12, 1e-3), "per g/L")
    assert kd.stderr < 1e-3 * kd.value
    assert mcident.plot(trend).axes[0].get_ylim()[1] < 2  # the wild run does not set the scale
    mcident.write_report(table, tmp_path / "page.html", trend=trend)
    page = (tmp_path / "page.html").read_text()
    places = [page.index(words) for words in ("<img", "implausible", "relative slope", "<svg")]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("against", "words"), [("sample", "holds words"), ("pH", "two or more"), ("ph7", "mean 'pH'")]
)
def test_a_line_that_cannot_be_drawn_is_refused(batch_of, against, words):
    with pytest.raises(mcident.InputError, match=words):
        batch_of(GOOD, {"pH": [7] * 5}).trend("D", against, line=True)
