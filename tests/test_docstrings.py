"""Every public function has a short example, and it runs."""

import doctest
import inspect

import pytest
from support import UNIFORM, capillary, rig

import mcident

PUBLIC = {name: getattr(mcident, name) for name in mcident.__all__}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]


@pytest.fixture(scope="module")
def names():
    """What the examples take as given, as docs/api.md says."""
    experiment = capillary(["D", "v0"], noise={"sigma": 0.2})
    sender = {**UNIFORM, "symbol_interval": 5.0, "pilots": "110100", "message_length": 4}
    sampling = {"interval": 0.5, "duration": 65.0}
    return {
        "mcident": mcident,
        "experiment": experiment,
        "data": mcident.simulate(experiment, noise=True),
        "link": rig(0.2, sender, noise={"model": "poisson"}, sampling=sampling),
    }


@pytest.mark.parametrize("name", [*FUNCTIONS, "Tracker", "LiveDecoder"])
def test_the_example_runs(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, dict(names), name, "", 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)
