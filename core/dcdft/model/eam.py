"""The embedded-atom method, E = Σ_i F(Σ_j ρ(r_ij)) + ½ Σ_ij φ(r_ij), in O(N) and in atomic units."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numba import njit
from scipy.interpolate import CubicHermiteSpline

from dcdft.base.arrays import Array, Tree
from dcdft.base.compiling import kernel
from dcdft.model.neighbours import neighbour_pairs

_SKIN = 1.0  # bohr beyond the cutoff that the neighbour list covers


@dataclass(frozen=True, eq=False)
class EamTables:
    """On uniform meshes that start at r = 0 and at `lowest_density`."""

    elements: tuple[str, ...]
    lattices: tuple[str, ...]  # each element's crystal, as the file names it
    embedding: Array  # (elements, densities) F
    densities: Array  # (source, receiver, radii) ρ
    pairs: Array  # (elements, elements, radii) r φ
    lowest_density: float
    density_step: float
    radius_step: float
    cutoff: float

    def scaled(self, energy: float, length: float) -> "EamTables":
        """With all energies and all lengths multiplied by these: Eq. 44 of the paper."""
        return replace(
            self,
            radius_step=length * self.radius_step,
            cutoff=length * self.cutoff,
            embedding=energy * self.embedding,
            pairs=energy * length * self.pairs,
        )

    def to_tree(self) -> Tree:
        return asdict(self) | {"elements": " ".join(self.elements), "lattices": " ".join(self.lattices)}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "EamTables":
        tuples: Tree = {name: tuple(tree[name].split()) for name in ("elements", "lattices")}
        return cls(**dict(tree) | tuples)


def _splines(values: Array) -> Array:
    """(..., intervals, 4) in units of the mesh step. Local slopes keep the kinks of real tables from ringing."""
    slopes = np.gradient(values, axis=-1)
    # Five-point differences, where there is room for them.
    slopes[..., 2:-2] = (values[..., :-4] - values[..., 4:] + 8 * (values[..., 3:-1] - values[..., 1:-3])) / 12
    spline = CubicHermiteSpline(np.arange(values.shape[-1]), values, slopes, axis=-1)
    return np.ascontiguousarray(np.moveaxis(spline.c, (0, 1), (-1, -2)))


@njit(inline="always")
def _lookup(spline: Array, x: float) -> tuple[float, float]:
    """Value and slope; a straight line beyond the ends."""
    inside = min(max(x, 0.0), float(len(spline)))
    n = min(int(inside), len(spline) - 1)
    t, a, b, c = inside - n, spline[n, 0], spline[n, 1], spline[n, 2]
    slope = (3 * a * t + 2 * b) * t + c
    return ((a * t + b) * t + c) * t + spline[n, 3] + slope * (x - inside), slope


@kernel(error_model="numpy")
def _energy_and_forces(
    positions: Array, kinds: Array, first: Array, second: Array, shifts: Array,
    embedding: Array, densities: Array, pairs: Array, meshes: tuple[float, ...],
) -> tuple[float, Array]:  # fmt: skip
    """Three passes: each atom's host density; F, with dF/dρ taking the density's place; then φ and all forces.

    Pair n runs from atom first[n] to atom second[n] moved by shifts[n]. Each pair is listed in both directions.
    """
    lowest, density_step, step, cutoff = meshes
    host, forces, distances, energy = np.zeros(len(positions)), np.zeros_like(positions), np.empty(len(first)), 0.0
    for n in range(len(first)):
        i, j, square = first[n], second[n], 0.0
        for c in range(3):
            square += (positions[j, c] - positions[i, c] + shifts[n, c]) ** 2
        distances[n] = np.sqrt(square)
        if distances[n] < cutoff:
            host[i] += _lookup(densities[kinds[j], kinds[i]], distances[n] / step)[0]
    for i in range(len(positions)):
        value, slope = _lookup(embedding[kinds[i]], (host[i] - lowest) / density_step)
        energy, host[i] = energy + value, slope / density_step
    for n in range(len(first)):
        i, j, r = first[n], second[n], distances[n]
        if r < cutoff:
            product, slope = _lookup(pairs[kinds[i], kinds[j]], r / step)
            energy += 0.5 * product / r
            pull = (
                0.5 * (slope / step - product / r) / r
                + host[i] * _lookup(densities[kinds[j], kinds[i]], r / step)[1] / step
            )
            for c in range(3):
                component = pull * (positions[j, c] - positions[i, c] + shifts[n, c]) / r
                forces[i, c] += component
                forces[j, c] -= component
    return energy, forces


class Eam:
    """For fixed atoms and cell. The neighbour list is kept until an atom has moved half its skin."""

    def __init__(self, tables: EamTables, symbols: Sequence[str], cell: Array, periodic: tuple[bool, ...]) -> None:
        self._kinds = np.array([tables.elements.index(symbol) for symbol in symbols], int)
        self._cell, self._periodic, self._cutoff = cell, periodic, tables.cutoff
        self._splines = _splines(tables.embedding), _splines(tables.densities), _splines(tables.pairs)
        meshes = tables.lowest_density, tables.density_step, tables.radius_step, tables.cutoff
        self._meshes = tuple(map(float, meshes))
        self._listed_at: Array | None = None

    def __call__(self, positions: Array) -> tuple[float, Array]:
        if self._listed_at is None or np.linalg.norm(positions - self._listed_at, axis=1).max() > _SKIN / 2:
            first, second, vectors = neighbour_pairs(positions, self._cell, self._periodic, self._cutoff + _SKIN)
            shifts = vectors - positions[second] + positions[first]  # whole periods
            self._list = np.ascontiguousarray(first), second, shifts
            self._listed_at = positions.copy()
        return _energy_and_forces(
            np.ascontiguousarray(positions), self._kinds, *self._list, *self._splines, self._meshes
        )
