"""The parts of LabVIEW's format that a simple table does not have."""

import pytest
from support import codes

import mcident
from mcident.io.files import FileInMemory

SPECIAL = ["***Start_Special***", "Packet_Notes", "1\t99", "***End_Special***"]


def segment(names, rows, **fields):
    usual = {"Samples": len(rows), "Date": "2026/01/05", "Time": "10:00:00", "X0": 0, "Delta_X": 2}
    header = [
        "\t".join(map(str, [key, *(value if isinstance(value, list) else [value] * len(names))]))
        for key, value in (usual | fields).items()
    ]
    headings = "\t".join(["X_Value", *names, "Comment"])
    return ["", f"Channels\t{len(names)}", *header, "***End_of_Header***", headings, *rows]


def read(*lines, **options):
    text = "\n".join(["LabVIEW Measurement\t", "Separator\tTab", "***End_of_Header***", *lines, ""])
    return mcident.read(FileInMemory("run.lvm", text.encode()), **options)


def samples(recording):
    return {name: [part.tolist() for part in recording.own(name)] for name in recording.signals}


def test_a_placeholder_for_the_spacing_is_reported_and_a_rate_replaces_it():
    lines = segment(["uv"], ["\t5", "\t6"], Delta_X="1.000000")
    assert codes(read(*lines)) == ["time-unit-assumed"]
    recording = read(*lines, *lines, rate="4 Hz")
    assert samples(recording) == {"uv": [[0, 0.25, 0.5, 0.75], [5, 6, 5, 6]]}
    assert not recording.warnings


def test_rows_after_a_special_block_are_kept():
    first = segment(["uv"], ["\t5", *SPECIAL, "\t6"], Samples=1)
    second = segment(["uv"], ["\t7", *SPECIAL], Samples=1, Time="10:00:04")
    assert samples(read(*first, *second)) == {"uv": [[0, 2, 4], [5, 6, 7]]}


def test_rows_after_stray_text_are_not_dropped():
    first = segment(["uv"], ["\t5", "Paused", "\t6"], Samples=1)
    with pytest.raises(mcident.InputError, match="row 14: .*neither data"):
        read(*first, *segment(["uv"], ["\t7"], Time="10:00:04"))


@pytest.mark.parametrize("axis", [["0", "1", "2", "3"], [""] * 4])
def test_each_channel_has_its_own_spacing_and_start(axis):
    rows = [f"{x}\t{y}" for x, y in zip(axis, ["1\t8", "2\t9", "3\t", "4\t"], strict=True)]
    fields = {"Samples": [4, 2], "Delta_X": [1, 2], "Time": ["10:00:00", "10:00:00.5"]}
    found = samples(read(*segment(["a", "b"], rows, **fields)))
    assert found == {"a": [[0, 1, 2, 3], [1, 2, 3, 4]], "b": [[0.5, 2.5], [8, 9]]}


@pytest.mark.parametrize("start", [0, 10])
def test_a_later_segment_may_hold_other_channels(start):
    first = segment(["a"], ["\t1", "\t2"])
    second = segment(["b", "a"], ["\t8\t3", "\t9\t4"], Time="10:00:10", X0=start)
    found = samples(read(*first, *second))
    assert found == {"a": [[0, 2, 10, 12], [1, 2, 3, 4]], "b": [[10, 12], [8, 9]]}


def test_escapes_are_decoded():
    recording = read(*segment([r"uv\2C 214"], ["\t1\t" + r"dye\2C\09in", "\t2"]))
    assert (list(recording.signals), recording.events) == (["uv, 214"], ((0, "dye, in"),))
