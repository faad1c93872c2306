"""The cubic step by which weights fade in and out."""

from dcdft.base.arrays import Array


def smooth_step(t: Array) -> Array:
    """Rises from 0 to 1 as t does, with no slope at either end."""
    t = t.clip(0, 1)
    return t * t * (3 - 2 * t)
