"""Compiling with numba."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """Like `njit`, with a cache on disk wherever one can be written."""

    def decorate(function: _Function) -> Any:
        try:
            return njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # a read-only install, and no home folder
            return njit(error_model="numpy", **options)(function)

    return decorate
