"""What other systems, full disks and limits on memory do to files."""

import errno
import io
import ntpath
import os
import sys
import time
import tracemalloc

import pytest

import mcident
from mcident.cli.encodings import spell_out_missing_characters
from mcident.io import files


def test_a_small_file_takes_little_memory(tmp_path):
    (path := tmp_path / "run.csv").write_text("0,1\n")
    tracemalloc.start()
    content = files.read_bytes(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert content == path.read_bytes()
    assert peak < 2**22


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/fd")
def test_the_limit_of_size_holds_for_a_pipe():
    source, sink = os.pipe()
    os.write(sink, b"1" * 11)
    os.close(sink)
    with pytest.raises(mcident.InputError, match="the limit is"):
        files.read_bytes(f"/dev/fd/{source}", limit=10)
    os.close(source)


def test_an_input_under_another_name_is_not_replaced(tmp_path):
    (tmp_path / "RUN.CSV").write_text("0,1\n")
    os.link(tmp_path / "RUN.CSV", tmp_path / "other.csv")
    with pytest.raises(mcident.InputError, match="would be lost"):
        files.check_output(tmp_path / "other.csv", [tmp_path / "RUN.CSV"])


def test_two_new_outputs_that_differ_in_case_are_one_file_on_macos(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(mcident.InputError, match="would be lost"):
        files.check_output(tmp_path / "a.json", [tmp_path / "A.json"])


@pytest.mark.parametrize(("refusals", "left"), [(2, "new"), (100, "old")])
def test_a_refused_rename_is_tried_again(tmp_path, monkeypatch, refusals, left):
    replace = os.replace
    pauses = []

    def busy(source, target):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    (path := tmp_path / "state.json").write_text("old")
    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(time, "sleep", pauses.append)
    if left == "new":
        files.write_text(path, "new")
    else:
        with pytest.raises(mcident.InputError, match="state.json: cannot be written"):
            files.write_text(path, "new")
    assert ([*tmp_path.iterdir()], path.read_text()) == ([path], left)


def test_a_path_on_another_drive_is_absolute(tmp_path, monkeypatch):
    assert files.path_from(tmp_path / "a", tmp_path / "inlet.csv") == "../inlet.csv"
    relpath = ntpath.relpath
    monkeypatch.setattr(os.path, "relpath", lambda *_: relpath("C:\\inlet.csv", "D:\\"))
    assert files.path_from("elsewhere", tmp_path / "inlet.csv") == f"{tmp_path}/inlet.csv"


@pytest.mark.parametrize(
    ("encoding", "shown"), [("cp932", "50 ± 1 um/s, m^2"), ("ascii", "50 +/- 1 um/s, m^2")]
)
def test_units_stay_readable_in_any_encoding(monkeypatch, encoding, shown):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), encoding))
    spell_out_missing_characters()
    print("50 ± 1 µm/s, m²", end="", flush=True)
    assert output.buffer.getvalue().decode(encoding) == shown


def test_a_full_disk_does_not_stop_compiled_code(monkeypatch):
    from numba.core.caching import IndexDataCacheFile

    from mcident.compiled import compiled

    def full(*_):
        tried.append(True)
        raise OSError(errno.ENOSPC, "No space left on device")

    tried = []
    monkeypatch.setattr(IndexDataCacheFile, "save", full)
    assert compiled()(lambda x: 2 * x)(3) == 6
    assert tried
