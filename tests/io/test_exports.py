import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_exports import COUNTED, COUNTS, EXPORTS, TIMES, VALUES, andi, chemstation, unicorn
from support import assert_recovers, blind, capillary, codes, noisy

import mcident


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("exports") / "run.dat"

    def read(content, **options):
        path.write_bytes(content)
        return mcident.read(path, **options)

    return read


def first(recording):
    return recording.own(next(iter(recording.signals)))


@pytest.mark.parametrize("name", EXPORTS)
def test_each_format_is_known_by_its_content(read, name):
    time, values = first(recording := read(EXPORTS[name]))
    assert time == pytest.approx(TIMES, abs=1e-6)
    assert values == pytest.approx(VALUES)
    assert not recording.warnings


def test_stacked_channels_keep_their_own_times_units_and_multipliers(read):
    recording = read(EXPORTS["karat"])
    assert list(recording.units.values()) == ["mV", "µA"]
    assert np.array(recording.own("channel 2 (µA)")).tolist() == [[0, 0.25, 0.5], [2, 4, 6]]


@pytest.mark.parametrize("name", ["unicorn", "procoda"])
def test_notes_are_events(read, name):
    (event,) = read(EXPORTS[name]).events
    assert (event.time, event[1].split()[-1]) == (pytest.approx(0.9), "pulse")


def test_a_garbled_reading_is_no_note(read):
    with pytest.raises(mcident.InputError, match="row 4"):
        read(EXPORTS["procoda"].replace(b"pulse", b"0.99998\t(1.2)"))


def test_a_volume_axis_needs_a_flow_rate(read):
    with pytest.raises(mcident.InputError, match="volume.*flow-rate"):
        read(unicorn("ml"))
    assert first(read(unicorn("ml"), flow_rate="2 mL/min"))[0] == pytest.approx(TIMES / 2)


def test_without_its_extra_chemstation_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rainbow.agilent.chemstation", None)
    with pytest.raises(mcident.InputError, match="pip install rainbow-api"):
        read(EXPORTS["chemstation 179"])


@pytest.mark.parametrize("name", EXPORTS)
def test_a_cut_file_is_never_taken_for_the_whole(read, name):
    whole = EXPORTS[name]
    for size in range(len(whole) - 64, len(whole)):
        with suppress(mcident.InputError):
            values = first(recording := read(whole[:size]))[1]
            # A format that states no count cannot show a cut at the end of a line.
            expected = VALUES if name in COUNTED else VALUES[: len(values)]
            assert values == pytest.approx(expected) or codes(recording) == ["cut-short"], size


@pytest.mark.parametrize("name", ["karat", "chromeleon", "procoda", "labsolutions", "labview"])
@pytest.mark.parametrize("end", [b"\r\n", b"\r"])
def test_any_line_end_will_do_and_the_last_may_be_missing(read, name, end):
    recording = read(EXPORTS[name].rstrip().replace(b"\r\n", end))
    assert (first(recording)[1], codes(recording)) == (pytest.approx(VALUES), [])


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("procoda", b"\t", b","),
        ("labsolutions", b"R.Time (min)", b"Ret.Time"),
        ("empower", b'"SampleName"\t"Channel"\r\n"blank"', b'"Injection Id"\t"Channel"\r\n1012'),
    ],
)
def test_dialects(read, name, old, new):
    time, values = first(read(EXPORTS[name].replace(old, new)))
    assert (time, values) == (pytest.approx(TIMES, abs=1e-6), pytest.approx(VALUES))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("labsolutions", {"rows": (9, 16)}),
        ("labsolutions", {"time": 1}),
        ("labsolutions", {"delimiter": ","}),
        ("karat", {"rate": 2, "rows": (6, 13)}),
    ],
)
def test_an_export_read_as_a_plain_table_keeps_its_multiplier(read, name, options):
    assert first(read(EXPORTS[name], **options))[1] == pytest.approx(VALUES)


def test_andi_heeds_its_unit_and_its_marks_for_absent_readings(read):
    time, values = first(read(andi([1, -9999, 9.97e36, 4, 5, 6, 7, 8], retention_units="minutes")))
    assert (time[:2].tolist(), values[:2].tolist()) == (pytest.approx([0, 108]), [1, 4])
    with pytest.raises(mcident.InputError, match="'scans' is not known"):
        read(andi(retention_unit="scans"))


def test_chemstation_counts_do_not_wrap(read):
    counts = [2**31 + count for count in COUNTS]
    assert first(read(chemstation("181", counts)))[1] == pytest.approx(np.array(counts) / 100)


@pytest.mark.parametrize("name", EXPORTS)
@settings(max_examples=60)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3)), max_size=4))
def test_damage_gives_an_error_that_names_the_file_or_times_in_order(read, name, edits):
    content = bytearray(EXPORTS[name])
    for place, length, new in edits:
        at = int(place * len(content))
        content[at : at + length] = new
    try:
        assert np.all(np.diff(read(bytes(content)).time) >= 0)
    except mcident.InputError as error:
        assert "run.dat" in str(error)  # noqa: PT017


def test_numbers_in_a_header_are_wavelengths_and_a_bare_time_is_warned_of(read):
    recording = read(b"Time,214,280\n0,5,6\n1,7,8\n2,9,10\n")
    assert (list(recording.signals), codes(recording)) == (["214", "280"], ["time-unit-assumed"])
    assert not read(b"Time,214\n0,5\n1,7\n2,9\n", time_unit="min").warnings


def test_a_fit_counts_its_release_from_an_event(read):
    truth = capillary(["D", "v0"])
    rows = [f"{t + 100.5},{y}" for t, y in zip(range(501), noisy(truth)["rx"], strict=True)]
    recording = read(
        "\n".join(["time (s),rx", "98.5,0", "99.5,0", "100.5,0", "pulse", *rows, ""]).encode()
    )
    assert_recovers(
        mcident.fit(blind(capillary(["D", "v0"], release={"event": "pulse"})), recording), truth
    )
    with pytest.raises(mcident.InputError, match="pulse"):
        mcident.fit(capillary(["D"], release={"event": "inject"}), recording)
