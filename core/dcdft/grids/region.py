"""The points of the global grid that a rank's domains see, wherever their values are held."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.grids.grid import Grid


class Region:
    """Along each axis, every plane of any of the `boxes`. Collective over `comm`, like `fetch` and `collect`."""

    def __init__(self, grid: Grid, boxes: Iterable[Sequence[Array]], comm: Communicator) -> None:
        mesh = grid.mesh
        self._comm, self._block = comm, grid.block_shape
        self._spread = mesh.comm.size > 1
        self.planes = [np.arange(0 if self._spread else n) for n in grid.shape]
        if not self._spread:
            return
        for box in boxes:
            self.planes = [np.union1d(*pair) for pair in zip(self.planes, box, strict=True)]
        # Along each axis, the blocks that hold some of the planes: which block, where in the region, and where in it.
        axes = []
        for axis, planes in enumerate(self.planes):
            edges = mesh.edges(grid.shape[axis], axis)
            cuts = np.searchsorted(planes, edges)
            runs = enumerate(map(slice, cuts, cuts[1:]))
            axes.append([(i, run, planes[run] - edges[i]) for i, run in runs if run.stop > run.start])
        self._parts = {}  # by rank: where in the region its values go
        requests = {}  # by rank: the planes of its block that are wanted here
        for choice in product(*axes):
            place, here, there = zip(*choice, strict=True)
            holder = int(np.ravel_multi_index(place, mesh.counts))
            self._parts[holder], requests[holder] = (..., *here), there
        # By rank: the points of this rank's block that lie in its region.
        self._wanted = {rank: (..., *np.ix_(*planes)) for rank, planes in comm.deliver(requests).items()}

    def index(self, planes: Sequence[Array]) -> tuple:
        """Where a box's planes lie in an array over the region."""
        places = list(map(np.searchsorted, self.planes, planes))
        if all(np.array_equal(each, np.arange(len(own))) for each, own in zip(places, self.planes, strict=True)):
            return (...,)  # which copies nothing
        return ..., *np.ix_(*places)

    def zeros(self, count: int) -> Array:
        return np.zeros((count, *map(len, self.planes)))

    def fetch(self, fields: Array) -> Array:
        """From the ranks' blocks (count, ...) to the region."""
        if not self._spread:
            return fields
        values = self.zeros(len(fields))
        outgoing = {rank: fields[index] for rank, index in self._wanted.items()}
        for holder, part in self._comm.swap(outgoing, self._parts).items():
            values[self._parts[holder]] = part
        return values

    def collect(self, values: Array) -> Array:
        """The transpose: this rank's block of the sum of all ranks' values on their regions."""
        if not self._spread:
            return self._comm.sum(values)
        fields = np.zeros((len(values), *self._block))
        outgoing = {holder: np.ascontiguousarray(values[index]) for holder, index in self._parts.items()}
        for rank, part in self._comm.swap(outgoing, self._wanted).items():
            fields[self._wanted[rank]] += part
        return fields
