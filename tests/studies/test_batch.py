import csv
import os
import signal
import subprocess
import sys
import time

import distributed
import numpy as np
import pytest
from support import ROOT, noisy, rig

import mcident
from mcident.studies.batch import fitting as batch_module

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
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        remote = mcident.Workers(scheduler=cluster.scheduler_address)
        assert remote.map(die_once, [(tmp_path / "died", i) for i in range(20)]) == [
            i**2 for i in range(20)
        ]
        assert (tmp_path / "died").exists()
        here, there = (
            mcident.batch(experiment, files, workers=w).rows for w in (mcident.Workers(2), remote)
        )
        assert here == there
        here, there = (
            mcident.design(experiment, check=4, workers=w).observed for w in (HERE, remote)
        )
        assert here == there
