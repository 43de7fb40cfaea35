"""Fits and studies of networks: their sizes, and the tube that a release is in."""

import numpy as np
import pytest
from networks import AREA, FORK, LOOP, RECYCLE, network, outlet, tube
from support import assert_recovers, codes, noisy

import mcident
from mcident.estimation.assess.tubes import likely_tubes, log_normal_mass
from mcident.estimation.search.networks import evenly_scattered
from mcident.report.tables import fit_tables

END = [outlet("rx", "drain", 5e-3)]
SAMPLING = {"interval": 0.5, "duration": 150.0}
ANYWHERE = {"free": ["release.tube", "release.z", "release.amount"]}


def sought(tubes, place, z, receivers=END):
    truth = network(tubes, receivers, {"tube": place, "z": z}, fit=ANYWHERE, sampling=SAMPLING)
    stated = truth.replace({"release.tube": None, "release.z": None, "release.amount": 1.0})
    return mcident.fit(stated, noisy(truth, 0.005))


@pytest.mark.parametrize(
    ("tubes", "free"),
    [(FORK, ["D", "long.length"]), (RECYCLE, ["tank.volume", "return.flow_rate", "rx.gain"])],
)
def test_sizes_are_found_without_starting_values(tubes, free):
    truth = network(tubes, END, fit={"free": free}, sampling=SAMPLING)
    stated = truth.replace({name: None for name in free if name != "rx.gain"})
    assert_recovers(mcident.fit(stated, noisy(truth, 0.005)), truth)


def test_the_source_is_placed_in_its_tube_and_the_result_says_so(tmp_path):
    result = sought(FORK, "long", 6e-3)
    assert result.tubes["release"]["long"] > 0.99
    assert abs(result["release.z"].value - 6e-3) < 4 * result["release.z"].stderr < 2e-4
    assert "which-tube" not in codes(result)
    assert result.fitted().release.tube == "long"
    assert "release.tube = long (probability 100%)" in str(result)
    assert fit_tables(result)[1].rows[0][:2] == ["long", "100.0%"]
    result.save(tmp_path / "fit.json")
    stored = mcident.load_result(tmp_path / "fit.json")
    assert stored.places == result.places
    labels = [label.get_text() for label in mcident.plot(stored).axes[-1].texts]
    assert "100%" in labels


def test_twin_branches_are_reported_as_such():
    twins = [FORK[0], *(tube(name, "split", "merge", 8e-3) for name in ("left", "right")), FORK[3]]
    result = sought(twins, "right", 3e-3)
    assert result.tubes["release"] == pytest.approx({"left": 0.5, "right": 0.5}, abs=0.02)
    assert "which-tube" in codes(result)
    watched = sought(twins, "right", 3e-3, [*END, outlet("side", "left", 6e-3)])
    assert watched.tubes["release"]["right"] > 0.99


def test_the_likely_tubes_hold_95_percent_and_do_not_split_twins():
    assert likely_tubes({"a": 0.03, "b": 0.9, "c": 0.06, "d": 0.01}) == ["b", "c"]
    assert likely_tubes({"a": 0.92, "b": 0.0401, "c": 0.0399}) == ["a", "b", "c"]


def test_a_normal_mass_stays_accurate_far_in_either_tail():
    assert log_normal_mass(-1, 1) == pytest.approx(np.log(0.682689), rel=1e-5)
    mills = -(30**2) / 2 - np.log(30 * np.sqrt(2 * np.pi))
    assert log_normal_mass(30, 40) == log_normal_mass(-40, -30) == pytest.approx(mills, abs=0.01)


def test_trial_points_fill_the_cube_more_evenly_than_chance():
    points = np.vstack([evenly_scattered(0, 80, 2), evenly_scattered(80, 80, 2)])
    counts = np.histogram2d(*points.T, bins=4, range=[(0, 1), (0, 1)])[0]
    assert np.abs(counts - 10).max() <= 3


def test_a_design_predicts_the_error_of_a_fit():
    free = {"free": ["tank.volume"]}
    rig = network(RECYCLE, END, fit=free, sampling=SAMPLING, noise={"sigma": 2.0})
    fitted = mcident.fit(rig, mcident.simulate(rig, noise=True))
    ratio = mcident.design(rig).stderr["tank.volume"] / fitted["tank.volume"].stderr
    assert ratio == pytest.approx(1, rel=0.15)


def test_a_link_is_decoded_through_the_echoes_of_a_loop():
    symbols = "1011000111010010" + "0110101100101110"
    window = {"name": "rx", "shape": "section", "tube": "pump", "z": 6e-3, "length": 2e-3}
    rig = network(
        LOOP,
        [window],
        {"symbols": symbols, "symbol_interval": 6.0, "amount": 3000},
        {"decay": 0.03},
        noise={"model": "poisson"},
        detect={"pilots": symbols[:16], "count": 32},
        sampling={"interval": 1.0, "duration": 215.0},
    )
    found = mcident.detect(rig, mcident.simulate(rig, noise=True))
    assert found.symbols == symbols
    rates = mcident.error_rates(rig, symbols=200)
    assert min(row["rate"] for row in rates.rows) < 0.02


def test_a_batch_sets_a_tubes_size_from_its_sheet_and_fits_each_run(tmp_path):
    rig = network(RECYCLE, END, fit={"free": ["tank.volume"]}, sampling=SAMPLING)
    sheet = []
    for name, length in (("a.csv", 8e-3), ("b.csv", 30e-3)):
        data = noisy(rig.replace({"return.length": length}), 0.005)
        np.savetxt(
            tmp_path / name,
            np.column_stack([data.time, data["rx"]]),
            header="time (s),rx",
            delimiter=",",
            comments="",
        )
        sheet.append({"file": name, "return.length (mm)": 1e3 * length})
    found = mcident.batch(
        rig, [tmp_path / row["file"] for row in sheet], samples=sheet, workers=mcident.Workers(1)
    )
    assert [row["tank.volume"] / rig["tank.volume"] for row in found.rows] == pytest.approx(
        [1, 1], rel=0.01
    )


def test_a_second_inlets_flow_is_found_together_with_D():
    tubes = [
        tube("feed", "in", "tee", 0.1),
        tube("side", "in2", "tee", 0.02, flow_rate=4e-3 * AREA),
        tube("drain", "tee", "out", 0.2),
    ]
    fit = {"free": ["D", "side.flow_rate", "rx.gain"]}
    sampling = {"interval": 1.0, "duration": 260.0}
    truth = network(
        tubes, [outlet("rx", "drain", 0.2)], None, {"D": 3e-10}, fit=fit, sampling=sampling
    )
    stated = truth.replace({"D": None, "side.flow_rate": None})
    assert_recovers(mcident.fit(stated, noisy(truth, 0.005)), truth)


def test_a_flow_into_a_tank_is_quoted_as_a_rate_and_not_as_a_speed():
    tubes = [
        tube("tank", "in", "mid", volume=5e-3 * AREA),
        tube("last", "mid", "out", volume=3e-10),
    ]
    release = {"tube": "tank", "z": None, "z_width": None}
    channel = {"v0": None, "flow_rate": 1e-3 * AREA}
    truth = network(
        tubes, [outlet("rx", "last")], release, channel, fit={"free": ["v0"]}, sampling=SAMPLING
    )
    result = mcident.fit(truth, noisy(truth, 0.005))
    assert result["flow_rate"].value / AREA == pytest.approx(1e-3, rel=0.01)
    assert "flow_rate = " in str(result)
    assert "v0 = " not in str(result)
    assert "only stirred tanks" in str(result)
