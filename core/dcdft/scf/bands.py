"""The orbitals of one box, spin and k-point: how they start, improve and grow."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcdft.arrays import Array, Tree
from dcdft.grids.blocks import block_width
from dcdft.grids.spheres import Sphere
from dcdft.scf.eigensolvers import chebyshev, lobpcg, rayleigh_ritz
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.terms.ions import Ions

_CHEBYSHEV_FROM = 12  # bands; for fewer, LOBPCG's dense algebra is cheap and its preconditioner wins
_EMPTY_WEIGHT = 1e-3  # how much an empty band's error counts
TOP_OCCUPATION = 2e-5  # a fuller top band calls for more bands


def band_count(occupied: float, smeared: bool) -> int:
    """Bands to start with, for so many full ones. Large counts fill their last block, which costs nothing."""
    count = int(np.ceil(1.15 * occupied + 4 if smeared else 1.04 * occupied + 2))
    return -(-count // 16) * 16 if count > _CHEBYSHEV_FROM else count


def residual_targets(occupations: Array, tolerance: float) -> Array:
    """The residual norm that each band needs: less occupied bands matter less, and the very top ones hardly at all."""
    weights = np.maximum(occupations, _EMPTY_WEIGHT)
    guard = len(weights) - max(2, len(weights) // 25)
    targets = tolerance / np.sqrt(weights)
    targets[guard:] = np.where(occupations[guard:] < _EMPTY_WEIGHT, np.maximum(targets[guard:], 0.02), targets[guard:])
    return targets


class Bands:
    def __init__(self, hamiltonian: Hamiltonian, count: int, occupied: float, eigensolver: str, seed: list[int]) -> None:
        self.hamiltonian, self._eigensolver, self._seed = hamiltonian, eigensolver, seed
        self._most = hamiltonian.box.grid.size // 3
        self.vectors = np.zeros((hamiltonian.box.grid.size, 0), hamiltonian.dtype)
        self.levels = np.zeros(0)
        self.occupations = np.clip(occupied - np.arange(min(count, self._most)), 0, 1)

    def improve(self, ions: Ions, tolerance: float, targets: Array | None = None) -> bool:
        """Solve in the Hamiltonian's present potential, and return whether the tolerance was met."""
        count = len(self.occupations)
        if self.vectors.shape[1] < count:
            start = self.vectors if self.vectors.size else self._atomic_orbitals(ions, count)
            self.levels, self.vectors = rayleigh_ritz(self.hamiltonian, self._padded(start, count), count)
        if targets is None:
            targets = residual_targets(self.occupations, max(tolerance, self.hamiltonian.kinetic.rounding_error))
        if self._eigensolver == "lobpcg" or (self._eigensolver == "auto" and count <= _CHEBYSHEV_FROM):
            self.levels, self.vectors, reached = lobpcg(self.hamiltonian, self.vectors, targets)
        else:
            self.levels, self.vectors, reached = chebyshev(self.hamiltonian, self.vectors, targets)
        return reached

    def grow(self, count: int = 0) -> bool:
        """Ask for more bands at the next solve: `count` in all, or some more. False if the box has no room."""
        present, width = len(self.occupations), block_width(self.vectors.dtype)
        count = count or (present + 4 if present < _CHEBYSHEV_FROM else -(-int(1.1 * present) // width) * width)
        self.occupations = np.pad(self.occupations, (0, max(min(count, self._most) - present, 0)))
        return len(self.occupations) > present

    def _atomic_orbitals(self, ions: Ions, count: int) -> Array:
        box, kpoint = self.hamiltonian.box, self.hamiltonian.kpoint
        atoms = ions.near(box, 0.0)
        vectors = np.zeros((box.grid.size, sum(len(ions.species[a].orbitals) for a in atoms)), self.vectors.dtype)
        first = 0
        for atom in atoms:
            sphere = Sphere.around(box, ions.positions[atom], ions.species[atom].orbitals)
            values = sphere.values() * (sphere.phases(kpoint) if kpoint.any() else 1)
            points, place = np.unique(sphere.index, return_inverse=True)
            summed = np.zeros((len(values), len(points)), values.dtype)
            for row, function in zip(summed, values, strict=True):
                np.add.at(row, place, function)
            vectors[points, first : first + len(values)] = summed.T
            first += len(values)
        return vectors

    def _padded(self, vectors: Array, count: int) -> Array:
        """`vectors`, and smooth random ones if they are fewer than `count`."""
        if vectors.shape[1] >= count:
            return vectors
        generator = np.random.default_rng([*self._seed, vectors.shape[1]])
        noise = generator.standard_normal((len(vectors), count - vectors.shape[1]), np.float32).astype(vectors.dtype)
        for _ in range(3):
            noise = self.hamiltonian.precondition(noise)
        return np.hstack([vectors, noise])

    def to_tree(self) -> Tree:
        return {"vectors": self.vectors, "levels": self.levels, "occupations": self.occupations}

    def load(self, tree: Mapping[str, Any]) -> None:
        self.vectors = np.ascontiguousarray(tree["vectors"], self.vectors.dtype)
        self.levels, self.occupations = tree["levels"], tree["occupations"]
