"""Long tables, which have a tag in each row."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import codes

import mcident
from mcident.io.files import FileInMemory

STEPS = range(30)


def read(*lines, **options):
    return mcident.read(FileInMemory("run.csv", "\n".join([*lines, ""]).encode()), **options)


def times(recording):
    return {name: recording.own(name)[0].tolist() for name in recording.signals}


def clock(seconds, dated=False):
    day, seconds = divmod(seconds, 86400)
    time = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"2026-03-{13 + day} {time}" if dated else time


@given(
    start=st.sampled_from([36000, 86395, 86380, 82800]),
    lead=st.sampled_from([0, 10, 4000]),
    order=st.sampled_from(["time", "flow first", "uv first"]),
    dated=st.booleans(),
)
def test_time_0_is_the_earliest_time_in_any_order(start, lead, order, dated):
    rows = [(i, "uv") for i in STEPS] + [(lead + i, "flow") for i in STEPS]
    rows.sort(key=lambda row: row[0] if order == "time" else not order.startswith(row[1]))
    lines = (f"{clock(start + at, dated)},{tag},1.5" for at, tag in rows)
    found = times(read("Time,Tag,Value", *lines))
    assert found == {"uv": list(STEPS), "flow": [lead + i for i in STEPS]}


def test_a_row_that_comes_late_at_midnight_stays_on_its_day():
    rows = [row for i in STEPS for row in ((2 * i + 1, "a"), (2 * i, "b"))]
    found = times(read("Time,Tag,Value", *(f"{clock(86379 + t)},{tag},1" for t, tag in rows)))
    assert found == {"a": [2 * i + 1 for i in STEPS], "b": [2 * i for i in STEPS]}


@pytest.mark.parametrize("heading", ["Point,Value", "Messstelle,y"])
@pytest.mark.parametrize("tags", [("AI-101", "TI-102"), ("Na", "K"), ("Na", "None")])
def test_tags_are_known_by_their_content(heading, tags):
    rows = (f"{i},{tags[i % 2]},{25 * (i % 2) + i / 100}" for i in STEPS)
    found = times(read(f"time (s),{heading}", *rows))
    assert found == {tags[0]: list(STEPS[::2]), tags[1]: list(STEPS[1::2])}


def test_numbers_may_be_tags():
    rows = (f"{i},{1 + i % 2},{25 * (i % 2) + i / 100}" for i in STEPS)
    assert list(read("time (s),Point,Value", *rows).signals) == ["1", "2"]


@pytest.mark.parametrize("heading", ["Device,Channel", "Where,What"])
@pytest.mark.parametrize("spacing", [0, 0.25])
def test_tags_in_two_columns(heading, spacing):
    pairs = list(enumerate(["A,uv", "A,pH", "B,uv", "B,pH"]))
    rows = (f"{i + spacing * k},{tag},{10 * k + i / 100}" for i in STEPS for k, tag in pairs)
    recording = read(f"time (s),{heading},Value", *rows)
    assert list(recording.signals) == ["A uv", "A pH", "B uv", "B pH"]
    assert recording.own("B uv")[1] == pytest.approx([20 + i / 100 for i in STEPS])


def test_a_valve_that_switches_a_signal_is_no_tag():
    rows = (f"{i},{'open' if i // 5 % 2 else 'shut'},{9 * (i // 5 % 2)}" for i in range(60))
    recording = read("time (s),valve,uv", *rows)
    assert (list(recording.signals), codes(recording)) == (["uv"], [])
    assert "'valve'" in recording.notes[-1]


def test_words_that_may_be_tags_are_named_and_can_be_chosen():
    lines = ["time (s),Point,Value", *(f"{i},{'AB'[i // 15]},{i % 7}" for i in STEPS)]
    assert codes(read(*lines)) == ["tags-in-doubt"]
    assert times(read(*lines, columns="B")) == {"B": list(STEPS[15:])}


def test_a_rate_counts_the_rows_of_each_tag():
    recording = read("Tag,Value", *(f"{'ab'[i % 2]},{i % 7}" for i in STEPS), rate=2)
    assert times(recording)["b"] == [i / 2 for i in range(15)]


def test_a_tagged_reading_without_a_time_is_reported():
    rows = [f"{i},{'ab'[i % 2]},1" for i in STEPS]
    assert codes(read("time (s),Tag,Value", *rows[:9], ",a,1", *rows[9:])) == ["missing-times"]


def test_many_tags_take_memory_in_proportion_to_the_file():
    lines = ["time (s),Tag,Value", *(f"{i},T{i % 500},{i % 7}" for i in range(5000))]
    read(*lines[:50])
    tracemalloc.start()
    recording = read(*lines, window=(1000, 3000))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 500 * 5000 / 4
    time, values = recording.own("T3")
    assert time.tolist() == [1003, 1503, 2003, 2503]
    np.testing.assert_array_equal(values, time % 7)


def test_columns_of_timestamps_share_the_earliest():
    rows = (f"{1_700_000_005 + i},1,{1_700_000_000 + i},2" for i in STEPS)
    found = times(read("t1 (s),a,t2 (s),b", *rows))
    assert (found["a"][0], found["b"][0]) == (5, 0)


def test_rows_of_text_at_the_end_are_reported():
    rows = (f"{i},{i % 7 if i < 24 else 'OVER'}" for i in STEPS)
    assert codes(read("time (s),uv", *rows)) == ["left-out"]


def test_an_option_that_does_not_apply_is_reported():
    assert codes(read("time (s),uv", "0,1", "1,2", sheet="run 2")) == ["option-unused"]
