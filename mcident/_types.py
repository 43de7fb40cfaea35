"""Type aliases. The shapes of arrays are given in the docstrings of the functions that use them."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Progress = Callable[[int, int], None]  # called with the work done and the work in all
