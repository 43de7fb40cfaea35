"""Filters of every kind of parameter and rig, and of unknown symbols."""

import numpy as np
import pytest
from support import SECTION, UNIFORM, V0, blind, codes, miss, noisy, rig

import mcident
from mcident.filtering.tracker import running_filter
from mcident.filtering.trains import planned_rows

QUICK = {"sampling": {"interval": 0.4, "duration": 20.0}, "noise": {"sigma": 30.0}}
TUBES = [
    {"name": "feed", "from": "in", "to": "fork", "length": 4e-4},
    {"name": "tank", "from": "fork", "to": "out", "volume": 2e-12},
]
IN_TUBES = {**UNIFORM, "tube": "feed"}, {"name": "rx", "shape": "outlet", "tube": "tank"}
PULSATION = {"pulsation": {"amplitude": 0.4, "period": 3.0, "phase": 0.5}}
TWO = [{**UNIFORM, "name": "a"}, {**UNIFORM, "name": "b", "time": 5.0}]
WALL = {"retention": 0.5, "desorption": 0.5}
MIXER = {"name": "m", "kind": "mixer", "volume": 1e-12}
SLOW = {**SECTION, "lag": 1.0, "full_scale": 4e3}
RIGS = {
    "wall": (rig(0.5, wall=WALL), ["wall.retention", "wall.desorption"]),
    "mixer": (rig(0.5, parts=[MIXER]), ["m.volume", "v0"]),
    "sensor": (rig(0.5, receiver=SLOW), ["rx.lag", "rx.full_scale"]),
    "releases": (rig(0.5).replace(releases=TWO), ["b.time", "b.amount"]),
    "pulsation": (rig(0.5, channel=PULSATION), ["pulsation.amplitude", "pulsation.phase"]),
    "network": (rig(0.5, *IN_TUBES, tubes=TUBES), ["tank.volume"]),
}


@pytest.mark.parametrize("name", RIGS)
def test_any_parameter_ends_at_the_truth_with_the_cramer_rao_error(name):
    experiment, free = RIGS[name]
    truth = experiment.replace(fit={"free": free}, **QUICK)
    start = truth.replace({name: 1.2 * truth[name] for name in free})
    result = mcident.track(start, mcident.simulate(truth, noise=True))
    assert result.trusted[-1]
    assert codes(result) == []
    for name, error in mcident.design(truth).stderr.items():
        assert result.values[name][-1] == pytest.approx(truth[name], abs=3.5 * error)
        assert result.stderr[name][-1] == pytest.approx(error, rel=0.25, abs=0)


@pytest.mark.parametrize(("key", "start"), [("heights", None), ("times", [0.3, 14.5, 27.4])])
def test_each_pulse_can_have_an_estimate_of_its_own(key, start, tmp_path):
    release = {**UNIFORM, "times": [0.0, 14.0, 28.0], "heights": [1.0, 0.6, 1.3]}
    truth = rig(1.0, release, free=[f"release.{key}"], **QUICK)
    data = mcident.simulate(truth, np.arange(0, 40, 0.5), noise=True)
    tracker = mcident.Tracker(truth.replace(release={**release, key: start}))
    for time, reading in zip(data.time, data["rx"], strict=True):
        now = tracker.update(time, reading)
        if time == 20:
            tracker.save(tmp_path / "state.json")
            tracker = mcident.Tracker.load(tmp_path / "state.json")
    assert now.trusted
    for pulse, value in enumerate(release[key], 1):
        label = f"release.{key}[{pulse}]"
        assert abs(now.values[label] - value) < 3.5 * now.stderr[label] < 0.1


@pytest.mark.parametrize("tool", [mcident.Tracker, mcident.lmfit_model])
def test_a_free_tube_is_refused_with_the_remedy(tool):
    with pytest.raises(mcident.InputError, match="find the tube with .?mcident.fit.*release.tube"):
        tool(rig(0.5, *IN_TUBES, tubes=TUBES, free=["release.tube", "release.z"]))


def test_lmfit_fits_a_network_and_the_linear_filter_names_it():
    truth = rig(0.5, *IN_TUBES, tubes=TUBES, free=["tank.volume"], **QUICK)
    data = mcident.simulate(truth, noise=True)
    model = mcident.lmfit_model(truth.replace({"tank.volume": 3e-12}))
    volume = model.fit(data["rx"], t=data.time).params["tank_volume"]
    assert abs(volume.value - 2e-12) < 3.5 * volume.stderr < 2e-13
    with pytest.raises(mcident.InputError, match='network .* method="ekf"'):
        mcident.kalman_filter(truth)


@pytest.mark.parametrize(
    ("experiment", "unit"),
    [
        (rig(0.5, *IN_TUBES, tubes=TUBES), "network"),
        (rig().replace(releases=TWO), "several"),
        (rig(receiver={**SECTION, "delay": 1.0}), "rx.delay"),
        (rig(receiver={**SECTION, "full_scale": 9.0}), "rx.full_scale"),
        (rig(free=["rx.z"]), "a free rx.z"),
        (rig(release={**UNIFORM, "symbol_interval": 4, "message_length": 3}), "unknown symbols"),
    ],
)
def test_unplanned_releases_are_refused_with_the_unit_that_prevents_them(experiment, unit):
    with pytest.raises(mcident.InputError, match=f"source_noise.*{unit}"):
        mcident.Tracker(experiment.replace(track={"source_noise": 0.1}))


def test_too_many_unknowns_are_refused():
    train = {**UNIFORM, "symbols": "1" * 300, "symbol_interval": 4.0}
    with pytest.raises(mcident.InputError, match="300 unknowns.*amount"):
        mcident.Tracker(rig(release=train, free=["release.heights"]))


# Links

PILOTS = "1101"
FASTER = {"steps": [{"time": 44.0, "v0": 1.12 * V0}]}
LINK = {"sampling": {"interval": 0.5, "duration": 100.0}, "noise": {"sigma": 60.0}}
WALK = {"drift": {"v0": 6e-7}}


def link(message, alphabet=("0", "1"), **tables):
    """Return a rig that does not know the message, the one that sends it, and the latter's data."""
    sender = {**UNIFORM, "symbol_interval": 4.0, "pilots": PILOTS, "alphabet": alphabet}
    sent = {**sender, "symbols": PILOTS + "".join(alphabet[int(word)] for word in message)}
    truth = rig(0.5, sent, channel=FASTER, **LINK)
    told = rig(0.5, {**sender, "message_length": len(message)}, free=["v0"], track=WALK, **LINK)
    return told.replace(**tables), truth, mcident.simulate(truth, noise=True)


@pytest.fixture(scope="module")
def on_off():
    return link("01101001110010111010")


def assert_follows(result, truth):
    speed = truth.channel.speed(result.time)
    settled = (result.time > 10) & (np.abs(result.time - 50) > 9) & (result.time < 92)
    errors = (result.values["v0"] - speed)[settled]
    assert result.trusted[settled].all()
    assert np.mean(np.abs(errors) < 2 * result.stderr["v0"][settled]) > 0.95
    assert np.sqrt(np.mean(errors**2)) < 0.02 * V0
    assert np.median(result.stderr["v0"]) < 0.04 * V0


@pytest.mark.parametrize(("method", "smooth"), [("ukf", False), ("ekf", True)])
def test_a_drifting_flow_is_followed_through_unknown_symbols(on_off, method, smooth):
    told, truth, data = on_off
    assert_follows(mcident.track(blind(told), data, method=method, smooth=smooth), truth)


def test_the_pilots_may_be_stated_under_detect(on_off):
    told, truth, data = on_off
    release = {**UNIFORM, "symbol_interval": 4.0}
    told = told.replace({"v0": 0.8 * V0}, release=release, detect={"pilots": PILOTS, "count": 24})
    assert_follows(mcident.track(told, data), truth)


def test_words_are_decided_rightly_and_a_saved_filter_goes_on_with_them(tmp_path):
    told, truth, data = link("2010221012", ("10", "01", "22"))
    whole, resumed = mcident.Tracker(told), mcident.Tracker(told)
    for time, reading in zip(data.time, data["rx"], strict=True):
        if time in (20, 61):
            resumed.save(tmp_path / "state.json")
            resumed = mcident.Tracker.load(tmp_path / "state.json")
        found, expected = (one.update(time, reading).values["v0"] for one in (resumed, whole))
        assert found == pytest.approx(expected, rel=1e-3)
    closed = running_filter(resumed).plant.stored()["trains"]["release"]["closed"]
    assert len(closed) >= 18
    errors = np.subtract(closed, [int(digit) for digit in truth.release.symbols[4:]][: len(closed)])
    assert np.abs(errors).max() < 0.15
    assert np.count_nonzero(errors) <= 4  # the words round the step of the flow stay in doubt


def test_pulses_that_are_no_word_keep_their_estimated_heights(on_off):
    told = on_off[0]
    heights = [1.0, 1.0, 1.0, 0.5, 1.4, *np.ones(19)]
    sent = {**UNIFORM, "symbols": PILOTS + "1" * 21, "symbol_interval": 4.0, "heights": heights}
    data = noisy(rig(0.5, sent, **LINK), 0.002)
    tracker = mcident.Tracker(told.replace(noise={"sigma": 8.0}, track={}))
    for time, reading in zip(data.time[:110], data["rx"], strict=False):
        now = tracker.update(time, reading)
    closed = running_filter(tracker).plant.stored()["trains"]["release"]["closed"]
    assert miss(closed[:3], [0.5, 1.4, 1.0]) < 0.02
    assert now.values["v0"] == pytest.approx(V0, abs=3.5 * now.stderr["v0"])


def test_a_long_message_does_not_make_the_state_grow(on_off):
    told = on_off[0]
    told = told.replace(release={**told.release.model_dump(), "message_length": 1000})
    filter_ = running_filter(mcident.Tracker(told))
    sizes = []
    for time in np.arange(20.0, 1200.0, 20.0):
        filter_.update(time, np.full(1, np.nan))
        sizes.append(len(filter_.plant.stored()["trains"]["release"]["closed"]))
    assert 4 < max(sizes) < 100


def test_a_search_sees_only_what_came_before_an_unknown_pulse_could():
    times = np.arange(100.0)
    readings = 5 + np.exp(-((times - 32) ** 2) / 4)[:, None]
    experiment = rig(release={**UNIFORM, "time": 10.0})
    assert 50 < times[planned_rows(experiment, times, readings, 40.0)][-1] < 58
