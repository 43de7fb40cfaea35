import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up_exports import COUNTED, EXPORTS, TIMES, VALUES, unicorn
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
        # A format that states no count cannot show a cut at the end of a line.
        if name in COUNTED or not whole[:size].rstrip(b"\0\t").endswith((b"\r", b"\n")):
            with suppress(mcident.InputError):
                assert first(read(whole[:size]))[1] == pytest.approx(VALUES), size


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
