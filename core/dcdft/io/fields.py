"""Fields in a checkpoint. The file holds each whole, while a rank holds only a part at any time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import prod

import numpy as np

from dcdft.base.arrays import Array, Shape, Tree
from dcdft.grids.grid import Grid


@dataclass(frozen=True, eq=False)
class FieldLines:
    """Consecutive lines along z of some fields. Line (x, y) has the number x ny + y."""

    values: Array  # (fields, lines, nz)
    first_line: int
    shape: Shape  # of the whole array, (..., nx, ny, nz)


def field_pieces(group: str, name: str, fields: Array, grid: Grid) -> Iterator[tuple[str, Tree | None]]:
    """This rank's piece of a checkpoint, from its block of fields (..., nx, ny, nz). Collective."""
    yield group, {name: _as_lines(fields, grid)}


def _as_lines(fields: Array, grid: Grid) -> FieldLines:
    """A block would lie in the file as thousands of short stretches, so the ranks trade blocks for whole lines."""
    comm, (nx, ny, nz) = grid.mesh.comm, grid.shape
    count, shape = prod(fields.shape[:-3]), fields.shape[:-3] + grid.shape
    along_x, along_y, along_z = grid.block
    lines = np.add.outer(ny * np.arange(nx)[along_x], np.arange(ny)[along_y]).ravel()
    block = fields.reshape(count, len(lines), grid.block_shape[2])
    if comm.size == 1:
        return FieldLines(block, 0, shape)

    first_lines = [comm.share(nx * ny, rank).start for rank in range(comm.size)]
    cuts = np.searchsorted(lines, [*first_lines, nx * ny])
    outgoing = {
        rank: (lines[start:stop], along_z, block[:, start:stop])
        for rank, (start, stop) in enumerate(pairwise(cuts))
        if start < stop
    }
    mine = comm.share(nx * ny)
    values = np.empty((count, mine.stop - mine.start, nz), fields.dtype)
    for numbers, points, part in comm.deliver(outgoing).values():
        values[:, numbers - mine.start, points] = part
    return FieldLines(values, mine.start, shape)
