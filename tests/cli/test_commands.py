import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT

import mcident
from mcident.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds experiment.toml and data.csv."""

    def run(command, code=0, stdin=""):
        monkeypatch.setattr(sys, "argv", ["mcident", *shlex.split(command)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed

    monkeypatch.chdir(tmp_path)
    run("init")
    run("simulate experiment.toml --noise --seed 1 --out data.csv")
    return run


def test_help_needs_no_numerical_stack():
    code = (
        "import sys, mcident.cli; mcident.cli.app(['fit', '--help'], standalone_mode=False); "
        "print(*sys.modules)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "--sheet" in printed
    assert not {"numpy", "scipy", "pint", "numba", "matplotlib"} & set(printed)


def test_fit_prints_a_table_or_strict_json_and_writes_its_files(run):
    assert (
        "95% interval"
        in run("fit experiment.toml data.csv --plot fit.png --report r.html --corner c.svg").out
    )
    assert all(Path(name).stat().st_size > 10_000 for name in ("fit.png", "r.html", "c.svg"))
    result = json.loads(run("fit experiment.toml data.csv --json").out, parse_constant=pytest.fail)
    assert result["format"] == 1
    assert result["parameters"]["D"]["value"] == pytest.approx(2.5e-10, rel=0.05)
    assert result["parameters"]["D"]["unit"] == "m^2/s"


def test_inspect_shows_and_converts(run):
    Path("odd.txt").write_text("Zeit (ms);Signal\n0;1,5\n500;2,5\n1000;0,5\n")
    assert "in ms" in run("inspect odd.txt --window 0.4s 1min --out clean.csv --plot odd.pdf").out
    assert Path("clean.csv").read_text() == "time,Signal\n0.5,2.5\n1,0.5\n"


def test_track_reads_a_file_or_a_stream_that_may_be_resumed(run):
    whole = run("track experiment.toml data.csv --plot track.png").out.splitlines()
    header, *rows = Path("data.csv").read_text().splitlines()
    first = run(
        "track experiment.toml - --state s.json", 2, "\n".join([header, *rows[:60], "6,oops\n"])
    )
    assert "row 62" in first.err
    second = run("track experiment.toml - --state s.json", stdin="\n".join([*rows[60:], ""]))
    assert whole[0] == "time,D,D_stderr,v0,v0_stderr,trusted"
    streamed = first.out.splitlines()[1:] + second.out.splitlines()[1:]
    np.testing.assert_allclose(
        *(np.loadtxt(lines, delimiter=",") for lines in (streamed, whole[1:])), rtol=1e-3
    )


def test_detect_plots_a_file_and_decodes_a_stream(run):
    folder = ROOT / "docs/tutorials/link"
    rows = (folder / "received.csv").read_text()
    flow = "".join(f"{ord(letter):08b}" for letter in "flow")
    detect = f"detect '{folder}/link.toml'"
    assert run(f"{detect} '{folder}/received.csv' --plot d.svg").out.strip() == flow
    assert Path("d.svg").stat().st_size
    header, *lines = run(f"{detect} -", stdin=rows).out.splitlines()
    assert header == "time,release,index,symbol,confidence"
    cells = [line.split(",")[1:4] for line in lines]
    assert cells == [["release", str(index), bit] for index, bit in enumerate(flow)]
    cut = run(f"{detect} - --out s.csv", stdin=rows[: rows.index("\n100,")])
    assert (cut.out, "cut-short" in cut.err) == ("", True)
    assert Path("s.csv").read_text().splitlines()[:4] == [header, *lines[:3]]
    assert "--json needs a whole recording" in run(f"{detect} - --json", 2).err


def test_studies_and_detection(run):
    assert (
        "Best settings"
        in run(
            "design experiment.toml --vary rx.z=0.1mm:0.4mm --vary v0=20um/s:80um/s --points "
            "3 --jobs 1 --plot d.png"
        ).out
    )
    run(
        "error-rates experiment.toml --sweep release.symbol_interval=1s,4s --symbols 500 "
        "--jobs 1 --out e.csv --plot e.png"
    )
    assert len(Path("e.csv").read_text().splitlines()) == 9
    assert (
        run("batch experiment.toml data.csv absent.csv --jobs 1").err.strip()
        == "1 fitted, 1 failed; 0 with an alarm, 1 with notes only"
    )
    assert "nothing was fitted" in run("batch experiment.toml absent.csv --jobs 1", 1).err
    pump = ROOT / "datasets/drifting-pump"
    found = json.loads(
        run(f"detect '{pump}/experiment.toml' '{pump}/data.csv' --detector dfe --json").out
    )
    assert len(found["symbols"]) == 80


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit experiment.toml absent.csv", "absent.csv: cannot be read"),
        ("fit data.csv experiment.toml", "data.csv: not valid TOML"),
        ("fit experiment.toml data.csv --out data.csv", "would be lost"),
        ("fit experiment.toml data.csv --plot fit.bmp", ".png"),
        ("fit experiment.toml data.csv --column volts", "choose from 1: 'time', 2: 'rx'"),
        ("simulate experiment.toml --out no/such/folder.csv", "folder that exists"),
        ("init", "exists already"),
        ("detect experiment.toml data.csv", "add [detect]"),
        ("design experiment.toml --vary rx.zz=1:2", "did you mean 'rx.z'"),
    ],
)
def test_bad_input_exits_with_2_and_loses_nothing(run, command, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert words in run(command, 2).err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_a_failed_fit_exits_with_1(run):
    Path("flat.csv").write_text("".join(f"{i / 10},0\n" for i in range(100)))
    assert "no fit was found" in run("fit experiment.toml flat.csv", 1).err


def test_a_misfit_is_diagnosed_with_its_plot_report_and_new_experiment(run):
    run("init t.toml --template taylor")
    truth = mcident.load("t.toml").replace({"uv.lag": 6.0}, noise={"sigma": 0.1})
    data = mcident.simulate(truth, noise=True)
    np.savetxt("t.csv", np.column_stack([data.time, data["uv"]]), header="time(s) uv", comments="")
    printed = run("diagnose t.toml t.csv --plot d.png --report d.html --write new.toml").out
    assert "Best explanation: a dead volume" in printed
    assert "model-mismatch" not in run("fit new.toml t.csv").err


def test_a_tracer_test_from_the_sample_recording(run):
    run("init r.toml --template residence --sample r.csv")
    found = json.loads(run("tracer-test r.toml r.csv --json --out e.csv --plot e.png").out)
    volume = np.pi * 0.4**2 * 2000 + 100  # in microlitres, which flow at 200 a minute
    assert found["estimates"]["moments"]["mean"]["value"] == pytest.approx(volume * 0.3, rel=0.005)


def test_turbulence_is_said_before_the_data_are_read(run):
    Path("fast.toml").write_text(Path("experiment.toml").read_text().replace("50 um/s", "50 m/s"))
    assert run("fit fast.toml absent.csv", 2).err.startswith("alarm [not-laminar]")


def test_a_flag_without_effect_is_named_and_a_setting_is_given_once(run):
    assert "--seed has no effect without --noise" in run("simulate experiment.toml --seed 3").err
    assert "--steps has no effect" in run("fit experiment.toml absent.csv --steps 50", 2).err
    printed = run("design experiment.toml --worst --vary rx.z=1mm:2mm --vary rx.z=3mm:4mm", 2).err
    assert "--worst has no effect without --over" in printed
    assert "rx.z: is given twice" in printed
