"""The tables of an experiment, each against what its keys are said to mean."""

import math
from datetime import timedelta

import numpy as np
import pytest
from support import capillary

from mcident import InputError, Recording
from mcident.experiment.additions import Species, balancing, log_normal, shares_of
from mcident.experiment.artefacts import Artefact
from mcident.experiment.channel import Channel
from mcident.experiment.coordinates import Arcsinh, Linear, Logarithm
from mcident.experiment.display import axis_unit, shown_interval, shown_value
from mcident.experiment.fluids import water_viscosity
from mcident.experiment.noise import NOISE_MODELS
from mcident.experiment.parameters import KINDS, Scales, bare
from mcident.experiment.recording import Event, in_unit, match_columns
from mcident.experiment.release import Inlet, Release
from mcident.experiment.settings import DetectSettings, Sampling, SolverSettings
from mcident.experiment.table import whole_number

TIMES = np.linspace(0, 10, 11)


@pytest.mark.parametrize(
    "transform", [Linear(2.0, 3.0), Logarithm(), Logarithm(-1.0), Arcsinh(0.5, -2.0)]
)
@pytest.mark.parametrize("x", [-1.3, 0.7])
def test_a_coordinate_has_its_inverse_slope_and_formula(transform, x):
    assert transform.coordinate(transform.value(x)) == pytest.approx(x)
    rise = transform.value(x + 1e-6) - transform.value(x - 1e-6)
    assert transform.slope(x) == pytest.approx(rise / 2e-6)
    written = eval(transform.formula("x"), {"exp": math.exp, "sinh": math.sinh, "x": x})
    assert written == pytest.approx(transform.value(x))


def scales(metre=1.0, second=1.0, part=False):
    """The sizes of one recording, in units of which these many make a metre and a second."""
    lengths = {"radius": 1e-4, "narrow": 2e-4, "place": 3e-3, "other_end": 9e-3, "distance": 6e-3}
    times = {"age": 20.0, "onset": 23.0, "width": 7.0, "span": 90.0}
    return Scales(
        **dict.fromkeys(("vessel_length", "outermost", "furthest"), 0.0),
        **{key: value * metre for key, value in lengths.items()},
        **{key: value * second for key, value in times.items()},
        hint=None,
        part=part,
        order=0.5,
        species=2,
        room=(0.0, 0.02 * metre),
        flow=1e-11 * metre**3 / second,
        speed=6e-4 * metre / second,
        height=40.0,
        sign=1.0,
        offset=3.0,
        drift=0.01 / second,
        counts=True,
        symbols=5,
        shares=(0.0, 1.0),
    )


# The powers of the metre and of the second. An amount's rate and a viscosity start from constants.
POWERS = {"": (0, 0), "rad": (0, 0), "m": (1, 0), "s": (0, 1), "1/s": (0, -1), "m/s": (1, -1)}
POWERS |= {"m^2/s": (2, -1), "m^3": (3, 0), "m^3/s": (3, -1)}


@pytest.mark.parametrize("part", [False, True])
def test_starts_and_steps_do_not_depend_on_the_units_and_lie_within_the_limits(part):
    plain, rescaled = scales(part=part), scales(1e3, 1 / 60, part)
    for key in KINDS.keys() - {"rate", "viscosity"}:
        kind = KINDS[key]
        factor = 1e3 ** POWERS[kind.unit][0] / 60 ** POWERS[kind.unit][1]

        def values(sizes, kind=kind):
            transform = kind.transform(sizes)
            step = transform.value(transform.coordinate(kind.start(sizes)) + 0.3)
            return np.array([kind.start(sizes), step, *kind.basins(sizes)])

        assert values(rescaled) / factor == pytest.approx(values(plain), rel=1e-9), key
        low, high = kind.limits(plain)
        assert low <= values(plain).min() < values(plain).max() <= high, key


def test_a_label_loses_its_recording_and_index():
    assert [bare(x) for x in ("v0@2", "tx.heights[12]@a", "D")] == ["v0", "tx.heights", "D"]


def test_waters_viscosity_is_that_of_the_tables():
    found = [1e3 * water_viscosity(273.15 + celsius) for celsius in (20, 37, 80)]
    assert found == pytest.approx([1.002, 0.6913, 0.3544], rel=0.01)
    assert Channel(radius=1e-4, temperature=293.15).known_viscosity == pytest.approx(1e-3, rel=0.01)
    assert Channel(radius=1e-4, temperature=293.15, fluid="gas").known_viscosity is None
    assert Channel(radius=1e-4, temperature=400.0).known_viscosity is None


@pytest.mark.parametrize(
    "flow",
    [
        {"mean_velocity": 1e-3},
        {"flow_rate": math.pi * 4e-11},
        {"pressure": {"drop": 200.0, "length": 0.5}, "viscosity": 2e-3},
    ],
)
def test_each_form_of_the_flow_gives_the_same_speed(flow):
    assert Channel(radius=2e-4, **flow).v0 == pytest.approx(2e-3)
    assert Channel(radius=2e-4, profile="plug", **flow).v0 == pytest.approx(1e-3)


def test_steps_a_ramp_and_a_pulsation_multiply():
    channel = Channel(
        radius=1e-4,
        v0=2.0,
        ramp=4.0,
        steps=[{"time": 5.0, "v0": 3.0}],
        pulsation={"amplitude": 0.5, "period": 4.0},
    )
    assert channel.speed(np.array([-1.0, 1, 3, 5, 7])) == pytest.approx([0, 0.75, 0.75, 4.5, 1.5])
    assert channel.corners(1, 9).tolist() == [4, 5]
    assert channel.cycle == 4


@pytest.mark.parametrize("spread", [0.2, 0.5, 1.0])
def test_a_spread_has_the_moments_of_a_log_normal(spread):
    shares, D, slopes = zip(*log_normal(2.0, spread, "D"), strict=True)
    assert np.dot(shares, D) == pytest.approx(2 * math.exp(spread**2 / 2), rel=1e-3)
    by_spread = np.dot(shares, [one["spread"] for one in slopes])
    assert by_spread == pytest.approx(2 * spread * math.exp(spread**2 / 2), rel=1e-3)
    assert [2 * one["D"] for one in slopes] == pytest.approx(D)


def test_the_species_without_a_fraction_takes_the_rest():
    species = [Species(name="a", fraction=0.3), Species(name="b"), Species(name="c", fraction=0.1)]
    assert shares_of(species) == pytest.approx([0.3, 0.6, 0.1])
    assert balancing(species, []) == "b"
    assert balancing(species, ["b.fraction"]) == "c"


def test_artefacts_have_their_stated_shapes():
    peak = Artefact(name="x", kind="peak", at=4.0, width=2.0, height=3.0).values(TIMES)
    assert peak[[4, 6, 0]] == pytest.approx(3 * np.exp([0, -0.5, -2]))
    step = Artefact(name="x", kind="step", at=4.0, height=3.0).values(TIMES)
    assert step[[3, 4, 10]].tolist() == [0, 3, 3]
    curve = Artefact(name="x", kind="curve", at=4.0, width=2.0, c1=1.0, c2=4.0).values(TIMES)
    assert curve[[2, 4, 6]] == pytest.approx([3, -2, 5])


def test_the_slopes_of_the_readings_are_their_differences():
    bubble = {"name": "bubble", "kind": "peak", "at": 4.0, "width": 2.0, "height": 3.0}
    sensor = {"gain": 2.0, "offset": 1.0, "drift": 0.1, "full_scale": 9.0}
    rig = capillary(receiver=sensor, artefacts=[bubble])
    signals = np.sin(TIMES)[:, None] ** 2
    assert rig.baseline(TIMES)[4, 0] == pytest.approx(1 + 0.4 + 3)
    for name in [*(f"rx.{key}" for key in sensor), "bubble.at", "bubble.width", "bubble.height"]:
        above, below = (
            rig.replace({name: rig[name] + step}).readings(signals, TIMES) for step in (1e-5, -1e-5)
        )
        expected = (above - below) / 2e-5
        assert rig.reading_slopes(signals, TIMES, name) == pytest.approx(expected, abs=1e-6), name


@pytest.mark.parametrize(("model", "variance"), [("gaussian", 9.0), ("poisson", 50.0)])
def test_drawn_noise_has_the_models_variance(model, variance):
    law = NOISE_MODELS[model]
    drawn = law.draw(np.full(20_000, 50.0), 3.0, np.random.default_rng(0))
    assert [drawn.mean(), drawn.var()] == pytest.approx([50, variance], rel=0.04)
    assert law.variance(50.0, 40.0, 1.0, 3.0) == variance


def test_a_train_sends_its_digits_at_its_slots():
    train = {"symbols": "1021", "symbol_interval": 3.0, "heights": (1.0, 0.5, 4.0)}
    starts, sizes = Release(shape="uniform", time=2.0, **train).pulses()
    assert (starts.tolist(), sizes.tolist()) == ([2, 8, 11], [1, 1, 4])
    bursts = Release(shape="uniform", time=1.0, times=(7.0, 3.0), heights=(2.0, 5.0))
    assert [values.tolist() for values in bursts.pulses()] == [[4, 8], [5, 2]]
    assert bursts.age_at(10) == 6


def test_an_inlet_is_its_signal_above_the_baseline_with_an_area_of_1():
    inlet = Inlet(times=(-2.0, 0.0, 2.0), values=(1.0, 5.0, 1.0), baseline=1.0)
    assert inlet.rates().tolist() == [0, 0.5, 0]
    assert Release(shape="uniform", time=3.0, inlet=inlet).age_at(10) == 9


def test_an_injected_plug_is_as_long_as_its_share_of_the_pressure_drives_it():
    flow = {"v0": None, "pressure": {"drop": 1e4, "length": 0.5}, "viscosity": 1e-3}
    rig = capillary(channel=flow, release={"z_width": None, "injection": {"drop": 2e3, "time": 5}})
    assert rig.width_of(rig.release) == pytest.approx(2e3 / 0.5 * 25e-6**2 / 8e-3 * 5)
    assert rig.replace({"radius": 50e-6})["v0"] == pytest.approx(4 * rig["v0"])


def test_sampling_reaches_its_duration_despite_rounding():
    assert Sampling(interval=0.1, duration=0.3).times() == pytest.approx([0, 0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("table", "allowed", "refused"),
    [
        (SolverSettings, {"modes": (0, 1, 2)}, {"modes": (-1, 1, 2)}),
        (SolverSettings, {"modes": (0, 128, 2)}, {"modes": (0, 129, 2)}),
        (SolverSettings, {"modes": (4, 100, 1000)}, {"modes": (5, 100, 1000)}),
        (SolverSettings, {"modes": (1, 1, 2)}, {"modes": (1, 1, 1)}),
        (DetectSettings, {"pilots": "01", "count": 2}, {"pilots": "01", "count": 1}),
        (Sampling, {"interval": 0.5, "duration": 1e7}, {"interval": 0.4, "duration": 1e7}),
        (Channel, {"radius": 1.0, "coil_radius": 1.1}, {"radius": 1.0, "coil_radius": 1.0}),
        (Channel, {"radius": 1.0, "v0": 1.0}, {"radius": 1.0, "v0": 1.0, "flow_rate": 1.0}),
        (Inlet, {"times": (0, 1), "values": (0, 1)}, {"times": (0, 0, 1), "values": (0, 1, 1)}),
    ],
)
def test_a_table_takes_its_last_allowed_value_and_refuses_the_next(table, allowed, refused):
    assert table(**allowed).model_fields_set == set(allowed)
    with pytest.raises(InputError):
        table(**refused)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"release.z": 0.0009}, "release.z: with its width"),
        ({"rx.z": 0.59995}, "rx.z: with its width"),
    ],
)
def test_a_site_must_lie_inside_a_finite_tube_with_all_its_width(changes, words):
    rig = capillary(channel={"length": 0.6}, release={"z": 1e-3}, receiver={"z": 0.5999})
    with pytest.raises(InputError, match=words):
        rig.replace(changes)


@pytest.mark.parametrize("value", [0, 4, 2.0])
def test_a_count_must_be_whole_and_in_its_range(value):
    whole_number("count", 1, 1, 3)
    whole_number("count", 3, 1, 3)
    with pytest.raises(InputError, match="count: must be a whole number from 1 to 3"):
        whole_number("count", value, 1, 3)


@pytest.mark.parametrize(
    ("shown", "text"),
    [
        (shown_value(50.034e-6, "m/s", 0.18e-6), "50.03 ± 0.18 µm/s"),
        (shown_value(50.034e-6, "m/s", 0.41e-6), "50.0 ± 0.4 µm/s"),
        (shown_value(2.504e-10, "m^2/s", 1.3e-12), "(2.504 ± 0.013)e-10 m²/s"),
        (shown_value(math.pi / 2, "rad"), "90 deg"),
        (shown_value(1e-9 / 30, "m^3/s"), "2 µL/min"),
        (shown_interval(None, 2e-3, "m"), "below 2 mm"),
        (shown_interval(2e-6, 2e-3, "m"), "2 µm to 2 mm"),
        (shown_interval(59.41e-6, 60.83e-6, "m"), "59.4 to 60.8 µm"),
        (axis_unit(3e-10, "m^2/s")[1], "1e-10 m²/s"),
    ],
)
def test_numbers_are_shown_to_the_digits_that_their_error_supports(shown, text):
    assert shown == text


def test_a_window_keeps_its_ends_and_its_events():
    events = (Event(1.0, "early"), Event(4.0, "pulse"))
    part = Recording(TIMES, {"rx": TIMES**2}, events=events).between(2, timedelta(seconds=4))
    assert (part["rx"].tolist(), part.events) == ([4, 9, 16], events[1:])
    with pytest.raises(InputError, match="backwards at sample 3"):
        Recording([0, 2, 1], {})
    assert in_unit(np.array([1500], "timedelta64[ms]"), "s").tolist() == [1.5]


def test_columns_are_matched_by_name_before_order():
    assert match_columns(["B (mV)", "x", "a"], ["a", "b"], "data", False) == [2, 0]
    assert match_columns(["b", "a"], ["a", "b"], "data", True) == [1, 0]
    assert match_columns(["y", "x"], ["a", "b"], "data", True) == [0, 1]
    with pytest.raises(InputError, match="receiver 'a'"):
        match_columns(["y", "x"], ["a", "b"], "data", False)
