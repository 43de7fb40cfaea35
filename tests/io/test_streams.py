"""A stream gives the samples that the same text would as a file, however it is cut into runs."""

import io
import json
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_up_exports import EXPORTS
from support import rig

import mcident
from mcident.experiment.settings import DataOptions, Run
from mcident.io.files import FileInMemory, to_json
from mcident.io.stream import Position, file_rows, standard_input, stream_rows, streamed_experiment

COUNT = 40
VALUES = [round(1000 + 900 * float(np.sin(i)), 2) for i in range(COUNT)]
SAMPLES = [(i / 2, [y]) for i, y in enumerate(VALUES)]


def clock(i):
    seconds = (86390 + i / 2) % 86400
    return f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:04.1f}"


# The header, the text of a sample, and the options. The clocks pass midnight at sample 20.
LOGS = {
    "milliseconds": ("time (ms),rx", lambda i, y: f"{500 * i},{y}", {}),
    "clock": ("time,rx", lambda i, y: f"{clock(i)},{y}", {}),
    "timestamp": ("time,rx", lambda i, y: f"2026-03-0{4 + i // 20}T{clock(i)},{y}", {}),
    "since 1970": ("time (s),rx", lambda i, y: f"{1_700_000_000 + i / 2},{y}", {}),
    "rate": ("rx", lambda i, y: f"{y}", {"rate": 2}),
    "tags": ("Time,Tag,Value", lambda i, y: f"{clock(i)},flow,1\n{clock(i)},rx,{y}", {}),
    "tags first": ("Point,t (s),Value", lambda i, y: f"Na,{i / 2},1\nrx,{i / 2},{y}", {}),
    "notes": ("t (s),rx", lambda i, y: f"{i / 2},{y}" + "\npump 2 on" * (i % 10 == 9), {}),
    "blanks": ("t(s) rx", lambda i, y: f"{i / 2} {y}" + "\npump 2 on" * (i % 10 == 9), {}),
}


def text_of(kind, start=0, stop=COUNT, headed=True):
    header, row, _ = LOGS[kind]
    return f"{header}\n" * headed + "".join(row(i, VALUES[i]) + "\n" for i in range(start, stop))


class Logger:
    """Feeds texts to successive runs, which share nothing but a stored position."""

    def __init__(self, names=("rx",), as_file=False, **options):
        self.options = DataOptions(**options)
        self.names = names
        self.as_file = as_file
        self.stored = [None, None]
        self.samples = []
        self.warnings = []

    def run(self, text):
        position = Position.restored(*self.stored)
        if self.as_file:
            file = FileInMemory("log.csv", text.encode())
            experiment = rig().with_tables(data=self.options)
            samples = file_rows(experiment, file, "track", self.warnings.extend, position)
        else:
            lines = text.splitlines(True)
            samples = stream_rows(lines, self.options, self.names, self.warnings.extend, position)
        for time, readings in samples:
            position.record(time, readings)
            self.samples.append((time, readings.tolist()))
        self.stored = json.loads(to_json([position.time, position.stored()]))
        return self

    @property
    def alarms(self):
        return [warning.code for warning in self.warnings if warning.level == "alarm"]


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.parametrize("second_from", [0, 22, 25])
def test_a_resumed_run_keeps_the_time_and_uses_each_sample_once(kind, second_from, as_file):
    if kind == "rate" and second_from == 22:
        second_from = 25  # without times, only a repeat from the start can be told
    logger = Logger(as_file=as_file, **LOGS[kind][2]).run(text_of(kind, 0, 25))
    logger.run(text_of(kind, second_from, headed=as_file or second_from == 0))
    assert (logger.samples, logger.alarms) == (SAMPLES, [])


@given(st.sampled_from(sorted(LOGS)), st.floats(0.3, 1), st.booleans())
def test_a_growing_log_may_be_cut_at_any_character(kind, share, as_file):
    text = text_of(kind)
    logger = Logger(as_file=as_file, **LOGS[kind][2])
    assert logger.run(text[: int(share * len(text))]).run(text).samples == SAMPLES


def test_a_line_without_its_end_waits_for_its_rest():
    logger = Logger().run("time (s),rx\n5,3400.5\n6,34")
    assert logger.samples == [(5, [3400.5])]
    assert logger.run("85.28\n7,1\n").samples[1:] == [(6, [3485.28]), (7, [1])]


def live(text, names=("rx",), **options):
    warnings = []
    samples = stream_rows(text.splitlines(True), DataOptions(**options), names, warnings.extend)
    return [(time, readings.tolist()) for time, readings in samples], [w.code for w in warnings]


def test_without_a_state_a_short_last_line_is_read_with_an_alarm():
    assert live("time (s),rx\n5,3400.5\n6,34") == ([(5, [3400.5]), (6, [34])], ["cut-short"])


def test_rows_that_are_sent_again_within_a_run_are_skipped():
    text = text_of("clock", 0, 22) + text_of("clock", 18, 30) + text_of("clock", 29, headed=False)
    assert live(text) == (SAMPLES, ["resumed", "resumed"])


def test_another_recording_is_not_skipped_as_if_it_were_sent_again():
    logger = Logger().run(text_of("milliseconds"))
    with pytest.raises(mcident.InputError, match="row 2: time runs backwards.*another --state"):
        logger.run("time (ms),rx\n0,7\n500,8\n")
    with pytest.raises(mcident.InputError, match="row 4: time runs backwards"):
        live("time (s),rx\n1,1\n3,2\n2,3\n")


def test_a_coarse_clock_loses_no_sample():
    rows = [f"{i // 4},{y}\n" for i, y in enumerate(VALUES)]
    logger = Logger().run("".join(["time (s),rx\n", *rows[:10]])).run("".join(rows))
    assert [y for _, (y,) in logger.samples] == VALUES


def test_tags_of_one_time_are_one_sample_and_may_be_split_between_runs():
    text = "time (s),Tag,Value\n0,a,1\n0,b,2\n1,a,3\n1,b,4\n"
    assert live(text, ("a", "b"))[0] == [(0, [1, 2]), (1, [3, 4])]
    logger = Logger(("a", "b")).run(text[:-6]).run(text)
    np.testing.assert_array_equal([y for _, y in logger.samples[1:]], [[3, np.nan], [np.nan, 4]])


def test_a_stream_that_is_sorted_by_tag_counts_from_the_earliest_time():
    rows = [f"{clock(i + 4)},flow,1\n" for i in range(30)]
    rows += [f"{clock(i)},rx,{y}\n" for i, y in enumerate(VALUES)]
    assert live("".join(["Time,Tag,Value\n", *rows]))[0] == SAMPLES


def test_tags_that_name_no_receiver_are_refused():
    rows = (f"{i},{'AB'[i % 2]},{9 * (i % 2)}\n" for i in range(30))
    text = "".join(["time (s),Point,Value\n", *rows])
    with pytest.raises(mcident.InputError, match="found 'A', 'B'.*--column"):
        live(text)
    assert live(text, columns=("B",))[0][:2] == [(1, [9]), (3, [9])]


def test_what_a_file_would_use_is_not_ignored_in_a_stream():
    assert live("t1 (s),a,t2 (s),rx\n0,1,5,2\n1,1,6,3\n")[0] == [(5, [2]), (6, [3])]
    assert live("t (s),rx\n0,1\n1,2\n2,3\n", rows=(3, 3))[0] == [(1, [2])]
    assert [time for time, _ in live("1\n2\n\n4\n", rate=1)[0]] == [0, 1, 2, 3]
    assert live("t (s),rx\n0,1\n,2\n2,3\n") == ([(0, [1]), (2, [3])], ["missing-times"])


def test_a_state_that_holds_only_its_time_resumes():
    logger = Logger()
    logger.stored = [12.000000000000002, None]
    assert logger.run(text_of("milliseconds")).samples == SAMPLES[25:]
    logger = Logger()
    logger.stored = [12.0, None]
    logger.run(text_of("timestamp"))
    assert (logger.samples, logger.alarms) == (SAMPLES[25:], ["time-origin-assumed"])


def test_standard_input_may_be_utf_16(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("µ\r\n1".encode("utf-16"))))
    assert list(standard_input(None)) == ["µ\n", "1"]


def test_a_first_row_with_a_gap_or_a_garbled_cell_is_not_taken_for_a_title():
    assert live("time (s),rx\nNaN,1\n1,2\n") == ([(1, [2])], ["missing-times"])
    assert live("time (s),rx\n0,OVER\n1,2\n", missing=("over",))[0][1] == (1, [2])
    with pytest.raises(mcident.InputError, match="row 2.*'about 0' is not a number"):
        live("time (s),rx\nabout 0,1\n1,2\n")


def test_two_tags_that_answer_to_one_name_are_not_merged():
    rows = (f"{i // 2},rx ({('214', '280')[i % 2]}),{i}\n" for i in range(6))
    text = "".join(["time (s),Tag,Value\n", *rows])
    with pytest.raises(mcident.InputError, match=r"'rx \(214\)' and 'rx \(280\)' both match"):
        live(text)
    assert live(text, columns=("rx (280)",))[0] == [(0, [1]), (1, [3]), (2, [5])]


@pytest.mark.parametrize(("first", "second"), [("999.5", 1500), ("0,999", 1.5)])
def test_earlier_rows_tell_a_thousands_mark_from_a_decimal_mark(first, second):
    assert live(f"time (s)\trx\n0\t{first}\n1\t1,500\n")[0][1] == (1, [second])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time (s)\trx\n0\t1,500\n", {}, "--decimal"),
        ("time,rx\n1700000000000,1\n", {}, "days or milliseconds"),
        ("time (s),rx\n0,1\n1,2\n", {"window": (5, 9)}, "no sample lies between 5 and 9 s"),
        (EXPORTS["labsolutions"].decode("cp1252"), {}, "multipliers"),
        (EXPORTS["karat"].decode("cp1252"), {"rate": 1}, "multipliers"),
    ],
    ids=["mark", "unit", "window", "labsolutions", "karat"],
)
def test_a_stream_that_would_be_misread_is_refused(text, options, message):
    with pytest.raises(mcident.InputError, match=message):
        live(text, **options)


def test_a_stream_names_the_options_that_it_does_not_use():
    found = live("time (min),rx\n2,1\n", time_unit="s", flow_rate=1e-9)
    assert found == ([(2, [1])], ["time-units-differ", "option-unused"])


def test_what_a_lone_recording_sets_holds_for_the_stream():
    run = Run(name="a", set={"rx.z": 4e-4}, data=DataOptions(time_unit="min"))
    found = streamed_experiment(rig().with_tables(recordings=(run,)))
    assert (found.receivers[0].z, found.data.time_unit) == (4e-4, "min")
    with pytest.raises(mcident.InputError, match="a stream is one recording"):
        streamed_experiment(rig().with_tables(recordings=(run, Run(name="b"))))
