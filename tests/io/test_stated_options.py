"""Whatever a user states about the data is used, or named in a warning."""

import io

import numpy as np
import pytest
from made_up_exports import EXPORTS, TIMES, unicorn
from support import codes, rig

import mcident
from mcident.experiment.settings import DataOptions
from mcident.io.files import FileInMemory
from mcident.io.inputs import measured_inlet, single


def file_of(*lines):
    return FileInMemory("run.csv", "\n".join([*lines, ""]).encode())


def read(*lines, **options):
    return mcident.read(file_of(*lines), **options)


def test_a_time_unit_that_contradicts_the_file_is_used_with_an_alarm():
    recording = read("time (min),uv", "0,1", "2,3", time_unit="s")
    assert (recording.time.tolist(), codes(recording)) == ([0, 2], ["time-units-differ"])
    assert codes(read("volume (ml),uv", "0,1", "2,3", time_unit="s")) == ["time-units-differ"]
    for header in ("time (minutes),uv", "time (ticks),uv", "time,uv"):
        assert not read(header, "0,1", "2,3", time_unit="min").warnings


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("labsolutions", ["time-units-differ"]),
        ("chromeleon", ["time-units-differ"]),
        ("unicorn", ["time-units-differ"]),
        ("empower", []),  # which states no unit
        ("karat", ["option-unused"]),
        ("procoda", ["option-unused"]),
    ],
)
def test_a_time_unit_beside_an_instrument_s_own(name, expected):
    assert codes(mcident.read(FileInMemory("run", EXPORTS[name]), time_unit="h")) == expected


@pytest.mark.parametrize(
    ("lines", "options", "unused"),
    [
        (["time (s),uv", "0,1", "1,2"], {"flow_rate": 1e-9}, ["flow_rate"]),
        (["time (s),uv", "0,1", "1,2"], {"clock": "decimal"}, ["clock"]),
        (["uv", "1", "2"], {"rate": 2, "time_unit": "min"}, ["time_unit"]),
        (["time,uv", "10:00:00,1", "10:00:01,2"], {"time_unit": "min"}, ["time_unit"]),
        (["time,uv", "10:00,1", "10:01,2"], {"time_unit": "min"}, []),
        (["volume (ml),uv", "0,1", "1,2"], {"flow_rate": 1e-9}, []),
    ],
)
def test_an_option_for_another_kind_of_axis_is_named(lines, options, unused):
    assert [w.message.split("'")[1] for w in read(*lines, **options).warnings] == unused


def test_an_option_for_text_is_named_beside_arrays():
    np.savez(content := io.BytesIO(), time=[0, 1], uv=[2, 3])
    for source in (FileInMemory("run.npz", content.getvalue()), {"time": [0, 1], "uv": [2, 3]}):
        assert codes(mcident.read(source, delimiter=";", time_unit="s")) == ["option-unused"]


def test_the_experiment_s_own_flow_converts_a_volume_and_is_no_unused_option():
    experiment = rig().with_tables(data=DataOptions(columns=(2,)))
    flow_rate = experiment.channel.v0 / 2 * np.pi * experiment.channel.radius**2
    by_volume = single(experiment, FileInMemory("run", unicorn("ml")), "fit").recording
    assert by_volume.time == pytest.approx(TIMES / 60 * 1e-6 / flow_rate)
    by_time = single(experiment, FileInMemory("run", unicorn()), "fit").recording
    assert codes(by_volume) == codes(by_time) == []


def test_a_column_is_chosen_from_a_recording_that_was_read_before():
    recording = read("time (s),rx,B", "0,1,5", "1,2,6")

    def chosen(key):
        return single(rig().with_tables(data=DataOptions(columns=(key,))), recording, "fit")

    assert chosen("b").readings.tolist() == [[5], [6]]
    assert codes(chosen("C").recording) == ["option-unused"]


def test_a_mark_for_gaps_is_found_however_it_is_stored():
    by_commas = read("time (s);uv", "0;1,5", "1;-999,9", "2;3,5", missing=["-999,9"])
    table = {"time": [0, 1, 2], "uv": np.array([1.5, -999.9, 3.5], np.float32)}
    for recording in (by_commas, mcident.read(table, missing=[-999.9])):
        np.testing.assert_array_equal(recording["uv"], [1.5, np.nan, 3.5])


def test_a_word_for_gaps_holds_its_row_s_place():
    recording = read("uv", "1", "OVER", "over", "OVER", "5", rate=1, missing=["OVER"])
    assert [part.tolist() for part in recording.own("uv")] == [[0, 4], [1, 5]]


@pytest.mark.parametrize("form", ["{}-{}-2026", "{} {} 26", "{1} {0} 2026"])
def test_a_month_may_be_given_by_its_name(form):
    rows = [f"{form.format(31, 'March')} 23:59:58,1", f"{form.format(1, 'Apr')} 00:00:03,2"]
    assert read("Timestamp,uv", *rows).time.tolist() == [0, 5]


def test_a_tag_is_the_same_in_either_form_of_its_accents():
    tags = ["d\u00e9bit", "uv", "de\u0301bit", "uv"]
    recording = read("time (s),Tag,Value", *(f"{i},{tags[i % 4]},1" for i in range(12)))
    assert list(recording.signals) == ["d\u00e9bit", "uv"]


@pytest.mark.parametrize(("values", "said"), [([5, 9, 5], ["baseline-assumed"]), ([0, 4, 0], [])])
def test_an_inlet_s_baseline_is_not_assumed_in_silence(values, said):
    inlet = measured_inlet(([0, 1, 2], values), DataOptions(), None)
    assert (inlet["baseline"], [warning.code for warning in inlet["warnings"]]) == (0, said)
