import gc

import pytest
from hypothesis import settings

from mcident.threads import single_threaded

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _relative_approx(monkeypatch):
    """The default abs=1e-12 of approx would pass any D, so it applies only if asked for."""
    approx = pytest.approx

    def relative(expected, rel=None, abs=None):
        return approx(expected, 1e-6 if rel is None and abs is None else rel, abs or 0)

    monkeypatch.setattr(pytest, "approx", relative)


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with single_threaded():
        yield


@pytest.fixture(autouse=True, scope="session")
def _rare_collections():
    """The garbage collector would otherwise walk all that the imports left, again and again."""
    gc.freeze()
    gc.set_threshold(100_000)
