"""Each habit of laboratory files gives the clean file's numbers, or an error that says
what to do.
"""

import datetime as dt
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import mcident

TIME = 0.25 * np.arange(12)
SIGNAL = np.array([0.5, -1.25, 2e-12, 3.5, 1250.0, 5.5, 4.25, 3.0, 2.5, 1.5, 0.75, 0.0])
NOON = dt.datetime(2024, 3, 1, 23, 59, 59)


def lines(form, scale=1.0):
    return "".join(form.format(t * scale, y) + "\n" for t, y in zip(TIME, SIGNAL, strict=True))


def clocked(form):
    stamps = [NOON + dt.timedelta(seconds=t) for t in TIME]
    return "".join(f"{form(stamp)};{y}\n" for stamp, y in zip(stamps, SIGNAL, strict=True))


CLEAN = "time,rx\n" + lines("{},{}")
TEXTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": "  time (s)   rx (mV)\n" + lines("{:8} {:10}"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "time,rx\n" + lines('"{}","{}"').replace(".", ","),
    "bare decimal commas": "time,rx\n" + lines("{:.2f},{:.14f}").replace(".", ","),
    "thousands": "time;rx\n" + lines("{};{:,}"),
    "stated separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Run 7, dye\nRate,4\n# note\n\n" + CLEAN,
    "numbers above the header": "gain,range\n10,2\n" + CLEAN,
    "commented header": "# time/ms rx\n" + lines("{} {}", 1000),
    "no header": lines("{},{}"),
    "units row": "Time,RX\nms,mV\n" + lines("{},{}", 1000),
    "unit in a title": "# time in ms\ntime,rx\n" + lines("{},{}", 1000),
    "trailer": CLEAN + "\nEnd of run: 12 points\n",
    "empty rows": CLEAN.replace("\n1.0", "\n\n,\n1.0"),
    "minutes": "Zeit [min],rx\n" + lines("{},{}", 1 / 60),
    "day fractions": "time (d),rx\n"
    + "".join(f"{0.5 + t / 86400},{y}\n" for t, y in zip(TIME, SIGNAL, strict=True)),
    "time second": "rx,comment,t_ms\n" + lines("{1},ok,{0}", 1000),
    "a cell of two lines": "time,rx,note\n" + lines('{},{},"one\ntwo"'),
    "row numbers": ",time,rx\n"
    + "".join(f"{i},{line}\n" for i, line in enumerate(lines("{},{}").split())),
    "clock over midnight": "clock;rx\n" + clocked(lambda s: s.strftime("%H:%M:%S.%f")),
    "iso": "stamp;rx\n" + clocked(lambda s: s.isoformat() + "+01:00"),
    "local dates": "stamp;rx\n" + clocked(lambda s: s.strftime("%d.%m.%Y %H:%M:%S,%f")),
    "one run in each row": "time,"
    + ",".join(map(str, TIME))
    + "\nrx,"
    + ",".join(map(str, SIGNAL)),
}


def read(tmp_path, content, **options):
    path = tmp_path / "data.bin"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mcident.read(path, **options)


def assert_clean(recording):
    np.testing.assert_allclose(recording.time, TIME, atol=1e-5)
    np.testing.assert_allclose(np.squeeze(list(recording.signals.values())), SIGNAL, rtol=1e-9)


@pytest.mark.parametrize("habit", TEXTS)
def test_text(tmp_path, habit):
    assert_clean(read(tmp_path, TEXTS[habit]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    text = ("time (µs),Stärke\n" + lines("{},{}", 1e6)).replace("\n", end)
    recording = read(tmp_path, text.encode(encoding))
    assert_clean(recording)
    assert list(recording.signals) == ["Stärke"]


def test_unpadded_milliseconds(tmp_path):
    text = "clock;y\n" + "".join(f"10:56:{s};1\n" for s in ("33.879", "34.9", "34.139", "35.20"))
    np.testing.assert_allclose(read(tmp_path, text).time, [0, 0.13, 0.26, 1.141])


def test_a_stated_rate_keeps_the_place_of_gaps(tmp_path):
    recording = read(tmp_path, "y\n1.5\n2.5\n\n4.5\n", rate="2 Hz")
    np.testing.assert_array_equal(
        [recording.time, recording["y"]], [[0, 0.5, 1, 1.5], [1.5, 2.5, np.nan, 4.5]]
    )


def test_ragged_runs_in_rows(tmp_path):
    text = "a," + ",".join("1" * 12) + "\nb," + ",".join("2" * 9) + "\n"
    assert read(tmp_path, text, rate=1, columns="B").signals["b"].tolist() == [2] * 9


def test_gaps_and_window(tmp_path):
    text = "t,a,b\n0,1,\n1,NaN,2\n#DIV/0!,,\n2,-999,3\n3,OVER,4\n4,5,6\n"
    recording = read(tmp_path, text, missing=[-999, "over"], window=("1 s", "1 min"))
    np.testing.assert_array_equal(recording["a"], [np.nan, np.nan, np.nan, 5])


def test_a_clock_is_preferred_to_a_time_that_disagrees_with_it(tmp_path):
    recording = read(tmp_path, "clock,Time,y\n10:00:00,0,1\n10:00:02,1,2\n10:00:04,2,1\n")
    assert recording.time.tolist() == [0, 2, 4]
    assert recording.warnings[0].code == "time-columns-differ"


def write_xls(path, rows):
    sheet = (book := xlwt.Workbook()).add_sheet("run")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(path)


FRAME = pd.DataFrame({"time": TIME, "rx": SIGNAL})
WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "ods": lambda path: FRAME.to_excel(path, index=False),
    "xls": lambda path: write_xls(path, [["time", "rx"], *FRAME.to_numpy().tolist()]),
    "npz": lambda path: np.savez(path, rx=SIGNAL, t=TIME, gain=3.0),
    "npy": lambda path: np.save(path, FRAME.to_numpy()),
    "mat": lambda path: scipy.io.savemat(path, {"run": {"time": TIME, "rx": SIGNAL}}),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_binary_formats_are_known_by_content(tmp_path, kind):
    WRITERS[kind](path := tmp_path / f"data.{kind}")
    assert_clean(read(tmp_path, path.read_bytes()))
    with pytest.raises(mcident.InputError, match="data.bin"):
        read(tmp_path, path.read_bytes()[:150])


def test_sheets_and_clock_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["only notes"])
    for name in ("0.0 µM", "other"):
        sheet = book.create_sheet(name)
        for t, y in zip(TIME, SIGNAL, strict=True):
            sheet.append([NOON + dt.timedelta(seconds=t), y])
    book.save(path := tmp_path / "book.xlsx")
    assert_clean(mcident.read(path, sheet="0.0 μm"))
    assert_clean(mcident.read(path, sheet=3))
    with pytest.raises(mcident.InputError, match="--sheet .* '0.0 µM', 'other'"):
        mcident.read(path)


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.set_index("time"),
        FRAME.to_numpy(),
        (TIME, SIGNAL),
        {"t": TIME, "y": list(SIGNAL)},
    ]
    + [pd.Series(SIGNAL, pd.Timestamp(NOON) + pd.to_timedelta(TIME, "s"), name="rx")],
)
def test_objects(data):
    assert_clean(mcident.read(data))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("1.5,", "0.1,"), "row 8, 'time': time runs backwards"),
        (CLEAN.replace("3.5", "oops"), "row 5, 'rx': 'oops' is not a number"),
        (CLEAN.replace("3.5", "inf"), "--missing"),
        (CLEAN.replace("3.5", "3,5"), "row 5: 3 cells where 2"),
        (CLEAN + CLEAN, "row 14: 'time rx' stands among the data"),
        (CLEAN.replace("time", "time (fortnights)"), "--time-unit"),
        ("rx\n" + lines("{1}"), "--rate"),
        ("t;y\n1;1,234\n2;2,345\n3;3,456\n", "--decimal"),
        ("t;y\n1:10;1\n1:11;2\n1:12;3\n", "h:min or min:s"),
        ("t;y\n9:00:01.5;1\n9:00:02.125;2\n9:00:03.25;3\n", "--clock"),
        ("no numbers\nat all\n", "no table"),
        ("\n", "empty"),
        ("time,y\n45365.41667,1\n45365.41668,2\n45365.41669,3\n", "may be days"),
        (CLEAN.replace("\n0.0,", "\nzero,"), "row 2: 'zero' is not a number"),
    ],
)
def test_errors_name_the_file_the_place_and_the_remedy(tmp_path, text, words):
    with pytest.raises(mcident.InputError, match=f"data.bin.*{re.escape(words)}"):
        read(tmp_path, text)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(path := tmp_path / "objects.npz", t=np.array([{}, {}]))
    with pytest.raises(mcident.InputError, match="Python objects"):
        mcident.read(path)


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=30),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
    st.booleans(),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, values, dialect, header):
    rows = [
        f"{i / 2}{dialect[0]}{value:.17e}".replace(".", dialect[1])
        for i, value in enumerate(values)
    ]
    text = "\n".join([f"t{dialect[0]}y"] * header + rows)
    assert (
        next(iter(read(tmp_path_factory.mktemp("any"), text).signals.values())).tolist() == values
    )
