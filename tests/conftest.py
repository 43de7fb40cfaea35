import pytest
from hypothesis import settings

from mcident.threads import single_threaded

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with single_threaded():
        yield
