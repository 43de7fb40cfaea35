"""Compiling with numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    """numba's cache on disk, which a full or failing disk only makes slower."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """Return a decorator like `njit`, with a cache on disk wherever one can be written."""

    def decorate(function: _Function) -> Any:
        dispatcher: Any = njit(error_model="numpy", **options)(function)
        with suppress(RuntimeError):  # a read-only install, and no home folder
            # `cache=True` sets numba's own cache in the same place.
            dispatcher._cache = _OptionalCache(function)  # type: ignore[no-untyped-call]
        return dispatcher

    return decorate


def without_counting(function: _Function) -> Any:
    """Compile a function of an inner loop that makes no arrays, so it need not count references."""
    return compiled(fastmath=True, _nrt=False)(function)
