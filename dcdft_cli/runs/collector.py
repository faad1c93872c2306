"""Keeps Python's garbage collector off the libraries' own objects, which last as long as the process.

It would go through them again and again as they load, and once more at the exit: about a second in all. This holds for
the whole process, so only the commands do it.
"""

import atexit
import gc


def pause_collector() -> None:
    """Call this before the heavy imports."""
    gc.disable()


def resume_collector() -> None:
    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)
