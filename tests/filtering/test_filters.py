import numpy as np
import pytest
from support import BOX, OUTLET, POINT, SECTION, UNIFORM, V0, blind, codes, miss, noisy, rig

import mcident
from mcident.filtering.tracker import running_filter

TRAIN = {**UNIFORM, "symbols": "1101" * 6, "symbol_interval": 4.0}
LONG = {"interval": 0.4, "duration": 96.0}
WALK = {"drift": {"v0": 5e-7}}


def exact_kalman(experiment, data):
    """The textbook filter and smoother on the dense state; means and covariances for each."""
    A, B, C = mcident.state_space(experiment).discrete(0.2)
    noise = B @ B.T * experiment.track.source_noise**2 / 0.2
    x, P, filtered, predicted = mcident.state_space(experiment).initial_state(), 0 * A, [], []
    for i, reading in enumerate(data["rx"]):
        x, P = (A @ x, A @ P @ A.T + noise) if i else (x, P)
        predicted.append((x, P))
        gain = P @ C.T / (C @ P @ C.T + experiment.noise.sigma**2)
        x, P = x + gain @ (reading - C @ x), P - gain @ C @ P
        filtered.append((x, P))
    smoothed, adjoint, information = [], np.zeros(len(A)), 0 * A
    for (x, P), reading in zip(predicted[::-1], data["rx"][::-1], strict=True):
        variance = (C @ P @ C.T).item() + experiment.noise.sigma**2
        adjoint = adjoint + C[0] * (reading - C[0] @ x - C[0] @ P @ adjoint) / variance
        kept = np.eye(len(A)) - P @ C.T @ C / variance
        information = kept.T @ information @ kept + C.T @ C / variance
        smoothed.append((x + P @ adjoint, P - P @ information @ P))
        adjoint, information = A.T @ adjoint, A.T @ information @ A
    return filtered, smoothed[::-1]


@pytest.fixture(scope="module")
def linear():
    tables = {
        "solver": {"modes": [0, 3, 12]},
        "noise": {"sigma": 50.0},
        "track": {"source_noise": 0.05},
    }
    experiment = rig(0.3, channel={"length": 6e-4}, **tables)
    data = noisy(experiment.replace({"release.symbols": "11", "release.symbol_interval": 5.0}))
    return experiment, data, *exact_kalman(experiment, data)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_with_known_parameters_both_filters_are_the_exact_linear_one(linear, method):
    experiment, data, filtered, _ = linear
    tracker = mcident.Tracker(experiment, method, rank=40)
    for time, reading, (x, P) in zip(data.time, data["rx"], filtered, strict=True):
        tracker.update(time, reading)
        root = running_filter(tracker).belief.root
        assert miss(running_filter(tracker).belief.point, x) < 1e-4
        assert np.abs(root.T @ root - P).max() <= 1e-4 * P.max()


def test_the_reconstructed_field_is_the_exact_filters_and_smoothers(linear):
    experiment, data, filtered, smoothed = linear
    model, points = mcident.state_space(experiment), ([0, 5e-5], 0, [1.5e-4, 2.5e-4])
    view = model.concentration(np.eye(len(filtered[0][0])), *points)
    for smooth, states in ((False, filtered), (True, smoothed)):
        field = mcident.reconstruct(experiment, data, *points, smooth=smooth)
        assert miss(field.values, [x @ view for x, _ in states]) < 1e-3
        assert miss(field.stderr**2, [np.diag(view.T @ P @ view) for _, P in states]) < 0.01


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize(
    ("truth", "start"),
    [
        (rig(0.02, free=["D", "v0", "release.z"]), {"D": 1.3, "v0": 0.7, "release.z": 1.6}),
        (
            rig(2.0, receiver={**OUTLET, "gain": 1e-9}, free=["D", "v0", "rx.gain", "rx.offset"]),
            {"D": 0.7, "v0": 1.3, "rx.gain": 3},
        ),
        (
            rig(
                0.3,
                POINT,
                [BOX, {**BOX, "name": "b", "phi": 1.5}],
                free=["release.r", "release.phi"],
                solver={"tolerance": 0.004},
            ),
            {"release.r": 0.7, "release.phi": 1.3},
        ),
    ],
)
def test_constant_parameters_end_as_in_the_batch_fit(truth, start, method):
    data = noisy(truth)
    fitted = mcident.fit(truth, data)
    tracked = mcident.track(
        truth.replace({name: truth[name] * k for name, k in start.items()}), data, method=method
    )
    for name, estimate in fitted.parameters.items():
        assert abs(tracked.values[name][-1] - estimate.value) < estimate.stderr, name
        assert tracked.stderr[name][-1] == pytest.approx(estimate.stderr, rel=0.35), name


@pytest.mark.parametrize(
    ("noise", "interval", "duration", "within"),
    [
        ({"sigma": 300.0}, 0.003, 4.1, 0.1),
        ({"sigma": 300.0}, 0.003, 12.0, 0.25),
        ({"model": "particles"}, 0.1, 12.0, 0.25),
    ],
)
def test_dense_samples_and_correlated_counts_give_the_fits_error_bar(
    noise, interval, duration, within
):
    truth = rig(free=["v0"], noise=noise, sampling={"interval": interval, "duration": duration})
    data = mcident.simulate(truth, noise=True)
    error = mcident.track(truth.replace({"v0": 0.8 * V0}), data).stderr["v0"][-1]
    assert error == pytest.approx(mcident.fit(truth, data)["v0"].stderr, rel=within)


def test_a_narrow_taylor_peak_is_caught_from_far_off():
    receiver = {**SECTION, "z": 0.02, "length": 2e-4}
    truth = rig(
        0.1,
        {**UNIFORM, "z_width": 4e-4},
        receiver,
        free=["D", "v0"],
        sampling={"interval": 6.0, "duration": 1200.0},
    )
    for factor in (0.7, 1.3):
        tracked = mcident.track(
            truth.replace({"v0": factor * V0, "D": factor * truth["D"]}), noisy(truth)
        )
        assert tracked.values["v0"][-1] == pytest.approx(V0, rel=1e-3)


@pytest.fixture(scope="module")
def stepped():
    truth = rig(0.2, TRAIN, channel={"steps": [{"time": 50.0, "v0": 5.6e-5}]}, sampling=LONG)
    return truth, noisy(truth, 0.03)


def test_a_step_is_followed_through_gaps_and_uneven_times(stepped):
    truth, data = stepped
    kept = np.random.default_rng(0).random(len(data.time)) < 0.8
    times, values = data.time[kept], np.where(np.abs(data.time - 30) < 4, np.nan, data["rx"])[kept]
    experiment = blind(rig(0.2, TRAIN, free=["v0"], track=WALK))
    errors = []
    for smooth in (False, True):
        result = mcident.track(experiment, (times, values), smooth=smooth)
        error = result.values["v0"] - truth.channel.speed(times)
        assert np.mean(np.abs(error) < 2 * result.stderr["v0"]) > 0.85
        assert np.abs(error[(times > 15) & (np.abs(times - 55) > 12)]).max() < 0.04 * V0
        errors.append(np.mean(error[times > 15] ** 2))
    assert errors[1] < errors[0]
    assert not codes(result)


def test_a_filter_that_cannot_follow_says_when_it_diverged(stepped):
    result = mcident.track(rig(0.2, TRAIN, free=["v0"], noise={"sigma": 200.0}), stepped[1])
    assert codes(result) == ["filter-diverged"]
    assert 48 < float(result.warnings[0].message.split()[4]) < 62
    assert result.consistent[result.time < 50].all()


def test_a_receiver_may_drop_out():
    truth = rig(
        0.2,
        receiver=[SECTION, {**SECTION, "name": "far", "z": 4e-4}],
        free=["v0"],
        noise={"sigma": 20.0},
    )
    tracker, data = (
        mcident.Tracker(truth.replace({"v0": 4e-5})),
        mcident.simulate(truth, noise=True),
    )
    for time, near, far in zip(data.time, data["rx"], data["far"], strict=True):
        point = tracker.update(time, {"rx": near, "far": far} if time < 4 else {"far": far})
    assert abs(point.values["v0"] - V0) < 3 * point.stderr["v0"] < 0.01 * V0
    with pytest.raises(mcident.InputError, match="backwards"):
        tracker.update(1.0, None)


def test_a_saved_tracker_resumes_exactly_and_does_not_grow(stepped, tmp_path):
    data, path, sizes = stepped[1], tmp_path / "state.json", []
    whole, resumed = (mcident.Tracker(rig(0.2, TRAIN, free=["v0"], track=WALK)) for _ in range(2))
    for i, (time, reading) in enumerate(zip(data.time, data["rx"], strict=True)):
        if i in (0, 3, 20, 150, 240):
            resumed.save(path)
            resumed = mcident.Tracker.load(path)
            sizes.append(path.stat().st_size)
        assert resumed.update(time, reading).values == pytest.approx(
            whole.update(time, reading).values, rel=1e-4
        )
    assert sizes[-1] < 1.05 * sizes[-2]


def test_saturated_readings_and_spikes_do_not_move_a_filter():
    truth = rig(0.2, TRAIN, sampling=LONG, free=["v0"], noise={"sigma": 40.0})
    data = mcident.simulate(truth, noise=True)
    top, spikes = 0.8 * data["rx"].max(), 5000.0 * (np.arange(len(data.time)) % 23 == 22)
    clipping = truth.replace(receivers=[{**SECTION, "saturation": float(top)}])
    robust = truth.replace(fit={"free": ["v0"], "loss": "robust"})
    for told, values in ((clipping, np.minimum(data["rx"], top)), (robust, data["rx"] + spikes)):
        errors = []
        for experiment in (told, truth):
            result = mcident.track(experiment, (data.time, values))
            errors.append(np.abs(result.values["v0"] - V0)[100:].max())
        assert errors[0] < min(0.002 * V0, errors[1] / 2)


def test_understated_noise_is_an_inconsistency():
    truth = rig(0.2, TRAIN, sampling=LONG, free=["v0"], noise={"sigma": 40.0})
    result = mcident.track(
        truth.replace(noise={"sigma": 31.0}), mcident.simulate(truth, noise=True)
    )
    assert codes(result) == ["filter-inconsistent"]


def test_a_filter_says_when_it_has_left_the_range_of_its_basis():
    truth = rig(0.3, free=["D"], noise={"sigma": 10.0}, track={"prior": {"D": 3e-9}})
    result = mcident.track(
        truth.replace({"D": 4 * truth["D"]}), mcident.simulate(truth, noise=True)
    )
    assert "outside-range" in codes(result)
