"""The ions on the grid: their Gaussian charges, short-ranged potentials and repulsion, all in O(N)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import erfc

from dcdft.base.arrays import Array
from dcdft.grids.grid import Box, Grid
from dcdft.grids.radial import RadialSet
from dcdft.grids.superposition import atoms_near_block, field_forces, superpose
from dcdft.model.forces import Forces
from dcdft.model.neighbours import neighbour_pairs
from dcdft.pseudo.species import Species
from dcdft.terms.sites import Sites

# Picks one of an element's spherical functions.
Choice = Callable[[Species], RadialSet | None]
_REPULSION_RANGE = 9  # widths of the Gaussians, at which erfc(r/2σ) is 2e-10


class Ions:
    """Ions at given positions (atoms, 3), measured from the grid's first point.

    Each ion is a Gaussian charge that joins the electrons in the Poisson equation. What that
    leaves of its potential, and of its repulsion from other ions, is short-ranged.

    A rank works on the atoms near its block of the grid. Forces come as that rank's part.
    Ions that are given no `sites` do not act on orbitals.
    """

    def __init__(self, grid: Grid, positions: Array, species: list[Species], sites: Sites | None = None) -> None:
        self.grid, self.positions, self.species = grid, positions, species
        elements = [kind.pseudo.element for kind in species]
        self.sites = sites or Sites(elements, {element: {} for element in elements})
        self.valences = np.array([kind.pseudo.valence for kind in species])
        self._width = species[0].width
        # The mean potential of a periodic cell is arbitrary. This is pw.x's choice; it matters to charged cells.
        self.offset = 2 * np.pi * self._width**2 * self.valences.sum() / grid.volume if all(grid.periodic) else 0.0

    def _functions(self, choose: Choice) -> list[RadialSet | None]:
        return list(map(choose, self.species))

    @cached_property
    def charge(self) -> Array:
        return superpose(self.grid, self.positions, self._functions(lambda species: species.ion_charge))

    @cached_property
    def potential(self) -> Array:
        return superpose(self.grid, self.positions, self._functions(lambda species: species.short_range)) + self.offset

    def core_density(self, grid: Grid) -> Array:
        return superpose(grid, self.positions, self._functions(lambda species: species.core_density))

    def atomic_density(self, scales: Array | None = None) -> Array:
        """The free atoms' valence densities, each times its scale."""
        return superpose(self.grid, self.positions, self._functions(lambda species: species.density), scales)

    def forces_from(self, choose: Choice, field: Array, grid: Grid | None = None) -> Forces:
        """-∂/∂R ∫ field × (the superposition of the chosen function of each atom)."""
        return field_forces(grid or self.grid, self.positions, self._functions(choose), field)

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array, Array]:
        """For each ordered pair that starts in this block: first atom, vector, Z Z' erfc(r/2σ)/r, and dE/dr over r."""
        grid, cutoff = self.grid, _REPULSION_RANGE * self._width
        near = atoms_near_block(grid, self.positions, 1.01 * cutoff)
        first, second, vectors = neighbour_pairs(self.positions[near], grid.cell, grid.periodic, cutoff)
        planes = np.floor(self.positions[near] @ grid.to_index).astype(int) % grid.shape
        at_home = np.all([(p >= b.start) & (p < b.stop) for p, b in zip(planes.T, grid.block, strict=True)], axis=0)
        kept = at_home[first]
        first, second, vectors = near[first[kept]], near[second[kept]], vectors[kept]
        r = np.linalg.norm(vectors, axis=1)
        x, charges = r / (2 * self._width), self.valences[first] * self.valences[second]
        energies = charges * erfc(x) / r
        return first, vectors, energies, -(energies + charges * np.exp(-x * x) / (np.sqrt(np.pi) * self._width)) / r**2

    @cached_property
    def correction_energy(self) -> float:
        """The repulsion of point ions minus that of the Gaussians, self-energies included."""
        self_energy = (self.valences**2).sum() / (2 * np.sqrt(np.pi) * self._width)
        repulsion = self.grid.mesh.comm.total(self._pairs[2].sum()) / 2
        return float(repulsion - self_energy - self.offset * self.valences.sum())

    def correction_forces(self) -> Forces:
        first, vectors, _, slopes = self._pairs
        forces = Forces.zeros(len(self.positions))
        forces.add_on(first, Forces(slopes[:, None] * vectors, -0.5 * (slopes * vectors.T) @ vectors))
        return forces

    @cached_property
    def _tree(self) -> KDTree:
        # In grid steps. Open axes get a period so long that nothing wraps.
        periods = np.where(self.grid.periodic, 1, 4) * np.array(self.grid.shape, float)
        return KDTree(self.positions @ self.grid.to_index % periods % periods, boxsize=periods)

    def near(self, box: Box, distance: float) -> Array:
        """The atoms, in order, that lie within `distance` of a box along each axis."""
        middles, half_widths = box.bounds
        half_widths = half_widths + distance / self.grid.plane_spacings
        found = np.array(self._tree.query_ball_point(middles, half_widths.max() + 1e-6, p=np.inf), int)
        periods = self._tree.boxsize
        gaps = abs((self._tree.data[found] - middles + periods / 2) % periods - periods / 2)
        return np.sort(found[(gaps <= half_widths + 1e-9).all(axis=1)])
