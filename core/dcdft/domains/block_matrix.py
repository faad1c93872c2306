"""The Hamiltonian in a basis of domain functions: dense blocks between neighbours, plus the projectors' low rank."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcdft.arrays import Array
from dcdft.parallel.communicator import Communicator
from dcdft.parallel.threads import parallel_map
from dcdft.scf.dense import adjoint, wide_type
from dcdft.scf.operator import Operator, lanczos_top


@dataclass(frozen=True, eq=False)
class Overlaps:
    """⟨β|φ⟩ between one domain's functions and the projectors that reach it."""

    rows: Array  # the projectors' numbers in the whole system
    values: Array  # (projectors, functions)


class BlockMatrix(Operator):
    """H = blocks + B† D B. Every rank holds the matrix, and works on its share of the bands."""

    width = 64  # enough for BLAS to run near its peak

    def __init__(
        self, sizes: list[int], halves: list[dict[int, Array]], overlaps: list[Overlaps], strengths: Array,
        comm: Communicator,
    ) -> None:  # fmt: skip
        """The block (α, β) is halves[α][β] + halves[β][α]†."""
        self.dtype, self.team, self._overlaps = overlaps[0].values.dtype, comm, overlaps
        self._strengths = strengths.astype(np.zeros(0, self.dtype).real.dtype)[:, None]
        starts = np.cumsum([0, *sizes])
        self.size, self.slices = int(starts[-1]), list(map(slice, starts, starts[1:]))
        blocks = [dict(row) for row in halves]
        for i, row in enumerate(halves):
            for j, block in row.items():
                blocks[j][i] = blocks[j].get(i, 0) + adjoint(block)
        # One product per domain: its blocks side by side, and its projectors after them.
        self._strips, self._columns = [], []
        for row, overlap in zip(blocks, overlaps, strict=True):
            self._strips.append(np.hstack([*row.values(), adjoint(overlap.values)], dtype=self.dtype))
            self._columns.append(
                np.concatenate([*(np.arange(starts[j], starts[j + 1]) for j in row), self.size + overlap.rows])
            )
        self._bound: float | None = None

    def projections(self, vectors: Array) -> Array:
        """⟨β|ψ⟩ for every projector of the system."""
        result = np.zeros((len(self._strengths), vectors.shape[1]), self.dtype)
        for rows, overlap in zip(self.slices, self._overlaps, strict=True):
            result[overlap.rows] += overlap.values @ vectors[rows]
        return result

    def step(self, block: Array, out: Array, scale: float = 1.0, shift: float = 0.0, keep: float = 0.0) -> Array:
        """out ← scale (H - shift) block + keep · out."""
        extended = np.vstack([block, self._strengths * self.projections(block)])
        for rows, strip, columns in zip(self.slices, self._strips, self._columns, strict=True):
            result = scale * (strip @ extended[columns] - shift * block[rows])
            out[rows] = result + keep * out[rows] if keep else result
        return out

    def _transform(self, function: Callable[[Array, slice], Array], vectors: Array, blocks: list[slice]) -> None:
        def update(columns: slice) -> None:
            vectors[:, columns] = function(vectors[:, columns].copy(), columns)

        parallel_map(update, blocks[::-1])

    def dense(self) -> Array:
        """The blocks as one matrix, in double precision, without the projectors."""
        matrix = np.zeros((self.size, self.size), wide_type(self.dtype))
        for rows, strip, columns in zip(self.slices, self._strips, self._columns, strict=True):
            matrix[rows, columns[columns < self.size]] = strip[:, columns < self.size]
        return matrix

    def upper_bound(self) -> float:
        if self._bound is None:
            start = np.random.default_rng(0).standard_normal((self.size, 1)).astype(self.dtype)
            self._bound = lanczos_top(self, start, 14)
        return self._bound
