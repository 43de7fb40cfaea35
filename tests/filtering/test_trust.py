import numpy as np
import pytest
from support import UNIFORM, V0, codes, noisy, rig

import mcident

TRAIN = {**UNIFORM, "symbols": "1101" * 6, "symbol_interval": 4.0}
LONG, WALK = {"interval": 0.4, "duration": 96.0}, {"drift": {"v0": 5e-7}}
SETTINGS = {
    "well set": ({"track": WALK}, ""),
    "no drift": ({}, "track.drift"),
    "bounded": (
        {"track": WALK, "fit": {"free": ["v0"], "bounds": {"v0": [1e-5, 5.4e-5]}}},
        "widen",
    ),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_trusted_rows_are_right_and_the_warning_says_what_to_change(setting):
    (tables, remedy), steps = SETTINGS[setting], [{"time": 48.0, "v0": 1.2 * V0}]
    data = noisy(rig(0.1, TRAIN, channel={"steps": steps}, sampling=LONG))
    result = mcident.track(rig(0.1, TRAIN, free=["v0"], **tables), data)
    off = np.abs(result.values["v0"] - V0 * (1 + 0.2 * (data.time >= 48))) > 5 * result.stderr["v0"]
    assert np.all(np.abs(data.time[off & result.trusted] - 50) < 3)  # until the step shows
    assert result.trusted[data.time < 48].mean() > 0.95
    late = result.trusted[data.time > 70].mean()
    assert late == (setting == "well set")
    assert not remedy or any(remedy in warning.message for warning in result.warnings)
    assert ("at-bound" in codes(result)) == (setting == "bounded")
    assert setting == "no drift" or not off[data.time > 70].any()
