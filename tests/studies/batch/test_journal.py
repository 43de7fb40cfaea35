import shutil

import pytest
from support import ROOT, capillary

import mcident
from mcident.experiment.settings import SolverSettings
from mcident.studies.batch import fingerprint, outcome
from mcident.studies.batch.journal import journal_of


def test_a_journal_of_version_0_3_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/stored/batch-1", tmp_path / "batch"))
    monkeypatch.setattr(fingerprint, "__version__", "0.3.0")
    monkeypatch.setattr(outcome, "fit", None)  # so a run that is fitted again would fail
    table = mcident.batch(
        mcident.load("experiment.toml"),
        ["a.csv", "b.csv", "c.csv"],
        "table.csv",
        samples="sheet.csv",
        workers=mcident.Workers(1),
    )
    assert table["status"] == ["ok"] * 3
    assert table["left_out"] == ["", "", "model-mismatch, not-identifiable"]
    assert table["note_codes"][0] == "second-solution, viscosity-assumed"


def test_a_new_key_counts_only_once_it_is_used():
    later = type(SolverSettings)(
        "SolverSettings", (SolverSettings,), {"__annotations__": {"new": int}, "new": 0}
    )
    rigs = [capillary().with_tables(solver=s) for s in (SolverSettings(), later(), later(new=1))]
    before, unused, used = (fingerprint.fingerprint("fit", rig, "a", b"") for rig in rigs)
    assert before == unused != used


def test_a_limit_on_file_size_is_an_error_that_names_the_journal(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with (
            pytest.raises(mcident.InputError, match=r"t\.csv\.journal"),
            journal_of(tmp_path / "t.csv") as journal,
        ):
            journal.add("key", outcome.failed("long " * 100))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
