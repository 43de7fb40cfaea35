import errno
import os

import numpy as np
import pandas as pd
import pytest
import xarray
from support import codes

import mcident
from mcident.io.quantities.units import to_si

STEPS = range(40)


@pytest.fixture
def read(tmp_path):
    def read(*lines, **options):
        (path := tmp_path / "run.txt").write_text("\n".join([*lines, ""]))
        return mcident.read(path, **options)

    return read


def own(recording, name):
    return [part.tolist() for part in recording.own(name)]


@pytest.mark.parametrize("by_tag", [False, True])
@pytest.mark.parametrize("heading", ["TagName", "what"])
def test_a_long_table_gives_a_signal_for_each_tag(read, heading, by_tag):
    rows = [(i, tag, i % 7 * gain) for i in STEPS for tag, gain in (("flow", 1), ("uv", 2))]
    rows.sort(key=lambda row: row[1] if by_tag else row[0])
    recording = read(f"time (s);{heading};Value;Quality", *(f"{i};{t};{y};192" for i, t, y in rows))
    assert (list(recording.signals), codes(recording)) == (["flow", "uv"], [])
    assert own(recording, "uv") == [list(STEPS), [i % 7 * 2 for i in STEPS]]


def test_a_column_of_states_is_no_tag(read):
    rows = (f"{i},{i % 7},{'ok' if i % 3 else 'busy'}" for i in STEPS)
    assert list(read("time (s),uv,state", *rows).signals) == ["uv"]


@pytest.mark.parametrize(("between", "warned"), [("\t\t", []), ("\t", ["time-columns-differ"])])
def test_pairs_without_a_header_keep_their_own_times(read, between, warned):
    recording = read(*(f"{i}\t{i % 7}{between}{1.25 * i}\t{i % 5}" for i in STEPS), time_unit="s")
    assert codes(recording) == warned
    assert own(recording, list(recording.signals)[1]) == [
        [1.25 * i for i in STEPS],
        [i % 5 for i in STEPS],
    ]


def test_small_tables_above_and_below_are_left_out(read):
    steps = ["Tray\tVial\tPressure\tTime", *(f"1\t{i}\t50\t10" for i in range(7))]
    peaks = ["Peak\tArea\tHeight", "1\t20\t3"]
    recording = read(*steps, "<data>", *(f"{i}\t{i % 7}" for i in STEPS), *peaks, time_unit="s")
    assert [y.tolist() for y in recording.signals.values()] == [[i % 7 for i in STEPS]]


def test_a_restarted_run_is_not_dropped(read):
    rows = ["time (s),uv", *(f"{i},{i % 7}" for i in STEPS)]
    with pytest.raises(mcident.InputError, match="row 10: 'time.*stands among the data"):
        read(*rows[:9], *rows)


def test_time_cells_may_carry_their_unit(read):
    recording = read("t,uv,exposure", "500 ms,1,10 s", "1 s,2,10 s", "0.5 min,3,10 s")
    assert own(recording, "uv") == [[0.5, 1, 30], [1, 2, 3]]


@pytest.mark.parametrize("code", ["9.9e37", "-9.91E+37", "1.797e308"])
def test_an_overload_code_is_left_out_with_a_warning(read, code):
    recording = read("time (s),uv", "0,1", f"1,{code}", "2,3")
    assert (own(recording, "uv"), codes(recording)) == ([[0, 2], [1, 3]], ["spikes"])


def test_a_signal_that_is_huge_throughout_is_kept():
    assert not mcident.Recording([0, 1, 2], {"c": [1e35, 1e37, 1e36]}).warnings


def test_pandas_and_xarray_bring_their_time():
    frame = pd.DataFrame({"time": [0.0, 2, 4], "uv": [5.0, 7, 6]}).set_index("time", drop=False)
    assert own(mcident.read(frame), "uv") == [[0, 2, 4], [5, 7, 6]]
    minutes = ("time", [0.0, 2, 4], {"units": "min"})
    array = xarray.DataArray([[5.0, 7, 6], [1, 2, 1]], coords=[("run", ["a", "b"]), minutes])
    for data in (array, array.to_dataset("run"), array.sel(run="a").rename("a")):
        assert own(mcident.read(data), "a") == [[0, 120, 240], [5, 7, 6]]


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("1.8 mPas", "Pa s", 1.8e-3),
        ("1.8 mPa.s", "Pa s", 1.8e-3),
        ("1.8 cp", "Pa s", 1.8e-3),
        ("25 ℃", "K", 298.15),
        ("6 sccm", "m^3/s", 1e-7),
        ("10 cmH2O", "Pa", 980.665),
    ],
)
def test_units_as_laboratories_write_them(text, unit, value):
    assert to_si(text, unit) == pytest.approx(value, rel=1e-9, abs=0)


def test_a_full_disk_says_so_and_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "table.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(mcident.InputError, match="disk is full"):
        mcident.ResultTable([{"a": np.pi}]).save(path)
    assert ([*tmp_path.iterdir()], path.read_text()) == ([path], "old")
