"""The Kohn-Sham Hamiltonian of one box, spin and k-point."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.grids.grid import Box
from dcdft.grids.kinetic import Kinetic
from dcdft.grids.weighted_kinetic import WeightedKinetic
from dcdft.linalg.blocks import block_width, empty_block, empty_like
from dcdft.linalg.operator import Operator, lanczos_bounds
from dcdft.linalg.spread import Spread
from dcdft.scf.parts import PARTS, Nonlocal, Part
from dcdft.terms.ions import Ions

_SMOOTHINGS = 3  # by the preconditioner


class Hamiltonian(Operator):
    """H = -½∇² + v(r) + Σ parts. The first two act together, in one pass over memory.

    For a meta-GGA, `weighted_kinetic` takes the place of those two.
    """

    def __init__(
        self, box: Box, ions: Ions, kpoint: Array, dtype: DTypeLike, team: Communicator, by_rows: bool = False
    ) -> None:
        """With `by_rows`, the ranks of `team` each hold a share of the grid points of all vectors."""
        self.team, self.width = SERIAL if by_rows else team, block_width(dtype)
        self.spread = Spread(team if by_rows else SERIAL, box.grid.size)
        self.box, self.kpoint, self.dtype = box, kpoint, np.dtype(dtype)
        self.kinetic = Kinetic(box.grid, kpoint, dtype)
        self.parts: dict[object, Part] = {}  # by kind
        self.local_potential = self._diagonal = np.zeros(0)  # v (points,), and v as the kinetic operator takes it
        self.weighted_kinetic: WeightedKinetic | None = None
        self.move(ions)

    def move(self, ions: Ions) -> None:
        if (box := self.box.on(ions.grid)) is not self.box:
            self.box, self.kinetic = box, Kinetic(box.grid, self.kpoint, self.dtype)
        self.parts |= {kind: kind(self.box, ions, self.kpoint, self.dtype) for kind in PARTS}
        self.projectors = cast(Nonlocal, self.parts[Nonlocal])
        self._bound: tuple[float, Array] | None = None

    def set_potential(self, in_box: Array, on_sites: Array, mu: Array | None = None) -> None:
        """One spin's part of a Potential: (nx, ny, nz), (entries,), and for a meta-GGA (nx, ny, nz) again."""
        if mu is not None:
            self.weighted_kinetic, self._bound = WeightedKinetic(self.kinetic, mu, in_box), None
        self._diagonal = self.kinetic.diagonal(in_box)
        if self.kinetic.is_inverted_exactly:  # no other eigensolver needs it
            self.local_potential = in_box.astype(self._diagonal.dtype).ravel()
        for part in self.parts.values():
            part.set_potential(in_box, on_sites)

    def step(
        self, block: Array, out: Array, scale: float = 1.0, shift: Array | float = 0.0, keep: float = 0.0
    ) -> Array:
        """out ← scale (H - shift) block + keep · out, for one block. Each column may have its own shift."""
        if self.weighted_kinetic:
            self.weighted_kinetic.apply(block, out, scale, shift, keep)
        else:
            self.kinetic.apply(block, out, self._diagonal, scale, shift, keep)
        for part in self.parts.values():
            part.apply(block, out, scale)
        return out

    def _transform(self, function: Callable[[Array, slice], Array], vectors: Array, blocks: list[slice]) -> None:
        self.spread.transform(function, vectors, vectors, blocks)

    def apply_alone(self, vectors: Array, shifts: Array | None = None) -> Array:
        """Hψ, or (H - shift) ψ with a shift for each band."""
        padded = np.zeros(vectors.shape[1] + self.width)
        padded[: vectors.shape[1]] = 0 if shifts is None else shifts

        def times(block: Array, columns: slice) -> Array:
            return self.step(block, empty_like(block), shift=padded[columns.start :][: self.width])

        return self.spread.transform(times, vectors, empty_like(vectors))

    def smoothed(self, vectors: Array) -> Array:
        preconditioner = self.kinetic.preconditioner

        def smooth(block: Array, _columns: slice) -> Array:
            other = empty_like(block)
            for _ in range(_SMOOTHINGS):
                block, other = preconditioner(block, other), block
            return block

        return self.spread.transform(smooth, vectors, vectors)

    def upper_bound(self) -> float:
        """One Lanczos estimate per geometry, plus the potential's rise since."""
        if self._bound is None:
            start = empty_block(self.box.grid.size, self.dtype)
            start[:] = np.random.default_rng(0).random(start.shape, np.float32)
            # Alternating signs start near the top of the spectrum.
            start *= ((-1) ** sum(np.ix_(*map(np.arange, self.box.grid.shape)))).reshape(-1, 1).astype(np.float32)
            self._bound = lanczos_bounds(self, start, 10)[1], self._diagonal
        top, diagonal = self._bound
        return top + max(float((self._diagonal - diagonal).max()), 0.0)
