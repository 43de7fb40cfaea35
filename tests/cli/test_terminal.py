"""What reaches the terminal: no control characters, nothing that its encoding lacks, all digits."""

import io
import random
import sys
import unicodedata
from pathlib import Path

import pytest

from mcident.cli import main, terminal
from mcident.cli.plain_text import plain, plain_output
from mcident.errors import Notice
from mcident.report.text_table import TextTable

NAME = "a\x1b[2J\x9b\x07b"


def controls_in(text):
    return {c for c in text if unicodedata.category(c) == "Cc"} - {"\n", "\t"}


@pytest.mark.parametrize("encoding", ["utf-8", "ascii", "cp932", "cp1252", "koi8-r"])
def test_plain_text_has_no_controls_and_fits_its_encoding(encoding):
    rare = random.Random(0).sample(range(0x3000, 0x20000), 2000)  # with lone surrogates
    text = "".join(map(chr, [*range(0x2000), *rare]))
    shown = plain(text, encoding)
    assert not controls_in(shown)
    assert shown.encode(encoding).decode(encoding) == shown
    assert shown.count("?") == unicodedata.normalize("NFKD", text).count("?")


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("utf-8", "5 ± 1 µm²/s, é, 試\u3000料"),
        ("cp932", "5 ± 1 um^2/s, e, 試\u3000料"),
        ("ascii", "5 +/- 1 um^2/s, e, \\u8a66 \\u6599"),
    ],
)
def test_only_what_the_encoding_lacks_is_spelt_out(encoding, shown):
    assert plain("5 ± 1 µm²/s, é, 試\u3000料", encoding) == shown


def test_a_table_under_cp932_spells_its_units_and_stays_aligned(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp932"))
    with plain_output():
        terminal.show(TextTable("T", ["value", "name"], [["1 m²/s", "first"], ["5 µm/s", "next"]]))
        print("50 µm/s", flush=True)
    *_, first, second, _, last = stream.buffer.getvalue().decode("cp932").splitlines()
    assert (first.split()[:2], second.split()[:2]) == (["1", "m^2/s"], ["5", "um/s"])
    assert first.index("first") == second.index("next")
    assert last == "50 um/s"


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "rig.toml"],  # a CSV header
        ["inspect", "run.csv"],  # a table and a sketch
        ["inspect", NAME],  # an error of mcident's
        ["inspect", f"--{NAME}"],  # an error of the argument parser's
    ],
)
def test_a_name_with_control_characters_is_printed_without_them(
    arguments, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("run.csv").write_text("time (s),a\x1b[2Jb\n0,1\n1,2\n2,1\n", "utf-8")
    Path("rig.toml").write_text(
        """
        channel = {radius = 1e-4, D = 1e-9, v0 = 5e-5}
        release = {shape = "uniform", z = 0.0, z_width = 4e-5}
        receivers = [{name = "a\\u001b[2J\\u009bb", shape = "section", z = 2e-4, length = 5e-5}]
        sampling = {interval = 1.0, duration = 3.0}
        """
    )
    monkeypatch.setattr(sys, "argv", ["mcident", *arguments])
    with pytest.raises(SystemExit):
        main()
    printed = "".join(capsys.readouterr())
    assert "[2J" in printed
    assert not controls_in(printed)


def test_a_table_that_is_too_wide_loses_no_digit(capsys):
    terminal.show(TextTable("T", ["x"] * 12, [["7" * 15] * 12]))
    assert capsys.readouterr().out.count("7") == 12 * 15


def test_alarms_are_printed_before_notes(capsys):
    terminal.warn([Notice("spikes", "first"), Notice("model-mismatch", "second")])
    assert capsys.readouterr().err == "alarm [model-mismatch]: second\nnote [spikes]: first\n"
