import html
import json
import re

import numpy as np
import pytest
from PIL import Image
from support import ROOT, SECTION, noisy, rig

import mcident

HOSTILE = r"<script>$\x$</script>"


@pytest.fixture(scope="module")
def fitted():
    truth = rig(receiver={**SECTION, "name": HOSTILE}, free=["D", "v0", f"{HOSTILE}.gain"])
    data = noisy(truth)
    return data, mcident.fit(truth, data, classical=True)


def test_the_page_is_self_contained_keeps_text_as_text_and_repeats_the_fit(fitted, tmp_path):
    data, result = fitted
    mcident.write_report(result, path := tmp_path / "report.html")
    page = path.read_text("utf-8")
    assert "<script" not in page
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}
    assert data.digest() in page
    path.write_text(html.unescape(re.search("<pre>(.*)</pre>", page, re.DOTALL)[1]), "utf-8")
    assert mcident.fit(mcident.load(path), data)["D"] == result["D"]


def test_a_saved_result_loads_whole_and_plots(fitted, tmp_path):
    result = fitted[1]
    result.save(path := tmp_path / "result.json")
    loaded = mcident.load_result(path)
    assert loaded.to_json() == result.to_json()
    assert (loaded.parameters, loaded.experiment) == (result.parameters, result.experiment)
    np.testing.assert_array_equal(
        mcident.plot(loaded).axes[0].lines[1].get_ydata(), result.curves[0].model
    )
    for change, words in (
        ({"format": 2}, "upgrade"),
        ({"parameters": 3}, "damaged"),
        ({"kind": ""}, "not a fit"),
    ):
        path.write_text(json.dumps({**json.loads(result.to_json()), **change}))
        with pytest.raises(mcident.InputError, match=words):
            mcident.load_result(path)


def test_files_of_format_1_still_open():
    stored = ROOT / "tests/stored"
    assert mcident.load_result(stored / "result-1.json")["D"].value == pytest.approx(
        2.5e-10, rel=0.05
    )
    assert mcident.Tracker.load(stored / "tracker-1.json").update(20.0, None).values[
        "v0"
    ] == pytest.approx(5e-5, rel=0.02)


def test_slices_show_the_front_on_the_axis(tmp_path):
    picture = mcident.plot_slices(rig(0.05), [2.0], z_range=(0, 3e-4)).axes[0].images[0].get_array()
    assert picture[40].argmax() / 239 * 3e-4 == pytest.approx(2e-4, rel=0.1)
    assert picture[0].argmax() < picture[40].argmax() - 40
    mcident.animate(rig(0.05), [1, 2, 3], tmp_path / "pulse.gif")
    with Image.open(tmp_path / "pulse.gif") as animation:
        assert animation.n_frames == 3
