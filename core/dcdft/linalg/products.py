"""Matrix products on one thread, by the compiled kernels where those are faster than BLAS."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.linalg.blocks import CACHE_LINE, aligned_empty, as_real
from dcdft.linalg.narrow_products import overlaps, stacked_product, tall_product

_CACHED_BYTES = 2**20  # a small factor must stay in the second-level cache
_FEWEST_NUMBERS = 10_000  # of the long factor; for fewer, the call costs more than it gains


def _suit_kernels(*arrays: Array) -> bool:
    return all(each.flags.c_contiguous and each.dtype == arrays[0].dtype and each.size for each in arrays)


def for_real_view(small: Array) -> Array:
    """The factor that acts on `as_real` columns, with its rows on cache lines."""
    if small.dtype.kind == "c":  # a row for each column's real part, and one for its imaginary part
        small = as_real(np.ascontiguousarray(np.stack([small, 1j * small], axis=1).reshape(-1, small.shape[1])))
    lanes = CACHE_LINE // small.itemsize
    padded = aligned_empty((len(small), -(-small.shape[1] // lanes) * lanes), small.dtype)
    padded[:, : small.shape[1]] = small
    return padded


def product(tall: Array, small: Array, out: Array | None = None, add: bool = False) -> Array:
    """tall @ small, in the precision of `tall`. It may go into another array `out`, or be added to that."""
    small = small.astype(tall.dtype, copy=False)
    out = aligned_empty((len(tall), small.shape[1]), tall.dtype) if out is None else out
    is_cached = small.nbytes * (2 if small.dtype.kind == "c" else 1) <= _CACHED_BYTES
    if is_cached and tall.size >= _FEWEST_NUMBERS and _suit_kernels(tall, out):
        tall_product(as_real(out), as_real(tall), for_real_view(small), add)
    elif add:
        out += tall @ small
    else:
        np.matmul(tall, small, out=out)
    return out


def stacked(matrix: Array, stack: Array, out: Array | None = None, add: bool = False) -> Array:
    """matrix @ stack[n] for each n of (count, rows, columns). `out` and `add` are as for `product`."""
    if out is None:
        shape = len(stack) * len(matrix), stack.shape[2]
        out = aligned_empty(shape, np.result_type(matrix, stack)).reshape(len(stack), len(matrix), stack.shape[2])
    is_real = matrix.dtype == stack.dtype == out.dtype and stack.dtype.kind == "f"
    if is_real and stack.size >= _FEWEST_NUMBERS and stack.strides[2] == out.strides[2] == stack.itemsize and out.size:
        stacked_product(out, np.ascontiguousarray(matrix), stack, add)
    elif add:
        out += matrix @ stack
    else:
        np.matmul(matrix, stack, out=out)
    return out


def inner_products(left: Array, right: Array, lower: bool = False) -> Array:
    """left† right, in their own precision. With `lower`, only the lower triangle need be right."""
    is_cached = left[:1].nbytes * right[:1].nbytes // left.real.itemsize <= _CACHED_BYTES
    if not (is_cached and _suit_kernels(left, right)):
        return (left.conj().T if left.dtype.kind == "c" else left.T) @ right
    total = overlaps(as_real(left), as_real(right), lower)
    return from_real_view(total) if left.dtype.kind == "c" else total


def from_real_view(overlaps: Array) -> Array:
    """Those of complex columns, from those of the same columns `as_real`."""
    return overlaps[::2, ::2] + overlaps[1::2, 1::2] + 1j * (overlaps[::2, 1::2] - overlaps[1::2, ::2])
