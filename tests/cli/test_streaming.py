"""The table and the state of `mcident track --state` agree, whenever the command is killed."""

import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import mcident
from mcident.cli import streaming
from mcident.io.growing import GrowingTable

STORED = ROOT / "tests/stored/tracker-1.json"
TIMES = np.arange(80, 110) / 10  # the stored tracker has got to 7.8 s


@pytest.fixture
def send(tmp_path, monkeypatch):
    """Resumes a released state with rows at these times, and returns the table's times."""

    def send(times):
        text = "time (s),rx\n" + "".join(f"{time},{100 + time}\n" for time in times)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        streaming.stream(experiment, Path("-"), Path("o.csv"), None, "ekf", Path("s.json"))
        return table_times()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(streaming, "_ROWS_BETWEEN_STATES", 10)
    experiment = mcident.Tracker.load(shutil.copy(STORED, "s.json")).experiment
    return send


def table_times():
    return [float(line.split(",")[0]) for line in Path("o.csv").read_text().splitlines()[1:]]


@pytest.mark.parametrize("written", [0, 4, 10])
def test_after_a_kill_the_rows_after_the_table_s_last_are_enough(
    send, monkeypatch, capsys, written
):
    add = GrowingTable.add
    left = {}

    def add_until_killed(table, lines):
        if lines and lines[0].startswith("9,"):
            add(table, lines[:written])
            left.update({path: path.read_bytes() for path in Path().iterdir()})
            lines = lines[written:]
        add(table, lines)

    with monkeypatch.context() as patch:
        patch.setattr(GrowingTable, "add", add_until_killed)
        send(TIMES)
    whole = np.loadtxt("o.csv", delimiter=",", skiprows=1)
    for path, content in left.items():
        path.write_bytes(content + b"9.95,0.000" * (path.suffix == ".csv"))  # a torn row
    assert send(TIMES[table_times()[-2] < TIMES]) == TIMES.tolist()
    assert "goes on after 9.9 s" in capsys.readouterr().err
    np.testing.assert_allclose(np.loadtxt("o.csv", delimiter=",", skiprows=1), whole, rtol=1e-3)


def test_a_table_that_is_ahead_of_an_old_state_is_reported_and_kept(send, capsys):
    send(TIMES[:5])
    shutil.copy(STORED, "s.json")
    assert send(TIMES[:8]) == TIMES[:8].tolist()
    assert "older than the table" in capsys.readouterr().err


def test_how_a_flow_was_written_does_not_make_another_experiment():
    stored = {"channel": {"v0": 1.0, "steps": [{"time": 2.0, "v0": 3.0, "flow_given_as": None}]}}
    given = {"channel": {"v0": 1.0, "steps": [{"time": 2.0, "v0": 3.0, "flow_given_as": "x"}]}}
    assert streaming._physical(stored) == streaming._physical(given)
    given["channel"]["steps"][0]["v0"] = 4.0
    assert streaming._physical(stored) != streaming._physical(given)
