"""Each way of storing runs in MATLAB gives the same signals, in both kinds of file."""

import io
import sys

import h5py
import numpy as np
import pytest
import scipy.io
from support import codes

import mcident
from mcident.io.files import FileInMemory

T1, T2 = np.arange(12.0), 0.5 * np.arange(9.0)
Y1, Y2 = np.sin(T1), np.cos(3 * T2)


class Structures(list):
    """An array of structures. A plain list is a cell array."""


def for_scipy(value):
    if isinstance(value, Structures):
        rows = [tuple(map(for_scipy, item.values())) for item in value]
        return np.array(rows, [(key, object) for key in value[0]])
    if isinstance(value, list):
        cells = np.empty(len(value), object)
        for i, item in enumerate(value):
            cells[i] = for_scipy(item)
        return cells
    return {k: for_scipy(v) for k, v in value.items()} if isinstance(value, dict) else value


def version_7(variables):
    scipy.io.savemat(buffer := io.BytesIO(), for_scipy(variables))
    return buffer.getvalue()


def store(group, name, value):
    def references(items):
        pool = group.file.require_group("#refs#")
        stored = [store(pool.create_group(str(len(pool))), "item", item).ref for item in items]
        return np.array(stored, h5py.ref_dtype)[:, None]

    if isinstance(value, Structures):
        node, kind = group.create_group(name), "struct"
        for key in value[0]:
            node[key] = references([item[key] for item in value])
    elif isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            store(node, key, item)
    elif isinstance(value, list):
        node, kind = group.create_dataset(name, data=references(value)), "cell"
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=[[ord(c)] for c in value]), "char"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def version_7_3(variables, classes=None):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
        for name, kind in (classes or {}).items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM" + buffer.getvalue()[128:]


def read(content, **options):
    return mcident.read(FileInMemory("runs.mat", content), **options)


def samples(recording):
    return [[part.tolist() for part in recording.own(name)] for name in recording.signals]


FIRST, SECOND = [T1.tolist(), Y1.tolist()], [T2.tolist(), Y2.tolist()]
RUNS = [
    {"t": T1, "y": Y1, "name": "dye", "gain": 2.0},
    {"t": T2, "y": Y2, "name": "x", "gain": 1.0},
]
TWO_RUNS = {
    "matrices in cells": {"runs": [np.c_[T1, Y1], np.c_[T2, Y2]]},
    "a cell array each": {"c": [Y1, Y2], "t": [T1, T2], "labels": ["dye", "salt"]},
    "cells in cells": {"runs": [[T1, Y1], [T2, Y2]]},
    "structures in cells": {"runs": RUNS},
    "array of structures": {"runs": Structures(RUNS)},
    "named structures": {"a": RUNS[0], "b": RUNS[1]},
    "numbered vectors": {"t1": T1, "y1": Y1, "t2": T2, "y2": Y2},
    "matrices": {"a": np.c_[T1, Y1], "b": np.c_[T2, Y2]},
}


@pytest.mark.parametrize("write", [version_7, version_7_3])
@pytest.mark.parametrize("layout", TWO_RUNS)
def test_runs_keep_their_own_times(write, layout):
    recording = read(write(TWO_RUNS[layout]), time_unit="s")
    assert (samples(recording), codes(recording)) == ([FIRST, SECOND], [])


@pytest.mark.parametrize("write", [version_7, version_7_3])
def test_runs_of_one_length_are_paired_by_their_index(write):
    recording = read(write({"t": [T1, 2 * T1], "y": [Y1, -Y1]}), columns="y{2}")
    assert samples(recording) == [[(2 * T1).tolist(), (-Y1).tolist()]]


@pytest.mark.parametrize("write", [version_7, version_7_3])
def test_a_structure_for_each_sample(write):
    log = Structures({"time": t, "uv": y} for t, y in zip(T1, Y1, strict=True))
    assert samples(read(write({"log": log}))) == [FIRST]


def test_one_run_is_chosen_by_its_path_and_a_rate_serves_as_time():
    assert samples(read(version_7({"runs": RUNS}), sheet="runs{2}")) == [SECOND]
    assert samples(read(version_7({"y": [Y1, Y2]}), rate=2))[1] == SECOND


def test_what_cannot_be_read_is_named():
    stored = {"t": T1, "y": Y1, "results": np.arange(6.0)}
    recording = read(version_7_3(stored, {"results": "table"}), time_unit="s")
    assert (samples(recording), codes(recording)) == ([FIRST], ["left-out"])
    with pytest.raises(mcident.InputError, match="'results' is a MATLAB table"):
        read(version_7_3(stored, {"results": "table"}), sheet="results")
    assert "left-out" in codes(read(version_7({"t": [T1], "y": [Y1, Y2]})))


def test_a_cut_file_and_a_missing_h5py_are_explained(monkeypatch):
    content = version_7_3({"t": T1, "y": Y1})
    with pytest.raises(mcident.InputError, match="runs.mat: cannot be read"):
        read(content[:900])
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(mcident.InputError, match="extra 'matlab'"):
        read(content)
