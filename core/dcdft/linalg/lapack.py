"""The lowest eigenstates of a dense matrix, in its own precision, while other threads run.

NumPy's eigh works in double precision whatever it is given, SciPy's holds the interpreter lock,
and both transform every eigenvector back. So this calls SciPy's LAPACK directly.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from dcdft.base.arrays import Array
from dcdft.errors import ConvergenceError

_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}  # LAPACK's letter for each of NumPy's


@cache
def _routine(name: str, arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, *arguments: Array | bytes | int) -> None:
    """Every argument goes by reference. LAPACK's last one, the status, is added here."""
    values = [np.array(a, np.int32) if isinstance(a, int) else np.asarray(a) for a in (*arguments, 0)]
    _routine(name, len(values))(*(value.ctypes.data for value in values))
    if values[-1]:
        raise ConvergenceError(f"LAPACK's {name} failed with code {values[-1]}. Check the structure.")


def wanted_count(levels: Array, count: int, highest: float) -> int:
    """At least `count` states, and unless that is none, all below `highest` and the next one."""
    return count and min(max(count, int((levels < highest).sum()) + 1), len(levels))


def lowest_eigenstates(matrix: Array, count: int, highest: float = -np.inf) -> tuple[Array, Array]:
    """All levels of a Hermitian matrix, which is overwritten, and the lowest `count` vectors (size, count).

    If there are any, they go on up to the level `highest`.
    """
    size, real = len(matrix), matrix.real.dtype
    prefix = _PREFIXES[matrix.dtype.char]
    reduce, restore = ("hetrd", "unmtr") if matrix.dtype.kind == "c" else ("sytrd", "ormtr")
    # LAPACK reads the array as its transpose, which is its conjugate; so are the vectors that it finds.
    matrix = np.ascontiguousarray(matrix)
    # Reduce it to a real tridiagonal matrix, whose diagonal goes into `levels`.
    levels, off_diagonal = np.zeros(size, real), np.zeros(size, real)
    reflectors = np.zeros(size, matrix.dtype)
    work = np.zeros(64 * size + 8192, matrix.dtype)
    _call(prefix + reduce, b"L", size, matrix, size, levels, off_diagonal, reflectors, work, len(work))

    # Solve that by divide and conquer, with the work space that stedc asks for.
    side = size if count else 1
    vectors = np.zeros((side, side), real)
    scratch = np.zeros(side * (side + 4) + 1, real)
    integers = np.zeros(5 * size + 3, np.int32)
    _call(
        _PREFIXES[real.char] + "stedc", b"I" if count else b"N", size, levels, off_diagonal, vectors, side,
        scratch, len(scratch), integers, len(integers),
    )  # fmt: skip

    # Transform back only the vectors that are wanted.
    count = wanted_count(levels, count, highest)
    vectors = vectors[:count].astype(matrix.dtype).reshape(count, size)
    if count:
        _call(prefix + restore, b"L", b"L", b"N", size, count, matrix, size, reflectors, vectors, size, work, len(work))
    return levels.astype(float), np.ascontiguousarray(vectors.conj().T)
