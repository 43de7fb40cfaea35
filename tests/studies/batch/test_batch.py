import csv
import os
import signal
import subprocess
import sys
import time

import distributed
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, noisy, rig

import mcident
from mcident.studies.batch import outcome as batch_module

RIG = ROOT / "datasets/mixed-uniform-gaussian/experiment.toml"
HERE = mcident.Workers(1)


def write(path, seed):
    data = noisy(rig(), seed=seed)
    np.savetxt(path, np.column_stack([data.time, data["rx"]]))
    return path


@pytest.fixture
def files(tmp_path):
    return [write(tmp_path / f"{seed}.txt", seed) for seed in range(4)]


@pytest.fixture
def fitted(monkeypatch):
    """The files that are fitted in this process."""
    seen, fit = [], batch_module.fit
    monkeypatch.setattr(batch_module, "fit", lambda e, file: seen.append(file.name) or fit(e, file))
    return seen


def test_bad_files_fail_alone_and_names_stay_text(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "=1+1").write_text("nothing here")
    mcident.batch(rig(free=["D"]), ["=1+1", files[0], "absent"], "out.csv", workers=HERE)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert list(rows[0])[:5] == ["file", "status", "message", "D", "D_stderr"]
    assert [row["status"] for row in rows] == ["failed", "ok", "failed"]
    assert rows[0]["file"] == "'=1+1"
    assert float(rows[1]["D"]) == pytest.approx(mcident.fit(rig(free=["D"]), files[0])["D"].value)


def test_only_what_changed_is_refitted(files, fitted, tmp_path):
    out, experiment = tmp_path / "out.csv", rig(free=["D"])
    first = mcident.batch(experiment, files, out, workers=HERE)
    write(files[2], 99)
    second = mcident.batch(experiment, files, out, workers=HERE)
    assert fitted[4:] == [str(files[2])]
    assert [a == b for a, b in zip(first.rows, second.rows, strict=True)] == [
        True,
        True,
        False,
        True,
    ]
    mcident.batch(experiment.replace({"v0": 5.01e-5}), files, out, workers=HERE)
    assert len(fitted) == 9


def test_a_killed_run_resumes(tmp_path, fitted):
    files = [write(tmp_path / f"{seed}.txt", seed) for seed in range(14)]
    out, journal = tmp_path / "out.csv", tmp_path / "out.csv.journal"
    command = [sys.executable, "-m", "mcident", "batch", RIG, *files, "--out", out, "--jobs", "1"]
    with subprocess.Popen(command) as run:
        while run.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 1):
            time.sleep(0.01)
        run.send_signal(signal.SIGKILL)
    done = journal.read_text().count("}}")
    journal.write_text(journal.read_text() + '\n{"format": 1, "ke')
    table = mcident.batch(mcident.load(RIG), files, out, workers=HERE)
    assert table["status"] == ["ok"] * 14
    assert 0 < len(fitted) == 14 - done < 14


def test_a_cluster_gives_the_same_results_even_if_a_worker_dies(files, tmp_path):
    def die_once(marker, value):
        if value == 3 and not marker.exists():
            marker.touch()
            os._exit(1)
        return value**2

    experiment = rig(free=["D", "v0"], noise={"sigma": 30.0})
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        remote = mcident.Workers(scheduler=cluster.scheduler_address)
        assert remote.map(die_once, [(tmp_path / "died", i) for i in range(20)]) == [
            i**2 for i in range(20)
        ]
        assert (tmp_path / "died").exists()
        here, there = (mcident.batch(experiment, files, workers=w).rows for w in (HERE, remote))
        assert here == there
        here, there = (
            mcident.design(experiment, check=4, workers=w).observed for w in (HERE, remote)
        )
        assert here == there


@pytest.fixture
def sheet(files):
    (path := files[0].with_name("sheet.csv")).write_text(
        "File;Sample;radius (um);note\n0.txt;<b>A;100;x\n1;<b>A;;x\n2.txt;B;0.12 mm;y\n9.txt;B;;\n"
    )
    return path


def test_a_folder_and_its_sample_sheet(sheet):
    experiment = rig(free=["D"], uncertainty={"v0": 1e-6})
    out = sheet.with_name("out.csv")
    for _ in range(2):  # its own outputs are no runs
        table = mcident.batch(experiment, sheet.parent, out, samples=sheet, workers=HERE)
    assert table["status"] == ["ok", "ok", "ok", "failed"]
    assert "9.txt" in table.warnings[0].message
    a, b = table.samples.rows
    first, second = table["D"][:2]
    assert (a["runs"], a["note"], a["D"]) == (2, "x", pytest.approx((first + second) / 2))
    assert a["D_scatter"] == pytest.approx(abs(first - second) / 2**0.5)
    assert 0 < a["D_shared"] < table["D_stderr"][0]
    assert table["D"][2] > 1.1 * a["D"]  # as its radius was set, which is wrong for its data
    assert (b["D"], b["left_out"]) == (None, "2.txt (model-mismatch)")
    exact = mcident.simulate(rig(), np.linspace(0, 16, 1601))
    above = exact.time[exact["rx"] > exact["rx"].max() / 2]
    assert (a["arrival_time"], a["peak_width"]) == pytest.approx(
        (above.mean(), np.ptp(above)), 0.02
    )
    assert sheet.with_name("out-samples.csv").read_text().count("\n") == 3
    mcident.write_report(table, page := sheet.with_name("page.html"))
    assert (page.read_text().count("<svg"), "<b>A" in page.read_text()) == (3, False)


def test_frames_and_recordings_are_runs():
    data = noisy(rig())
    frame = pd.DataFrame({"time": data.time, "rx": data["rx"]})
    table = mcident.batch(rig(free=["D"]), [frame, data], workers=HERE).to_dataframe()
    assert (table["file"].tolist(), table["D"].nunique()) == (["run 1", "run 2"], 1)


def test_a_sheet_sets_the_temperature_and_the_flow_follows():
    pushed = {"v0": None, "pressure": {"drop": 0.02, "length": 1e-3}, "temperature": "20 degC"}
    warm = rig(channel={**pushed, "temperature": "40 degC"})
    rows = [{"file": "run 1", "temperature (degC)": 40}]
    table = mcident.batch(
        rig(channel=pushed, free=["D"]), [noisy(warm)], samples=rows, workers=HERE
    )
    assert table["D"] == pytest.approx([warm["D"]], rel=0.05)


def test_tracer_tests_give_the_tanks_against_the_flow():
    time = np.arange(-50.0, 900.0, 2.0)
    noise = np.random.default_rng(0).normal(0, 1e-5, len(time))
    tanks = {"slow": 10, "fast": 20}
    runs = {
        name: (time, stats.gamma.pdf(time, n, scale=200 / n) + noise) for name, n in tanks.items()
    }
    sheet = [{"file": "slow", "flow (nL/min)": 50}, {"file": "fast", "flow (nL/min)": 100}]
    table = mcident.batch(rig(), runs, samples=sheet, workers=HERE, method="tracer-test")
    trend = table.trend("tanks", "flow")
    assert (trend.x, trend.x_unit) == ([50, 100], "nL/min")
    assert trend.y == pytest.approx([10, 20], 0.03)
    assert table.samples["mean"] == pytest.approx([200, 200], 0.01)


def test_a_bad_sample_sheet_is_refused_before_any_fit(files, sheet, fitted):
    sheet.write_text("file,radius\n0.txt,0.1 mm\n1.txt,3 kg")
    with pytest.raises(mcident.InputError, match="row 3: radius"):
        mcident.batch(rig(free=["D"]), files, samples=sheet, workers=HERE)
    assert not fitted
