"""A Hamiltonian in a basis of domain functions: dense blocks between domains that are near each other."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.threads import parallel_map
from dcdft.linalg.block_row import BlockRow
from dcdft.linalg.dense import adjoint
from dcdft.linalg.operator import Operator, lanczos_bounds
from dcdft.linalg.products import for_real_view

# The block (α, β) of a Hermitian matrix is halves[α][β] + halves[β][α]†. Each domain has its own, halves[α][α].
Halves = dict[int, dict[int, Array]]

_STEPS_FOR_TOP, _STEPS_FOR_BOTTOM = 14, 40  # of Lanczos's method, to bound the spectrum


def row_slices(sizes: dict[int, int]) -> dict[int, slice]:
    """Each domain's rows in a vector of coefficients."""
    starts = np.cumsum([0, *sizes.values()]).tolist()
    return dict(zip(sizes, map(slice, starts, starts[1:]), strict=True))


def dense_matrix(halves: Halves, subspaces: dict[int, Array | None]) -> tuple[Array, dict[int, slice]]:
    """The matrix between some domains, and their rows in it. A domain's subspace (functions, kept) may be None: all."""
    own = {i: halves[i][i] for i in subspaces}
    slices = row_slices({i: (own[i] if kept is None else kept).shape[1] for i, kept in subspaces.items()})
    size = max(part.stop for part in slices.values())
    matrix = np.zeros((size, size), next(iter(own.values())).dtype)
    for i, left in subspaces.items():
        for j, block in halves[i].items():
            if j in subspaces:
                block = block if left is None else adjoint(left) @ block
                block = block if subspaces[j] is None else block @ subspaces[j]
                matrix[slices[i], slices[j]] = block
    for rows in slices.values():  # add the adjoint strip by strip, with no second matrix
        strip = matrix[rows, : rows.stop] + adjoint(matrix[: rows.stop, rows])
        matrix[rows, : rows.stop], matrix[: rows.stop, rows] = strip, adjoint(strip)
    return matrix, slices


def start_step(block: Array, out: Array, scale: float, shift: float, keep: float) -> None:
    """The part of `Operator.step` without H: out ← keep · out - scale · shift · block."""
    if keep:
        out *= keep
        out -= scale * shift * block
    else:  # `out` may hold anything
        np.multiply(block, -scale * shift, out=out)


class DomainOperator(Operator):
    """Acts on coefficients in a basis of domain functions."""

    width = 64  # enough for the products to run near their peak
    dtype: np.dtype
    size: int  # of the whole basis
    slices: dict[int, slice]  # the rows of each domain that this rank holds
    _bound: float | None = None

    @abstractmethod
    def draws(self, draw: Callable[[int], Array]) -> Array:
        """This rank's rows of draw(size), for random numbers that must not depend on how the rows are spread."""

    def upper_bound(self) -> float:
        if self._bound is None:
            self._bound = self._bounds(_STEPS_FOR_TOP)[1]
        return self._bound

    def lower_bound(self) -> float:
        return self._bounds(min(_STEPS_FOR_BOTTOM, self.size))[0]

    def _bounds(self, steps: int) -> tuple[float, float]:
        generator = np.random.default_rng(0)
        return lanczos_bounds(self, self.draws(lambda rows: generator.standard_normal((rows, 1))), steps)


class BlockMatrix(DomainOperator):
    """Every rank holds the matrix, and works on its share of the bands."""

    def __init__(self, halves: Halves, comm: Communicator) -> None:
        self.dtype, self.team = halves[0][0].dtype, comm
        self.slices = row_slices({i: len(row[i]) for i, row in halves.items()})
        self.size = self.slices[len(halves) - 1].stop
        blocks = {i: dict(row) for i, row in halves.items()}
        for i, row in halves.items():
            for j, block in row.items():
                blocks[j][i] = blocks[j].get(i, 0) + adjoint(block)
        self._rows = {i: BlockRow(row, self.slices, self.dtype) for i, row in blocks.items()}

    def step(self, block: Array, out: Array, scale: float = 1.0, shift: float = 0.0, keep: float = 0.0) -> Array:
        """out ← scale (H - shift) block + keep · out."""
        start_step(block, out, scale, shift, keep)
        factor = for_real_view(np.multiply(block, scale, dtype=self.dtype))
        for i, row in self._rows.items():
            row.add_product(out[self.slices[i]], factor)
        return out

    def _transform(self, function: Callable[[Array, slice], Array], vectors: Array, blocks: list[slice]) -> None:
        def update(columns: slice) -> None:
            vectors[:, columns] = function(vectors[:, columns].copy(), columns)

        parallel_map(update, blocks[::-1])

    def draws(self, draw: Callable[[int], Array]) -> Array:
        return draw(self.size).astype(self.dtype)
