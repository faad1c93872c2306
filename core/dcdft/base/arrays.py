"""Type names shared by the whole package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
# Nested dictionaries of arrays, numbers and strings: what a checkpoint can hold.
Tree = dict[str, Any]
