"""The orbitals of one box, spin and k-point: how they start, improve and grow."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcdft.arrays import Array, Tree
from dcdft.grids.blocks import block_width
from dcdft.grids.grid import Box
from dcdft.grids.spheres import Sphere, scatter_add
from dcdft.scf.alignment import alignment, amplitudes
from dcdft.scf.dense import combine, gram
from dcdft.scf.eigensolvers import chebyshev, lobpcg, rayleigh_ritz
from dcdft.scf.hamiltonian import Hamiltonian
from dcdft.terms.ions import Ions

_CHEBYSHEV_FROM = 12  # bands; fewer would not fill a block, and LOBPCG's dense algebra is then cheap
_EMPTY_WEIGHT = 1e-3  # how much an empty band's error counts
TOP_OCCUPATION = 2e-5  # a fuller top band calls for more bands


def band_count(occupied: float, smeared: bool) -> int:
    """Bands to start with, for so many full ones. Large counts fill their last block, which costs nothing."""
    count = int(np.ceil(1.15 * occupied + 4 if smeared else 1.04 * occupied + 2))
    return -(-count // 16) * 16 if count > _CHEBYSHEV_FROM else count


def guard_bands(weights: Array) -> Array:
    """Marks the very top bands, if empty. They converge slowest, and are there to speed up the rest."""
    return (np.arange(len(weights)) >= len(weights) - max(2, len(weights) // 25)) & (weights < _EMPTY_WEIGHT)


def residual_targets(weights: Array, levels: Array, tolerance: float, floor: float) -> Array:
    """The residual norm that each band needs. Less occupied bands matter less.

    `tolerance` is for bands as wide as silicon's; the same residual is a larger error in narrower ones.
    """
    scale = float(np.clip(np.ptp(levels) / 0.6, 0.1, 1.5))
    targets = max(scale * tolerance, floor) / np.sqrt(np.maximum(weights, _EMPTY_WEIGHT))
    return np.maximum(targets, 0.02 * scale * guard_bands(weights))


def atomic_orbitals(box: Box, ions: Ions, atoms: Array, kpoint: Array, dtype: np.dtype) -> Array:
    """Bloch sums of some atoms' free orbitals in a box, (points, orbitals)."""
    vectors = np.zeros((box.grid.size, sum(len(ions.species[atom].orbitals) for atom in atoms)), dtype)
    first = 0
    for atom in atoms:
        sphere = Sphere.around(box, ions.positions[atom], ions.species[atom].orbitals)
        for function in (sphere.values() * (sphere.phases(kpoint) if kpoint.any() else 1)).astype(dtype):
            scatter_add(vectors[:, first], sphere.index, function)
            first += 1
    return vectors


class Bands:
    def __init__(self, hamiltonian: Hamiltonian, count: int, occupied: float, eigensolver: str) -> None:
        self.hamiltonian, self._eigensolver = hamiltonian, eigensolver
        self._most = hamiltonian.box.grid.size // 3
        self.vectors = np.zeros((hamiltonian.box.grid.size, 0), hamiltonian.dtype)
        self.levels = np.zeros(0)
        self._past: list[Array] = []  # newest first
        self._mixed = False  # whether the vectors span the right space without being its eigenvectors
        self.occupations = np.clip(occupied - np.arange(min(count, self._most)), 0, 1)

    def improve(self, ions: Ions, tolerance: float, weights: Array | None = None) -> bool:
        """Solve in the Hamiltonian's present potential, and return whether the tolerance was met.

        `weights` say how much each band matters; by default, its occupation does.
        """
        count = len(self.occupations)
        if self.vectors.shape[1] < count or self._mixed:
            self._mixed = False
            if not self.vectors.size:
                box = self.hamiltonian.box
                self.vectors = atomic_orbitals(
                    box, ions, ions.near(box, 0.0), self.hamiltonian.kpoint, self.vectors.dtype
                )
            self.levels, self.vectors = rayleigh_ritz(self.hamiltonian, self.vectors, count)
        weights = self.occupations if weights is None else weights
        targets = residual_targets(weights, self.levels, tolerance, self.hamiltonian.kinetic.rounding_error)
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

    def remember(self, steps: int) -> None:
        self._past = [self.vectors * amplitudes(self.occupations, self.vectors), *self._past][:steps]

    def predict(self, weights: list[float]) -> None:
        """The span of Σ_k w_k Y_k U_k, where U_k rotates each past step onto the newest."""
        newest = self._past[0]
        self.vectors, self._mixed = weights[0] * newest, True
        for weight, past in zip(weights[1:], self._past[1:], strict=False):
            self.vectors += combine(past, weight * alignment(gram(past, newest)))

    def to_tree(self) -> Tree:
        past = {str(age): vectors for age, vectors in enumerate(self._past)}
        return {"vectors": self.vectors, "levels": self.levels, "occupations": self.occupations, "past": past}

    def load(self, tree: Mapping[str, Any]) -> None:
        self.vectors = np.ascontiguousarray(tree["vectors"], self.vectors.dtype)
        self.levels, self.occupations = tree["levels"], tree["occupations"]
        self._past = [tree["past"][str(age)].astype(self.vectors.dtype) for age in range(len(tree["past"]))]
