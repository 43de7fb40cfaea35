"""Unsteady flow, against closed forms, the steady engines, and the stepped state."""

import logging

import numpy as np
import pytest
from scipy import integrate, special

import mcident
from mcident.channel.model import Model
from mcident.channel.physics.driving import Feed, Flow
from mcident.experiment.flow import Waveform
from mcident.patience import expect
from tests.support import BOX, OUTLET, POINT, SECTION, UNIFORM, V0, R, codes, curve, miss, rig

TIMES = np.linspace(0.2, 16, 80)
IDEAL = {"shape": "point", "r": 6e-5, "phi": 0.5, "z": 1e-4, "amount": 20_000}
PULSATION = {"amplitude": 0.7, "period": 2.5, "phase": 0.4}
TO_AND_FRO = {"times": [0, 1, 2, 3, 4], "values": [0, 5, 0, -3, 0], "periodic": True}
STOPPING = {"times": [0, 3, 4, 9, 10], "values": [1.5, 1, 0, 0, 2]}
CONSTANT = {"times": [0, 3], "values": [1, 1], "periodic": True}


def travel(experiment, times):
    """The distance that the centre line has covered, by the trapezoid rule."""
    fine = np.linspace(0, times[-1], 200_001)
    covered = integrate.cumulative_trapezoid(experiment.channel.speed(fine), fine, initial=0)
    return np.interp(times, fine, covered)


def test_a_waveform_is_linear_between_its_samples_and_repeats_or_holds():
    at = np.array([-1.0, 0.5, 2.5, 4.5, 11.0])
    assert Waveform(**TO_AND_FRO).factor(at) == pytest.approx([-3, 2.5, -1.5, 2.5, -3])
    assert Waveform(**STOPPING).factor(at[[0, 3, 4]]) == pytest.approx([1.5, 0, 2])
    assert Waveform(**TO_AND_FRO, normalise=True).factor(at[1:2]) == pytest.approx([5])


@pytest.mark.parametrize("waveform", [TO_AND_FRO, STOPPING])
def test_plug_flow_moves_a_gaussian_by_the_distance_covered(waveform):
    channel = {"profile": "plug", "waveform": waveform, "pulsation": PULSATION}
    experiment = rig(0.3, {**IDEAL, "time": 0.1}, channel=channel)
    centre = 1e-4 + travel(experiment, TIMES) - travel(experiment, np.array([0.1]))
    spread = np.sqrt(2 * experiment["D"] * (TIMES - 0.1))
    share = special.ndtr((3.25e-4 - centre) / spread) - special.ndtr((2.75e-4 - centre) / spread)
    assert miss(curve(experiment, TIMES), 20_000 * share) < 1e-3


@pytest.mark.parametrize(
    ("release", "receiver", "tables"),
    [
        (IDEAL, BOX, {}),
        ({**POINT, "symbols": "102", "symbol_interval": 1.3}, {**BOX, "lag": 0.5}, {}),
        ({**UNIFORM, "duration": 2.0}, OUTLET, {"wall": {"retention": 0.4, "desorption": 1.0}}),
        (UNIFORM, SECTION, {"wall": {"loss": 2e-6}}),
        (UNIFORM, OUTLET, {"parts": [{"name": "cell", "kind": "mixer", "volume": 1e-12}]}),
    ],
)
def test_a_constant_waveform_gives_the_steady_signal(release, receiver, tables):
    steady = rig(0.1, release, receiver, {"decay": 0.05}, **tables)
    marched = rig(0.1, release, receiver, {"decay": 0.05, "waveform": CONSTANT}, **tables)
    assert miss(curve(marched), curve(steady)) < 1.5e-3


def test_the_march_agrees_with_the_stepped_state(monkeypatch):
    experiment = rig(0.3, {**POINT, "time": 0.7}, BOX, {"pulsation": PULSATION})
    marched = curve(experiment, TIMES[:40])
    monkeypatch.setattr("mcident.channel.model.UnsteadyRig.serves", lambda *_: False)
    assert miss(marched, curve(experiment, TIMES[:40])) < 2e-3


def test_an_outlet_in_pulsatile_flow_counts_every_particle_once():
    experiment = rig(1.0, UNIFORM, OUTLET, {"pulsation": PULSATION})
    times = np.linspace(0, 60, 3001)
    steady = np.trapezoid(curve(experiment.steady(), times), times)
    assert np.trapezoid(curve(experiment, times), times) == pytest.approx(steady, rel=0.01)


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("release.r", 1e-6),
        ("release.phi", 0.01),
        ("release.z", 1e-6),
        ("release.time", 0.02),
        ("release.amount", 100.0),
        ("pulsation.amplitude", 0.01),
        ("pulsation.period", 0.005),
        ("pulsation.phase", 0.02),
    ],
)
def test_slopes_match_central_differences(name, step):
    experiment = rig(0.1, {**IDEAL, "time": 0.3}, BOX, {"pulsation": PULSATION})
    model = Model(1e-3, [name])
    slope = model.solve(experiment, TIMES, [name]).slopes[:, 0, 0]
    above, below = (
        model.solve(experiment.replace({name: experiment[name] + change}), TIMES).signals[:, 0]
        for change in (step, -step)
    )
    assert miss(slope, (above - below) / (2 * step)) < 0.02


def test_the_two_distances_of_a_step_keep_the_flows_sum_and_mean_time():
    channel = rig(channel={"waveform": TO_AND_FRO}).channel
    first, second = Flow(channel, 1 / V0).distances(np.array([0.5, 2.5]))[0]
    fine = np.linspace(0.5, 2.5, 20_001)
    factor = channel.speed(fine) / V0
    assert first + second == pytest.approx(np.trapezoid(factor, fine))
    assert (second - first) / np.sqrt(3) == pytest.approx(np.trapezoid(factor * (fine - 1.5), fine))


def test_a_feed_keeps_its_moments_when_it_is_shared_among_knots():
    release = rig(release={**UNIFORM, "symbols": "12", "symbol_interval": 1.3, "duration": 0.5})
    knots = np.linspace(0, 4, 11)
    masses = Feed.of(release.release).masses(knots)
    heights = release.release.pulses()[1]
    for power in range(4):
        each = [((t + 0.5) ** (power + 1) - t ** (power + 1)) / (power + 1) / 0.5 for t in (0, 1.3)]
        assert masses @ knots**power == pytest.approx(heights @ each)


@pytest.mark.parametrize("table", ["pulsation", "waveform"])
def test_a_womersley_number_above_one_is_an_alarm(table):
    def warnings(number):
        period = 2 * np.pi * R**2 / (1e-6 * number**2)
        times = np.linspace(0, 5 * period, 101)
        rough = np.sin(2 * np.pi * times / period) + 0.2 * (-1) ** np.arange(101)
        flows = {
            "pulsation": {"amplitude": 0.3, "period": period},
            "waveform": {"times": times.tolist(), "values": (1 + 0.3 * rough).tolist()},
        }
        fluid = {"viscosity": 1e-3, "density": 1e3}
        return codes(mcident.simulate(rig(channel={table: flows[table], **fluid}), [0.0, 0.1]))

    assert "womersley" in warnings(1.05)
    assert "womersley" not in warnings(0.95)


def test_a_waveform_comes_from_a_file_beside_the_experiment(tmp_path):
    (tmp_path / "flow.csv").write_text("time (ms),flow (uL/min)\n0,0\n1000,8\n2000,0\n")
    text = """
        channel = { radius = 1e-4, D = 1e-9, v0 = 5e-5, waveform = { file = "flow.csv"%s } }
        release = { shape = "uniform", z = 0, z_width = 4e-5 }
        receivers = [{ name = "rx", shape = "outlet", z = 3e-4 }]
    """
    (tmp_path / "rig.toml").write_text(text % ", normalise = true")
    speed = mcident.load(tmp_path / "rig.toml").channel.speed(np.array([0.5, 1.0]))
    assert speed == pytest.approx([5e-5, 1e-4])
    (tmp_path / "rig.toml").write_text(text % "")
    with pytest.raises(mcident.InputError, match="normalise = true"):
        mcident.load(tmp_path / "rig.toml")


@pytest.mark.parametrize(
    ("waveform", "words"),
    [
        ({"times": [0, 1], "values": [1]}, "one value for each"),
        ({"times": [1, 0], "values": [1, 2]}, "increasing times"),
        ({"times": [0, 1], "values": [0, 0]}, "zero throughout"),
        ({"times": [0, 1], "values": [1, -2], "normalise": True}, "no positive mean"),
    ],
)
def test_an_impossible_waveform_is_refused(waveform, words):
    with pytest.raises(mcident.InputError, match=f"channel.waveform: .*{words}"):
        rig(channel={"waveform": waveform})


def test_only_a_long_job_is_announced(caplog):
    with caplog.at_level(logging.WARNING, "mcident"):
        expect(29.0, "this")
        expect(600.0, "that")
    assert caplog.messages == ["that will take about 10 minutes"]
