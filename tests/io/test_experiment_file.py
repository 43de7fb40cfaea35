import math
import re

import pint
import pytest
from support import ROOT

import mcident
from mcident.io.files import replacing
from mcident.io.quantities.common_units import UNITS, converted

TEMPLATE = (ROOT / "mcident/io/templates/general.toml").read_text("utf-8")


def load(tmp_path, old="", new="", more=""):
    assert old in TEMPLATE
    (path := tmp_path / "rig.toml").write_text(TEMPLATE.replace(old, new, 1) + more, "utf-8")
    return mcident.load(path)


@pytest.mark.parametrize(
    "speed",
    [
        'v0 = "3 mm/min"',
        "v0 = 5e-5",
        'mean_velocity = "25 µm/s"',
        f'flow_rate = "{15 * math.pi} nL/min"',
    ],
)
def test_any_way_to_state_the_flow(tmp_path, speed):
    assert load(tmp_path, 'v0 = "50 um/s"', speed)["v0"] == pytest.approx(5e-5)


def test_units_of_bounds_drift_and_temperature(tmp_path):
    more = '[fit.bounds]\nD = ["1 um^2/s", 1e-8]\n[track.drift]\nv0 = "0.5 um/s^1.5"\n'
    experiment = load(tmp_path, "# temperature", "temperature", more)
    assert experiment.fit.bounds["D"] == (1e-12, 1e-8)
    assert experiment.track.drift["v0"] == pytest.approx(5e-7)
    assert experiment.channel.temperature == pytest.approx(298.15)


def test_an_inlet_is_read_from_beside_the_file(tmp_path):
    (tmp_path / "inlet.csv").write_text(
        "t,y\n" + "".join(f"{t},{5 + (t == 10)}\n" for t in range(14))
    )
    inlet = load(tmp_path, "amount =", 'inlet.file = "inlet.csv"\namount =').release.inlet
    assert inlet.baseline == 5
    assert inlet.rates().tolist() == [t == 10 for t in range(14)]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("radius =", "raduis =", "unknown key 'raduis'; did you mean 'radius'?"),
        ('"100 um"', '"100 s"', "channel.radius: '100 s' has the wrong dimension"),
        ('"100 um"', '"-1 um"', "channel.radius: must be greater than 0"),
        ('"100 um"', '"9**9**9 m"', "cannot read"),
        ('"100 um"', "100 um", "not valid TOML"),
        ('"100 um"', "nan", "finite"),
        ('["D", "v0"]', '["D", "rx.gian"]', "did you mean 'rx.gain'?"),
        ('z = "200 um"', "", "rx.z is missing"),
        ('length = "50 um"', 'side = "50 um"', "shape 'section' has no key 'side'"),
        ('# length = "1 mm"', 'length = "1 mm"', "release.z: with its width it reaches outside"),
        ("[[receivers]]", "[receivers]", "double brackets"),
        ("format = 1", "format = 2", "upgrade"),
        ('"0.1 s"', '"1 ns"', "limit"),
    ],
)
def test_errors_name_the_key_and_the_fix(tmp_path, old, new, words):
    with pytest.raises(mcident.InputError, match=f"rig.toml.*{re.escape(words)}"):
        load(tmp_path, old, new)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail_halfway():
        with replacing(path) as file:
            file.write(b"new")
            raise KeyboardInterrupt

    (path := tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail_halfway()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_may_be_typed_as_people_do():
    rig = mcident.load(
        {
            "channel": {"diameter": "50\u00a0um", "D": "1e-10", "v0": "4 +/- 0.1 mm/s"},
            "release": {"shape": "UNIFORM", "z": "0", "z_width": "2 mm", "amount": "1"},
            "receivers": [{"name": "uv", "shape": "Outlet", "z": "50 cm"}],
        }
    )
    assert (rig["radius"], rig["D"], rig.uncertainty["v0"]) == pytest.approx((25e-6, 1e-10, 1e-4))
    assert (rig.release.shape, rig.receivers[0].shape) == ("uniform", "outlet")


def test_the_common_units_are_pints():
    registry = pint.UnitRegistry()
    for symbol in [*UNITS.keys() - {"1"}, "uL/min", "cm^2/s", "mPa s", "g/cm^3", "1/h", "m/s*h"]:
        root = registry.Quantity(2.5, symbol).to_base_units()
        unit = " ".join(
            f"{n}^{p:g}" if p > 0 else f"1/{n}^{-p:g}"
            for n, p in ((registry.get_symbol(n), p) for n, p in root.unit_items())
        )
        assert converted(2.5, symbol, unit) == pytest.approx(root.magnitude, rel=1e-14), symbol
    assert converted(2.5, "mm", "s") is None
