"""Who may use the cores. BLAS gets one thread, since its matrices here are small."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

_in_worker = ContextVar("in_worker", default=False)


@lru_cache(maxsize=1)
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, found only once it is loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _SingleThreaded:
    """The limit is process-wide, so it is set by the first thread in and lifted by the last out."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [(blas, blas.num_threads) for blas in _blas_libraries()]
                for blas, _ in self._before:
                    blas.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for blas, count in self._before:
                    blas.set_num_threads(count)


_LIMIT = _SingleThreaded()


def single_threaded() -> AbstractContextManager[None]:
    return _LIMIT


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
    return 1 if _in_worker.get() else _available()


@lru_cache(maxsize=1)
def _available() -> int:
    """Within any limit that the scheduler or a container sets."""
    from joblib import cpu_count

    return int(cpu_count())


def in_threads(function: Callable[[int], None], items: Sequence[int]) -> None:
    """For work in NumPy, which lets go of the interpreter. Starting threads costs two items."""
    if len(items) < 4 or cores() == 1:
        for item in items:
            function(item)
        return
    with single_threaded(), ThreadPoolExecutor(min(cores(), len(items), 8)) as pool:
        list(pool.map(function, items))
