"""One pool of threads for all work, with single-threaded BLAS inside it.

Compiled kernels and BLAS release the interpreter lock. Separate pools for numba and
BLAS would spin against each other, so the outermost loop that has enough items gets
the threads, and the loops inside it run in line.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

from dcdft.base.parallel.communicator import world
from dcdft.base.parallel.launcher import launched_ranks
from dcdft.base.parallel.limits import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")
_state = threading.local()
_planned_ranks: list[int] = []
_WORTH_SHARING = 100_000  # numbers; waking the pool takes as long as a pass over so many


@cache
def thread_count() -> int:
    """OMP_NUM_THREADS if set; else one per MPI rank, or every core for a plain run."""
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if requested.isdigit() and int(requested) > 0:
        return int(requested)
    return 1 if (_planned_ranks[-1] if _planned_ranks else launched_ranks() or world().size) > 1 else core_count()


@contextmanager
def as_one_of(ranks: int) -> Iterator[None]:
    """For estimates: thread_count gives what it would if so many ranks had been launched."""
    _planned_ranks.append(ranks)
    thread_count.cache_clear()
    try:
        yield
    finally:
        _planned_ranks.pop()
        thread_count.cache_clear()


def core_count() -> int:
    return usable_cores()


def free_threads() -> int:
    """Threads that the caller may use: one, if it already runs in the pool."""
    return 1 if getattr(_state, "in_pool", False) else thread_count()


@cache
def _pool() -> ThreadPoolExecutor:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    every_core = len(cores) == thread_count() > 1

    def start() -> None:
        _state.in_pool = True
        # Linux tends to wake them all on the caller's core, and spreads them out only after some milliseconds.
        if every_core:
            with suppress(OSError):
                os.sched_setaffinity(0, {cores.pop()})

    return ThreadPoolExecutor(thread_count(), initializer=start)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """[function(item) ...] in order, on the pool if there are items enough to keep it busy."""
    work = list(items)
    if free_threads() == 1 or 2 * len(work) <= thread_count():
        return [function(item) for item in work]
    with blas_threads(1):
        return list(_pool().map(function, work))


def one_thread(function: Callable[[], Result]) -> Result:
    """function(), with every loop inside it run in line."""
    with blas_threads(1):
        return _pool().submit(function).result()


def even_slices(length: int) -> list[slice]:
    """range(length) in one piece per free thread."""
    count = free_threads()
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def map_slices(function: Callable[[slice], Result], length: int, numbers: int) -> list[Result]:
    """function(part) for the even slices of range(length), unless it handles too few `numbers` in all to share."""
    return parallel_map(function, even_slices(length) if numbers > _WORTH_SHARING else [slice(0, length)])


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS and LAPACK to `count` threads. The limit is global, so pool threads leave it alone."""
    if getattr(_state, "in_pool", False):
        yield
        return
    with _controller().limit(limits=count, user_api="blas"):
        yield
