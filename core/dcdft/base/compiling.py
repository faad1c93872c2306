"""Compiled kernels, with a cache that many processes may fill at once, or none may write."""

import fcntl
import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)|^import ([\w.]+)", re.MULTILINE)


@cache
def _source(module: str) -> str:
    return Path(sys.modules[module].__file__ or "").read_text(encoding="utf-8")


def _own_imports(module: str) -> set[str]:
    """The modules of its own package that a module imports."""
    named = set()
    for parent, members, whole in _IMPORT.findall(_source(module)):
        named |= {whole or parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))}
    return {name for name in named if name in sys.modules and name.split(".")[0] == module.split(".")[0]}


@cache
def _fingerprint(module: str) -> str:
    """Of all the source that the module's kernels can have taken in: its own, and what it imports at any remove."""
    reached, waiting = set(), {module}
    while waiting:
        reached |= waiting
        waiting = set().union(*map(_own_imports, waiting)) - reached
    return hashlib.sha256("".join(map(_source, sorted(reached))).encode()).hexdigest()[:16]


class _SharedCache(FunctionCache):
    """numba's cache looks only at the time stamp of a kernel's own file. This one names its files by a fingerprint."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._stem, self._version = self._impl.filename_base, _fingerprint(function.__module__)
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._stem}.{self._version}", self._version)

    def _files(self) -> list[Path]:
        return list(Path(self.cache_path).glob(f"{self._stem}.*nb[ic]"))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything, and compiling again mends it
            with suppress(OSError):
                for path in self._files():
                    path.unlink()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # numba numbers its files as it goes, so without the lock two writers could file different code under one name.
        # A full disk, a file system without locks or a damaged index costs only the next run's compilation.
        with suppress(Exception), (Path(self.cache_path) / "kernels.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            for path in self._files():
                if self._version not in path.name:
                    path.unlink()
            super().save_overload(signature, compiled)


def kernel(**options: Any) -> Callable[[Function], Function]:
    """numba's njit, without the interpreter lock. The cache lies beside the source, or else in the user's own."""

    def decorate(function: Function) -> Function:
        compiled = njit(nogil=True, **options)(function)
        with suppress(RuntimeError, OSError):  # no folder can be written, or there is no source
            compiled._cache = _SharedCache(function)
        return compiled

    return decorate
