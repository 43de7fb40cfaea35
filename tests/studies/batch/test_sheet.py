"""A sheet must give the experiment that editing the experiment file would give."""

import json
import unicodedata

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcident
from mcident.studies.batch.sheet.entries import SampleSheet
from mcident.studies.batch.sheet.headings import Vocabulary
from mcident.studies.batch.sheet.keys import keys_of

PUMPED = {"diameter": "50 um", "flow_rate": "0.2 uL/min", "temperature": "25 degC"}
PUSHED = {
    "diameter": "50 um",
    "pressure": {"drop": "100 mbar", "length": "0.7 m"},
    "temperature": "25 degC",
}


def rig(channel=PUMPED, release=(), receiver=(), free=("D",), **tables):
    return mcident.load(
        {
            "channel": channel,
            "release": {"shape": "uniform", "z": 0, "z_width": "2 mm", **dict(release)},
            "receivers": [{"name": "uv", "shape": "outlet", "z": "0.5 m", **dict(receiver)}],
            "fit": {"free": free},
            **tables,
        }
    )


def rounded(experiment):
    return json.loads(experiment.model_dump_json(), parse_float=lambda x: f"{float(x):.10g}")


def edited(experiment, cells):
    sheet = SampleSheet([{"file": "a", **cells}], experiment)
    assert sheet.copied == []
    return rounded(sheet.entries_for(["a"])[0].experiment)


def from_text(folder, text, experiment=None):
    (folder / "sheet.csv").write_text(text, "utf-8")
    return SampleSheet(folder / "sheet.csv", experiment or rig())


@pytest.mark.parametrize("channel", [PUMPED, PUSHED])
@pytest.mark.parametrize(
    ("heading", "cell", "keys"),
    [
        ("diameter (um)", 75, {"diameter": "75 um"}),
        ("Capillary ID [µm]", 75, {"diameter": "75 um"}),
        ("channel.radius", "37.5 ± 1 um", {"diameter": "75 ± 2 um"}),
        ("Temp (°C)", 37, {"temperature": "37 degC"}),
        ("TEMPERATURE (DEGC)", 37, {"temperature": "37 degC"}),
        ("T (C)", 37, {"temperature": "37 degC"}),
        ("viscosity (cP)", 2, {"viscosity": "2 mPa s"}),
        ("fluid", "liquid", {"fluid": "liquid"}),
    ],
)
def test_a_column_acts_like_its_key_in_the_file(channel, heading, cell, keys):
    assert edited(rig(channel), {heading: cell}) == rounded(rig(channel | keys))


def test_a_pressure_sets_the_flow_and_keeps_its_share_of_error():
    def pushed(drop):
        return rig(PUSHED | {"pressure": {"drop": f"{drop} mbar ± 2%", "length": "0.7 m"}})

    assert edited(pushed(100), {"pressure (mbar)": 50}) == rounded(pushed(50))


def test_keys_of_other_tables_and_keys_that_are_no_numbers():
    cells = {"uv.z (cm)": 40, "release.z_profile": "flat", "data.window (min)": "1; 5"}
    by_hand = rig(release={"z_profile": "flat"}, receiver={"z": 0.4}, data={"window": [60, 300]})
    assert edited(rig(), cells) == rounded(by_hand)


def test_every_key_has_a_heading():
    experiment = rig(parts=[{"name": "valve", "kind": "mixer", "volume": "1 nL"}])
    vocabulary = Vocabulary(experiment)
    keys = keys_of(experiment)
    assert {"valve.volume", "fit.loss", "wall.loss", "release.inlet.file"} <= {k.name for k in keys}
    for key in keys:
        heading = f"channel.{key.name}" if key.path[0] == "channel" else key.name
        assert vocabulary.meaning(heading, "").key == key


@given(st.floats(20, 200))
def test_steps_in_flow_rate_follow_the_bore(diameter):
    steps = [{"time": 50, "flow_rate": "0.4 uL/min"}, {"time": 90, "v0": "1 mm/s"}]
    channel = edited(rig(PUMPED | {"steps": steps}), {"diameter (um)": diameter})["channel"]
    v0 = 2 * (0.4e-9 / 60) / (3.14159265 * (diameter * 0.5e-6) ** 2)
    assert [float(step["v0"]) for step in channel["steps"]] == pytest.approx([v0, 1e-3])


def test_it_says_what_was_a_setting_and_what_only_looks_like_one(tmp_path):
    text = "file,sample,Temp (°C),protein (uM),diamter (um),note flow\na,A,30,4,75,1\n"
    sheet = from_text(tmp_path, text)
    assert sheet.settings == {"Temp (°C)": "temperature"}
    assert sheet.copied == ["protein (uM)", "diamter (um)", "note flow"]
    [warning] = sheet.warnings
    assert (warning.level, "did you mean 'diameter'" in warning.message) == ("alarm", True)


@pytest.mark.parametrize(("free", "level"), [(["D"], "alarm"), (["D", "v0"], "note")])
def test_a_pressure_that_cannot_set_the_flow_is_named(tmp_path, free, level):
    sheet = from_text(tmp_path, "file,pressure (mbar)\na,50\n", rig(free=free))
    assert (sheet.copied, [w.level for w in sheet.warnings]) == (["pressure (mbar)"], [level])


def test_a_forgotten_unit_is_doubted(tmp_path):
    assert "check its unit" in from_text(tmp_path, "file,uv.z\na,50\n").warnings[0].message


def test_settings_after_a_cell_with_a_line_break_are_read(tmp_path):
    sheet = from_text(tmp_path, 'file,remark,radius (um)\na,"two\nlines",30\nb,,40\n')
    radii = [entry.experiment["radius"] for entry in sheet.entries_for(["a", "b"])]
    assert radii == pytest.approx([30e-6, 40e-6])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,sample\na,b", "one of them 'file'"),
        ("file\na\n./a", "row 3: its file is missing, or listed twice"),
        ("A title\nfile,Radius\na,3 kg", "row 3: radius"),
        ('file,protein\na,"1,200"', "unclear whether comma or point"),
        ("file,radius (um),diameter (um)\na,30,60", "set the same thing"),
        ("file,temperature (K),Temp (°C)\na,300,\nb,,20", "set the same thing"),
        ("file,Temp (°C)\na,20\nb,warm", "row 3: temperature"),
        ("file,temperature\na,25", "would be in kelvin"),
        ('file,remark\na,"open\nb,x', "row 2: a quote"),
    ],
)
def test_a_faulty_sheet_is_refused(tmp_path, text, words):
    with pytest.raises(mcident.InputError, match=words):
        from_text(tmp_path, text)


def test_samples_may_be_named_like_gaps(tmp_path):
    sheet = from_text(tmp_path, "file,sample\na,Na\nb,None\nc,1.10\nd,\n")
    assert [e.sample for e in sheet.entries_for(list("abcd"))] == ["Na", "None", "1.10", ""]
    frame = pd.DataFrame({"file": ["a", "b"], "sample": ["Na", None]})
    assert [e.sample for e in SampleSheet(frame, rig()).entries_for(["a", "b"])] == ["Na", ""]


def test_files_are_found_however_their_paths_are_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    listed = ["./runs/x.csv", f"{tmp_path}/runs/y.csv", "café", r"runs\z.csv", r"C:\lab\w.csv"]
    sheet = from_text(
        tmp_path, "file,sample\n" + "".join(f"{f},{i}\n" for i, f in enumerate(listed))
    )
    names = ["x", "y", unicodedata.normalize("NFD", "café"), "z", "w", "unlisted"]
    entries = sheet.entries_for([f"runs/{name}.csv" for name in names])
    assert [entry and entry.sample for entry in entries] == [*"01234", None]


def test_the_column_exclude(tmp_path):
    sheet = from_text(tmp_path, "file,Exclude\na,\nb,no\nc,FALSE\nd,0\ne,x\nf,1\ng,air bubble\n")
    reasons = [entry.excluded for entry in sheet.entries_for(list("abcdefg"))]
    assert reasons == ["", "", "", "", "excluded", "excluded", "excluded: air bubble"]
