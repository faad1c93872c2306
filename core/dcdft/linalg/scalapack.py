"""Eigenstates of a dense Hermitian matrix on many ranks, by ScaLAPACK's divide and conquer, if that is installed.

The library is used only if it was built on the very MPI library that this process runs on.
"""

import ctypes
import os
from contextlib import suppress
from functools import cache
from itertools import product
from math import isqrt

import numpy as np
from threadpoolctl import threadpool_limits

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator, MpiHandle
from dcdft.base.parallel.threads import free_threads

SWITCH = "DCDFT_SCALAPACK"  # "off" in this environment variable does without the library
# Of the library's file. ctypes would search for it by starting programs, which some networks forbid to a rank.
_ENDINGS = ".so", ".so.2.2", ".so.2.1", ".so.2"
_BLOCK = 64  # rows and columns that go to one rank together
_FEWEST_BLOCKS = 2  # for each rank along a side of the matrix; further ranks stay out
_DENSE = 1  # the kind of matrix, in a descriptor
_WORK_MARGIN = 2  # on the work space that the library asks for, which leaves out some of its subroutines' needs


@cache
def _load(vendor: str, binding: str) -> ctypes.CDLL | None:
    def start_of_mpi(library: ctypes.CDLL) -> int | None:
        return ctypes.cast(library.MPI_Init, ctypes.c_void_p).value

    # Debian names each build after its MPI library.
    names = "libscalapack-" + vendor.lower().replace(" ", ""), "libscalapack"
    for name, ending in product(names, _ENDINGS):
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(name + ending)
            if hasattr(library, "pdsyevd_") and start_of_mpi(library) == start_of_mpi(ctypes.CDLL(binding)):
                return library
    return None


def is_usable(comm: Communicator) -> bool:
    """On all ranks. Collective."""
    handle = comm.handle()
    wanted = os.environ.get(SWITCH) != "off"
    found = wanted and handle is not None and _load(handle.vendor, handle.binding) is not None
    return not comm.total(not found)


def _integers(*values: int) -> Array:
    return np.array(values, np.int32)


def _call(library: ctypes.CDLL, name: str, *arguments: Array | bytes | int) -> int:
    """Fortran takes every argument by reference, and after them the length of each string."""
    values = [_integers(each) if isinstance(each, int) else np.asarray(each) for each in arguments]
    lengths = [ctypes.c_size_t(len(each)) for each in arguments if isinstance(each, bytes)]
    return getattr(library, name + "_")(*(ctypes.c_void_p(value.ctypes.data) for value in values), *lengths)


def _solve_on_mesh(library: ctypes.CDLL, local: Array, descriptor: Array, levels: Array) -> tuple[Array, bool]:
    """This rank's part of the eigenvectors, and whether the library succeeded. It fills in `levels`."""
    vectors, status = np.zeros_like(local, order="F"), _integers(0)
    is_complex = local.dtype.kind == "c"
    name, kinds = ("pzheevd", (complex, float, np.int32)) if is_complex else ("pdsyevd", (float, np.int32))
    problem = b"V", b"L", len(levels), local, 1, 1, descriptor, levels, vectors, 1, 1, descriptor

    needs = [np.zeros(1, kind) for kind in kinds]
    _call(library, name, *problem, *(each for need in needs for each in (need, -1)), status)  # -1 asks for the size
    spaces = [np.zeros(_WORK_MARGIN * int(need[0].real) + _BLOCK * len(levels), need.dtype) for need in needs]
    _call(library, name, *problem, *(each for space in spaces for each in (space, len(space))), status)
    return vectors, status[0] == 0


def _start_mesh(library: ctypes.CDLL, handle: MpiHandle, shape: tuple[int, int]) -> int:
    """The library's number for a mesh of the first ranks, filled row by row. Collective."""
    context = _integers(_call(library, "sys2blacs_handle", handle.fortran))
    _call(library, "blacs_gridinit", context, b"R", *shape)
    return int(context[0])


def lowest_eigenstates(matrix: Array, count: int, comm: Communicator) -> tuple[Array, Array] | None:
    """The lowest levels, and their vectors (size, count), on every rank; or None if the library fails.

    All ranks give the whole matrix, in double precision. Ask `is_usable` first.
    """
    handle, size = comm.handle(), len(matrix)
    assert handle is not None
    library = _load(handle.vendor, handle.binding)
    assert library is not None
    longest_side = max(size // (_FEWEST_BLOCKS * _BLOCK), 1)
    height = min(isqrt(comm.size), longest_side)
    width = min(comm.size // height, longest_side)
    context = _start_mesh(library, handle, (height, width))
    levels, vectors, succeeded = np.zeros(size), np.zeros((size, count), matrix.dtype), True
    if comm.rank < height * width:
        # Blocks are dealt out in turn, along both sides.
        blocks = np.arange(size) // _BLOCK
        rows = np.flatnonzero(blocks % height == comm.rank // width)
        columns = np.flatnonzero(blocks % width == comm.rank % width)
        local = np.asfortranarray(matrix[np.ix_(rows, columns)])
        descriptor = _integers(_DENSE, context, size, size, _BLOCK, _BLOCK, 0, 0, len(rows))
        with threadpool_limits(free_threads(), "blas"):  # the library brings a BLAS of its own
            local, succeeded = _solve_on_mesh(library, local, descriptor, levels)
        _call(library, "blacs_gridexit", context)
        wanted = columns < count
        vectors[np.ix_(rows, columns[wanted])] = local[:, wanted]
    if comm.total(not succeeded):
        return None
    return comm.broadcast(levels[:count]), comm.sum(vectors)
