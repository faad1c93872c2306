"""Has the C library keep freed memory for the next array."""

import ctypes
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # glibc's numbers for mallopt


def keep_freed_memory() -> None:
    """By default each large array gets fresh pages, which the system must zero: about a tenth of a run's time.

    This holds for the whole process, so only the commands do it. Other C libraries are left as they are.
    """
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        for option, value in (_MMAP_MAX, 0), (_TRIM_THRESHOLD, -1), (_ARENA_MAX, 1):
            mallopt(option, value)
