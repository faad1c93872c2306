"""Fields in a checkpoint. The file holds each whole; a rank reads or writes only its own block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

from dcdft.base.arrays import Array, Shape, Tree
from dcdft.grids.grid import Grid


@dataclass(frozen=True, eq=False)
class FieldBlock:
    shape: Shape  # of the whole array
    block: tuple[slice, ...]  # of its last three axes
    values: Array


def field_pieces(group: str, name: str, fields: Array, grid: Grid) -> Iterator[tuple[str, Tree | None]]:
    """Pieces of a checkpoint, from each rank's block of fields (..., nx, ny, nz)."""
    comm = grid.mesh.comm
    mine = FieldBlock(fields.shape[:-3] + grid.shape, grid.block, fields)
    for rank in range(comm.size):
        yield group, comm.to_root({name: mine}, rank)
