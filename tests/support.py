"""Small rigs for the tests: 200 um of travel in a tube of radius 100 um, at 50 um/s."""

import importlib.util
from pathlib import Path

import numpy as np

import mcident

ROOT = Path(__file__).parent.parent
R, V0, GAP = 1e-4, 5e-5, 2e-4
UNIFORM = {"shape": "uniform", "z": 1e-4, "z_width": 4e-5, "amount": 20_000}
POINT = {**UNIFORM, "shape": "point", "r": 6e-5, "phi": 0.5, "r_width": 4e-5, "phi_width": 0.8}
SECTION = {"name": "rx", "shape": "section", "z": 3e-4, "length": 5e-5}
OUTLET = {"name": "rx", "shape": "outlet", "z": 3e-4}
BOX = {"name": "rx", "shape": "box", "r": 5e-5, "z": 3e-4, "side": 4e-5}
PROBE = {"name": "rx", "shape": "point", "r": 5e-5, "z": 3e-4, "volume": 8e-15}


def script(path):
    """Import a script that lies outside the package, by its path from the project's root."""
    spec = importlib.util.spec_from_file_location("script", ROOT / path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def rig(alpha=0.1, release=UNIFORM, receiver=SECTION, channel=None, free=(), **tables):
    return mcident.load(
        {
            "channel": {
                "radius": R,
                "D": alpha * V0 * R**2 / (2 * GAP),
                "v0": V0,
                **(channel or {}),
            },
            "release": release,
            "receivers": receiver if isinstance(receiver, list) else [receiver],
            "sampling": {"interval": 0.2, "duration": 16.0},
            "fit": {"free": free},
            **tables,
        }
    )


def capillary(free=(), channel=None, release=None, receiver=None, **tables):
    """A Taylor peak at 250 s, about 8 s wide and 40 high."""
    tube = {"radius": 25e-6, "D": 1e-10, "v0": 4e-3, **(channel or {})}
    return mcident.load(
        {
            "channel": tube,
            "release": {"shape": "uniform", "z": 0.0, "z_width": 2e-3, **(release or {})},
            "receivers": [{**SECTION, "z": 0.5, "length": 2e-4, "gain": 8e3, **(receiver or {})}],
            "sampling": {"interval": 1.0, "duration": 500.0},
            "fit": {"free": free, "bounds": {"D": (1e-12, 1e-8)} if "D" in free else {}},
            **tables,
        }
    )


def curve(experiment, times=None, **options):
    return mcident.simulate(experiment, times, **options)["rx"]


def miss(found, exact):
    """The largest difference as a share of the peak."""
    return np.abs(np.asarray(found) - exact).max() / np.abs(exact).max()


def blind(experiment):
    """Without the values that a fit should find."""
    hidden = ("D", "v0", "release.r", "release.z")
    return experiment.replace({name: None for name in experiment.fit.free if name in hidden})


def noisy(experiment, share=0.01, seed=0):
    """With Gaussian noise of this share of the highest pulse."""
    height = max(np.ptp(y) for y in mcident.simulate(experiment).signals.values())
    loud = experiment.replace(noise={"sigma": float(share * height)})
    return mcident.simulate(loud, noise=True, seed=seed)


def codes(result):
    return [warning.code for warning in result.warnings]


def assert_recovers(result, truth, names=None, within=0.25):
    """Within four standard errors, each of which is under this share of any true value but 0."""
    for name in names or truth.fit.free:
        assert result[name].identifiable, result[name].verdict
        assert abs(result[name].value - truth[name]) < 4 * result[name].stderr, name
        assert result[name].stderr < within * abs(truth[name]) or not truth[name], name
