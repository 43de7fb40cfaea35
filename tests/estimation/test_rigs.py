"""The additions in every estimator."""

import numpy as np
import pytest
from support import SECTION, UNIFORM, V0, assert_recovers, capillary, codes, noisy, rig

import mcident

BASE = ["v0", "rx.gain", "rx.offset"]
WALL = {"retention": 0.1, "desorption": 0.04}
MIXTURE = [{"name": "a", "D": 1.5e-10, "fraction": 0.35}, {"name": "b", "D": 2e-11}]
MIXER = {"name": "m", "kind": "mixer", "volume": 4e-11}
LIQUID = {"fluid": "liquid"}


def unknown(truth):
    kept = ("rx.gain", "rx.offset", "radius", "release.rate")
    return truth.replace({name: None for name in truth.fit.free if name not in kept})


@pytest.mark.parametrize(
    "make",
    [
        lambda: capillary(
            ["D", *BASE, "wall.retention", "wall.desorption", "m.volume"], wall=WALL, parts=[MIXER]
        ),
        lambda: capillary(
            ["a.D", "b.D", "a.fraction", *BASE], {"D": None, **LIQUID}, species=MIXTURE
        ),
        lambda: capillary(["D", "v0", "release.rate"], release={"rate": 3.0}),
        lambda: rig(0.3, free=["D", "v0", "wall.loss"], wall={"loss": 1e-5}),
    ],
)
def test_additions_are_fitted_without_starting_values(make):
    result = mcident.fit(unknown(make()), noisy(make(), 0.002))
    assert_recovers(result, make())
    assert "model-mismatch" not in codes(result)


def test_species_are_reported_fastest_first_with_their_sizes():
    fluid = {"D": None, "temperature": "25 degC", **LIQUID}
    truth = capillary(["a.D", "b.D", "a.fraction", *BASE], fluid, species=MIXTURE)
    swapped = truth.replace({"a.D": 2e-11, "b.D": 1.5e-10, "a.fraction": 0.65})
    result = mcident.fit(swapped, noisy(truth, 0.002))
    assert_recovers(result, truth)
    size = 1.380649e-23 * 298.15 / (6 * np.pi * 0.890e-3 * result["b.D"].value)
    assert result["b.hydrodynamic_radius"].value == pytest.approx(size, rel=0.003)
    assert "viscosity of water" in result["b.hydrodynamic_radius"].verdict


def test_uncertain_values_widen_the_error_bars_by_their_shares():
    """D goes as R² U / L for a given peak, and the arrival sets U / L."""
    data, fluid = noisy(capillary(), 0.002), {"temperature": 300.0, "viscosity": "1 ± 0.06 mPa*s"}
    experiment = capillary(
        ["D", *BASE], {"radius": "25 ± 1 um", **fluid}, receiver={"z": "50 +/- 1 cm"}
    )
    result = mcident.fit(experiment, data)
    assert list(result.parameters) == ["D", *BASE]
    relative = {
        name: result[name].stderr / result[name].value
        for name in ("D", "v0", "hydrodynamic_radius")
    }
    assert relative == pytest.approx({"D": 0.08, "v0": 0.02, "hydrodynamic_radius": 0.1}, rel=0.05)
    assert result["D"].shares["radius"] > 0.97 < result["v0"].shares["rx.z"]
    assert result["hydrodynamic_radius"].shares["viscosity"] == pytest.approx(0.36, abs=0.02)
    predicted = mcident.design(experiment.replace(noise={"sigma": 0.1})).stderr["D"]
    assert predicted == pytest.approx(8e-12, rel=0.05)


def test_a_known_flow_rate_measures_an_uncertain_radius():
    flow = 2e-3 * np.pi * 25e-6**2
    stated = {"radius": "26 ± 1 um", "v0": None, "flow_rate": f"{flow} m^3/s ± 1%"}
    D = mcident.fit(capillary(["D", "rx.gain"], stated), noisy(capillary(), 0.002))["D"]
    assert (D.value, D.stderr) == pytest.approx((1e-10, 1e-12), rel=0.05)


def test_each_recording_may_have_its_own_uncertain_value():
    runs = [{"name": name, "set": {"rx.z": "50 ± 1 cm"}} for name in "ab"]
    data = [noisy(capillary(), 0.002, seed) for seed in (0, 1)]
    v0 = mcident.fit(capillary(["D", *BASE], recordings=runs), data)["v0"]
    assert v0.stderr / v0.value == pytest.approx(0.02 / 2**0.5, rel=0.1)


def test_a_filter_follows_a_mixture_in_a_sticky_rig_and_counts_what_is_uncertain():
    species = [{"name": "a", "D": 2e-9, "fraction": 0.6}, {"name": "b", "D": 5e-10}]
    tables = {"wall": {"retention": 0.3, "desorption": 0.5}, "parts": [{**MIXER, "volume": 5e-13}]}
    truth = rig(channel={"D": None}, species=species, free=["v0", "a.D"], **tables)
    data = noisy(truth, 0.003)
    fitted, tracked = mcident.fit(truth, data), mcident.track(truth.replace({"v0": 6e-5}), data)
    for name in truth.fit.free:
        assert abs(tracked.values[name][-1] - fitted[name].value) < fitted[name].stderr
    loose = rig(receiver={**SECTION, "z": "300 ± 10 um"}, free=["v0"])
    assert mcident.track(loose, noisy(rig())).stderr["v0"][-1] == pytest.approx(0.05 * V0, rel=0.3)


def test_symbols_are_decoded_through_a_wall_and_a_mixer():
    sent = "0110100111010001" + "".join(map(str, np.random.default_rng(0).integers(0, 2, 30)))
    tables = {"wall": {"retention": 0.3, "desorption": 0.5}, "parts": [{**MIXER, "volume": 5e-13}]}
    link = rig(
        0.5,
        {**UNIFORM, "symbol_interval": 6.0},
        sampling={"interval": 0.6, "duration": 310.0},
        **tables,
    )
    data = noisy(link.replace({"release.symbols": sent}), 0.01)
    assert (
        mcident.detect(link.replace(detect={"pilots": sent[:16], "count": 46}), data).symbols
        == sent
    )


def test_the_fluid_is_never_inferred_from_a_fitted_D():
    pipe = {"radius": 5e-3, "v0": 0.17, "D": 1e-5}
    assert mcident.regime(capillary(["D"], pipe)).reynolds == pytest.approx(850, rel=0.01)
    assert mcident.regime(capillary(["D"], {**pipe, "fluid": "gas"})).reynolds == pytest.approx(
        57, rel=0.01
    )


def test_a_receiver_may_be_named_wall():
    truth = rig(
        0.3,
        receiver={**SECTION, "name": "wall", "gain": 2.0},
        wall={"loss": 1e-5},
        free=["wall.gain", "wall.loss"],
    )
    assert_recovers(
        mcident.fit(truth.replace({"wall.gain": 1.0, "wall.loss": 0.0}), noisy(truth, 0.002)), truth
    )
