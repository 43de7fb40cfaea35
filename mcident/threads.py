"""Who may use the cores. BLAS gets one thread, since its matrices here are small."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

_in_worker = ContextVar("in_worker", default=False)


@lru_cache(maxsize=1)
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, found only once it is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[object]:
    limiter: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limiter


@contextmanager
def as_worker() -> Iterator[None]:
    """For one of many parallel tasks, which must keep to its own core."""
    token = _in_worker.set(True)
    try:
        with single_threaded():
            yield
    finally:
        _in_worker.reset(token)


def cores() -> int:
    from joblib import cpu_count

    return 1 if _in_worker.get() else int(cpu_count())
