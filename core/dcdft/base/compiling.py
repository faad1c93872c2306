"""Compiled kernels, with a cache that many processes may fill at once, or none may write."""

import fcntl
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _SharedCache(FunctionCache):
    """numba numbers its cache files as it goes, so two writers could file different code under one name."""

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full disk or a file system without locks costs only the next run's compilation.
        with suppress(OSError), (Path(self.cache_path) / "kernels.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            super().save_overload(signature, compiled)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """numba's njit, without the interpreter lock. The cache lies beside the source, or else in the user's own."""

    def decorate(function: Function) -> Function:
        compiled = njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # no folder can be written
            compiled._cache = _SharedCache(function)
        return compiled

    return decorate
