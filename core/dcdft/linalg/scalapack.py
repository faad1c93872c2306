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
from dcdft.linalg.dense import wide_type
from dcdft.linalg.lapack import wanted_count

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


def _solve_on_mesh(
    library: ctypes.CDLL, local: Array, descriptor: Array, levels: Array, with_vectors: bool
) -> tuple[Array, bool]:
    """This rank's part of the eigenvectors, and whether the library succeeded. It fills in `levels`."""
    vectors, status = np.zeros_like(local, order="F"), _integers(0)
    name, *kinds = ("pzheev", complex, float) if local.dtype.kind == "c" else ("pdsyev", float)
    if with_vectors:  # divide and conquer, which cannot do without them
        name, kinds = name + "d", [*kinds, np.int32]
    job = b"V" if with_vectors else b"N"
    problem = job, b"L", len(levels), local, 1, 1, descriptor, levels, vectors, 1, 1, descriptor

    needs: list[Array] = [np.zeros(1, kind) for kind in kinds]
    _call(library, name, *problem, *(each for need in needs for each in (need, -1)), status)  # -1 asks for the size
    spaces = [np.zeros(_WORK_MARGIN * int(need[0].real) + _BLOCK * len(levels), need.dtype) for need in needs]
    _call(library, name, *problem, *(each for space in spaces for each in (space, len(space))), status)
    return vectors, status[0] == 0


def _start_mesh(library: ctypes.CDLL, handle: MpiHandle, shape: tuple[int, int]) -> int:
    """The library's number for a mesh of the first ranks, filled row by row. Collective."""
    context = _integers(_call(library, "sys2blacs_handle", handle.fortran))
    _call(library, "blacs_gridinit", context, b"R", *shape)
    return int(context[0])


class _Mesh:
    """The first ranks, in a rectangle. Blocks of a matrix are dealt out to them in turn, along both sides."""

    def __init__(self, size: int, comm: Communicator) -> None:
        self._size, self._comm, longest_side = size, comm, max(size // (_FEWEST_BLOCKS * _BLOCK), 1)
        self.height = min(isqrt(comm.size), longest_side)
        self.width = min(comm.size // self.height, longest_side)
        self.has_this_rank = comm.rank < self.height * self.width

    def _has_rows(self, rank: int, rows: Array) -> Array:
        return rows // _BLOCK % self.height == rank // self.width

    def _rows(self, rank: int) -> Array:
        return np.flatnonzero(self._has_rows(rank, np.arange(self._size)))

    def _columns(self, rank: int, count: int) -> Array:
        return np.flatnonzero(np.arange(count) // _BLOCK % self.width == rank % self.width)

    def deal(self, strip: Array, rows_of: list[Array]) -> Array:
        """This rank's blocks, in double precision, from the ranks' strips of rows."""
        me, members = self._comm.rank, range(self.height * self.width)
        outgoing = {
            rank: strip[np.ix_(self._has_rows(rank, rows_of[me]), self._columns(rank, self._size))] for rank in members
        }
        rows = self._rows(me)
        local = np.empty((len(rows), len(self._columns(me, self._size))), wide_type(strip.dtype), order="F")
        for rank, part in self._comm.deliver(outgoing).items():
            local[np.searchsorted(rows, rows_of[rank][self._has_rows(me, rows_of[rank])])] = part
        return local

    def collect(self, local: Array, rows_of: list[Array], count: int) -> Array:
        """The way back, for the first `count` columns."""
        me, outgoing = self._comm.rank, {}
        if self.has_this_rank:
            rows, local = self._rows(me), local[:, : len(self._columns(me, count))]
            for rank, theirs in enumerate(rows_of):
                outgoing[rank] = local[np.searchsorted(rows, theirs[self._has_rows(me, theirs)])]
        strip = np.empty((len(rows_of[me]), count), local.dtype)
        for rank, part in self._comm.deliver(outgoing).items():
            strip[np.ix_(self._has_rows(rank, rows_of[me]), self._columns(rank, count))] = part
        return strip


def lowest_eigenstates(
    strip: Array, rows_of: list[Array], comm: Communicator, count: int, highest: float = -np.inf
) -> tuple[Array, Array] | None:
    """`lapack.lowest_eigenstates`, from and to the rows `rows_of[comm.rank]`; or None if the library fails.

    Ask `is_usable` first.
    """
    handle, size = comm.handle(), strip.shape[1]
    assert handle is not None
    library = _load(handle.vendor, handle.binding)
    assert library is not None
    mesh = _Mesh(size, comm)
    context = _start_mesh(library, handle, (mesh.height, mesh.width))
    levels, local, succeeded = np.zeros(size), mesh.deal(strip, rows_of), True
    if mesh.has_this_rank:
        descriptor = _integers(_DENSE, context, size, size, _BLOCK, _BLOCK, 0, 0, len(local))
        with threadpool_limits(free_threads(), "blas"):  # the library brings a BLAS of its own
            local, succeeded = _solve_on_mesh(library, local, descriptor, levels, with_vectors=count > 0)
        _call(library, "blacs_gridexit", context)
    if comm.total(not succeeded):
        return None
    levels = comm.broadcast(levels)
    return levels, mesh.collect(local, rows_of, wanted_count(levels, count, highest)).astype(strip.dtype, copy=False)
