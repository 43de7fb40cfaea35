"""Where the libraries underneath do not do what one expects."""

import datetime as dt
import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pint
import pytest
from support import ROOT, assert_recovers, noisy, rig

import mcident
from mcident.compiled import compiled
from mcident.io.quantities.units import to_si

UNITS = pint.UnitRegistry()


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_particles_compile_where_no_cache_can_be_written():
    """A function without a source file has nowhere for its cache, like a read-only install."""
    scope = {}
    exec("def twice(x): return 2 * x", scope)
    assert compiled()(scope["twice"])(4) == 8


def test_blas_gets_its_threads_back_after_overlapping_fits():
    code = """if True:
        import scipy.linalg, threadpoolctl
        from mcident.threads import single_threaded
        threadpoolctl.threadpool_limits(2)
        count = lambda: print(*{p["num_threads"] for p in threadpoolctl.threadpool_info()})
        first, second = single_threaded(), single_threaded()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None), count()
        second.__exit__(None, None, None), count()
    """
    assert python(code).split() == ["1", "2"]


def test_fits_in_several_threads_agree():
    truth = rig(free=["D", "v0"])
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(mcident.fit, [truth] * 3, [noisy(truth)] * 3))
    assert len({result["D"].value for result in results}) == 1


MILLISECONDS = np.array([-500, 3000, 8_000_000])


@pytest.mark.parametrize(
    "times",
    [
        MILLISECONDS * UNITS.ms,
        MILLISECONDS.astype("timedelta64[ms]"),
        pd.to_timedelta(MILLISECONDS, "ms"),
        [dt.timedelta(milliseconds=int(t)) for t in MILLISECONDS],
    ],
)
def test_times_keep_their_unit_and_their_zero_everywhere(times):
    seconds, values = MILLISECONDS / 1000, np.ones(3)
    assert mcident.read((times, values)).time == pytest.approx(seconds)
    assert mcident.read({"when": times[1:], "y": values[1:]}).time == pytest.approx([3, 8000])
    assert mcident.Recording(times, {"y": values}).time == pytest.approx(seconds)
    assert mcident.simulate(rig(), times).time == pytest.approx(seconds)
    assert mcident.Tracker(rig(0.5)).update(times[1], None).time == 3


def test_quantities_of_pint_serve_as_values_and_places():
    assert rig(channel={"v0": 3 * UNITS("mm/min")})["v0"] == pytest.approx(5e-5)
    assert rig().replace({"v0": 6 * UNITS("mm/min")})["v0"] == pytest.approx(1e-4)
    fields = [mcident.concentration(rig(2.0), 2.0, 0, 0, z).values for z in (2e-4, 0.2 * UNITS.mm)]
    assert fields[0] == pytest.approx(fields[1])
    with pytest.raises(mcident.InputError, match="meter"):
        mcident.simulate(rig(), np.ones(2) * UNITS.m)


@pytest.mark.parametrize("text", ["1 cm2/s", "1 cm2 s-1", "1 cm²/s", "100 mm^2/s"])
def test_powers_may_be_written_plainly(text):
    assert to_si(text, "m^2/s") == pytest.approx(1e-4)


@pytest.mark.parametrize("text", ["3 dB/s", "3 degC/s", "3 Np/s", "3 octave"])
def test_odd_units_are_refused_in_our_own_words(text):
    with pytest.raises(mcident.InputError, match="channel.decay"):
        rig(channel={"decay": text})


@pytest.mark.parametrize("top", [np.inf, "inf", "inf m^2/s"])
def test_a_bound_may_be_open(top):
    truth = rig(fit={"free": ["D"], "bounds": {"D": [1e-11, top]}})
    assert_recovers(mcident.fit(truth, noisy(truth)), truth)


def test_an_open_bound_is_stored(tmp_path):
    truth = rig(fit={"free": ["D"], "bounds": {"D": [1e-11, np.inf]}})
    mcident.fit(truth, noisy(truth)).save(tmp_path / "r.json")
    assert mcident.load_result(tmp_path / "r.json").experiment == truth
    assert mcident.track(truth, noisy(truth)).values["D"][-1] == pytest.approx(truth["D"], rel=0.1)


def test_tables_built_directly_or_nested_name_the_faulty_key():
    with pytest.raises(mcident.InputError, match=r"Experiment\.channel\.radius: must be greater"):
        mcident.Experiment(**{**rig().model_dump(), "channel": {"radius": -1.0}})


def test_overwriting_keeps_a_private_file_private(tmp_path):
    (path := tmp_path / "out.csv").touch(0o600)
    mcident.ResultTable([{"a": 1}]).save(path)
    assert (path.stat().st_mode & 0o777, path.read_text()) == (0o600, "a\n1\n")


def test_a_terminated_stream_keeps_its_rows_and_its_state(tmp_path):
    folder = ROOT / "datasets/drifting-pump"
    words = ["track", folder / "experiment.toml", "-", "--out", "o.csv", "--state", "s.json"]
    command = [sys.executable, "-m", "mcident", *words]
    with subprocess.Popen(command, stdin=subprocess.PIPE, cwd=tmp_path) as process:
        process.stdin.write(b"".join((folder / "data.csv").read_bytes().splitlines(True)[:400]))
        process.stdin.flush()
        while process.poll() is None and not (tmp_path / "s.json").exists():
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        process.wait(60)
    last = mcident.read(tmp_path / "o.csv").time[-1]
    assert json.loads((tmp_path / "s.json").read_text())["time"] == pytest.approx(last)


def test_a_killed_stream_resumes_without_losing_or_repeating_a_row(tmp_path):
    folder = ROOT / "datasets/drifting-pump"
    words = ["track", folder / "experiment.toml", "-", "--out", "o.csv", "--state", "s.json"]
    command = [sys.executable, "-m", "mcident", *words]
    header, *rows = (folder / "data.csv").read_bytes().splitlines(True)[:101]
    with subprocess.Popen(command, stdin=subprocess.PIPE, cwd=tmp_path) as process:
        process.stdin.write(b"".join([header, *rows[:60]]))
        process.stdin.flush()
        while process.poll() is None and not (tmp_path / "s.json").exists():
            time.sleep(0.05)
        process.kill()
    subprocess.run(command, input=b"".join([header, *rows[60:]]), cwd=tmp_path, check=True)
    sent = mcident.read(folder / "data.csv").time[:100]
    assert mcident.read(tmp_path / "o.csv").time == pytest.approx(sent)
