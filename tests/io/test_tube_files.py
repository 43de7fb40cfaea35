"""The tubes of a network, read from a CSV file."""

import pytest

import mcident
from mcident import InputError
from mcident.experiment.tubes import MAX_TUBES
from mcident.io.experiments.editing import edited_text

RIG = """
[channel]
D = 1e-9
{flow}
[tubes]
file = "tubes.csv"
{more}
[release]
shape = "uniform"
tube = "feed"
z = "1 mm"
z_width = "1 mm"
[[receivers]]
name = "rx"
shape = "outlet"
tube = "feed"
z = "4 mm"
"""
HEADER = "name,from,to,length (mm),diameter (um)\n"


def loaded(folder, rows, more="", flow='v0 = "2 mm/s"'):
    (folder / "tubes.csv").write_text(rows, "utf-8")
    (folder / "rig.toml").write_text(RIG.format(more=more, flow=flow), "utf-8")
    return mcident.load(folder / "rig.toml")


@pytest.mark.parametrize(
    "rows",
    [
        HEADER + "feed,1,2,7.5,200\ndrain,2,3,4,100\n",
        "Vessels, from the scan\n# a comment\nName;From;To;Length [mm];radius (mm)\n"
        "feed;1;2;7,5;0,1\n\ndrain;2;3;4;0,05",
        "\ufeffname\tfrom\tto\tlength\tradius\nfeed\t1\t2\t7.5 mm\t100 um\ndrain\t2\t3\t4mm\t50 µm",
    ],
)
def test_sizes_take_their_units_from_the_heading_or_the_cell(tmp_path, rows):
    rig = loaded(tmp_path, rows)
    assert [(one.name, one.start, one.end) for one in rig.tubes] == [
        ("feed", "1", "2"),
        ("drain", "2", "3"),
    ]
    assert [rig["feed.length"], rig["drain.radius"]] == pytest.approx([7.5e-3, 50e-6])
    assert rig.network["drain"].v0 == pytest.approx(8e-3)


def test_the_tables_other_keys_fill_empty_cells_and_columns_can_be_ignored(tmp_path):
    rows = "name,from,to,length (mm),radius (um),note\nfeed,1,2,8,100,x\n,2,3,4,,y\n"
    rig = loaded(tmp_path, rows, 'radius = "30 um"\nignore = ["note"]')
    assert [rig["feed.radius"], rig["tube2.radius"]] == pytest.approx([100e-6, 30e-6])


def test_the_first_tubes_flow_rate_and_its_error_are_the_channels(tmp_path):
    rows = "name,from,to,length (mm),radius (mm),flow_rate (uL/s)\nfeed,1,2,8,1,3.1416 ± 0.31416\n"
    rig = loaded(tmp_path, rows, flow="")
    assert [rig["v0"], rig.uncertainty["v0"]] == pytest.approx([2e-3, 2e-4], rel=1e-4)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("name,from,to,length,radius\nfeed,1,2,8,100", "line 2: length has no unit"),
        ("name,from,to,lenght (mm)\nfeed,1,2,8", "'lenght \\(mm\\)'.*'length'"),
        ("name,from,length (mm)\nfeed,1,8", "`from` and `to`"),
        (HEADER + "feed,1,2,8,200\ndrain,2,3,-4,100", "line 3: length"),
        (HEADER + "feed,1,2,7,5,200", "line 2: has 6 cells"),
        (HEADER + "feed,1,2,200", "line 2: has 4 cells"),
        (HEADER + 'feed,1,2,"8,200', "quotes"),
        (HEADER, "holds no tubes"),
        (HEADER + ",1,2,8,200\n" * (MAX_TUBES + 1), f"{MAX_TUBES} tubes at most"),
    ],
    ids=range(9),
)
def test_a_faulty_file_is_refused_with_its_name_and_line(tmp_path, rows, words):
    with pytest.raises(InputError, match=f"tubes.csv: .*{words}"):
        loaded(tmp_path, rows)


def test_a_copy_of_the_experiment_in_another_folder_still_finds_its_tubes(tmp_path):
    rig = loaded(tmp_path, HEADER + "feed,1,2,7.5,200\n").replace({"D": 2e-9})
    copy = tmp_path / "other" / "rig.toml"
    copy.parent.mkdir()
    copy.write_text(edited_text(tmp_path / "rig.toml", rig, copy), "utf-8")
    assert mcident.load(copy) == rig


def test_a_bore_may_be_a_fraction_of_an_inch(tmp_path):
    rig = loaded(tmp_path, HEADER + "feed,1,2,7.5,1/16 in\n")
    assert rig["feed.radius"] == pytest.approx(25.4e-3 / 32)
