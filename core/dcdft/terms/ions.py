"""The ions on the grid: their Gaussian charges, short-ranged potentials and repulsion, all in O(N)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import erfc

from dcdft.base.arrays import Array
from dcdft.grids.grid import Box, Grid
from dcdft.grids.radial import RadialSet
from dcdft.grids.superposition import atoms_near_block, field_forces, reach_beyond_block, superpose
from dcdft.model.forces import Forces
from dcdft.model.neighbours import neighbour_pairs
from dcdft.pseudo.species import Species
from dcdft.terms.sites import Sites

# Picks one of an element's spherical functions.
Choice = Callable[[Species], RadialSet | None]
_REPULSION_RANGE = 9  # widths of the Gaussians, at which erfc(r/2σ) is 2e-10
_USUAL_REACH = 24.0  # bohr beyond a rank's block; a longer one takes another pass over all atoms


class AtomSpecies(list[Species]):
    """The species of every atom, and what follows from them alone. One list serves all steps, and is never changed."""

    @cached_property
    def distinct(self) -> list[Species]:
        return list(dict.fromkeys(self))

    @cached_property
    def valences(self) -> Array:
        return np.array([kind.pseudo.valence for kind in self])

    @cached_property
    def valence_sums(self) -> tuple[float, float]:
        """Σ Z and Σ Z²."""
        return self.valences.sum(), (self.valences**2).sum()


class _Neighbourhood:
    """The atoms within some reach of a rank's block, along each axis."""

    def __init__(self, grid: Grid, positions: Array, reach: float) -> None:
        self.reach, self.atoms = reach, atoms_near_block(grid, positions, reach)
        self._grid, self.positions = grid, positions[self.atoms]

    @cached_property
    def tree(self) -> KDTree:
        # In grid steps. Open axes get a period so long that nothing wraps.
        periods = np.where(self._grid.periodic, 1, 4) * np.array(self._grid.shape, float)
        return KDTree(self.positions @ self._grid.to_index % periods % periods, boxsize=periods)


class Ions:
    """Ions at given positions (atoms, 3), measured from the grid's first point.

    Each ion is a Gaussian charge that joins the electrons in the Poisson equation. What that
    leaves of its potential, and of its repulsion from other ions, is short-ranged.

    A rank works on the atoms near its block of the grid. Forces come as that rank's part.
    Ions that are given no `sites` do not act on orbitals.
    """

    def __init__(self, grid: Grid, positions: Array, species: list[Species], sites: Sites | None = None) -> None:
        self.grid, self.positions = grid, positions
        self.species = species if isinstance(species, AtomSpecies) else AtomSpecies(species)
        self.sites = sites or Sites([""] * len(species), {"": {}})
        self.valences, self._width = self.species.valences, species[0].width
        # The mean potential of a periodic cell is arbitrary. This is pw.x's choice; it matters to charged cells.
        valence = self.species.valence_sums[0]
        self.offset = 2 * np.pi * self._width**2 * valence / grid.volume if all(grid.periodic) else 0.0
        self._nearby: _Neighbourhood | None = None

    def with_sites(self, sites: Sites) -> "Ions":
        """The same ions, with other functions on them."""
        other = Ions(self.grid, self.positions, self.species, sites)
        other._nearby = self._nearby
        return other

    def _neighbourhood(self, reach: float) -> _Neighbourhood:
        """With at least this reach, and two planes to spare for a finer grid's block."""
        reach, nearby = reach + 2 * self.grid.plane_spacings.max(), self._nearby
        if nearby is None or nearby.reach < reach:
            nearby = self._nearby = _Neighbourhood(self.grid, self.positions, max(1.5 * reach, _USUAL_REACH))
        return nearby

    def _near_block(self, grid: Grid, distance: float) -> Array:
        nearby = self._neighbourhood(distance)
        return nearby.atoms[atoms_near_block(grid, nearby.positions, distance)]

    def _functions(self, choose: Choice, grid: Grid) -> tuple[Array, list[RadialSet | None]]:
        """The atoms whose chosen function may reach this rank's block, and those functions."""
        chosen = {kind: choose(kind) for kind in self.species.distinct}
        atoms = self._near_block(grid, max((each.cutoff for each in chosen.values() if each is not None), default=0.0))
        return atoms, [chosen[self.species[atom]] for atom in atoms.tolist()]

    def _superposed(self, choose: Choice, grid: Grid, scales: Array | None = None) -> Array:
        atoms, functions = self._functions(choose, grid)
        return superpose(grid, self.positions[atoms], functions, None if scales is None else scales[atoms])

    @cached_property
    def charge(self) -> Array:
        return self._superposed(lambda species: species.ion_charge, self.grid)

    @cached_property
    def potential(self) -> Array:
        return self._superposed(lambda species: species.short_range, self.grid) + self.offset

    def core_density(self, grid: Grid) -> Array:
        return self._superposed(lambda species: species.core_density, grid)

    def core_tau(self, grid: Grid) -> Array:
        return self._superposed(lambda species: species.core_tau, grid)

    def atomic_density(self, scales: Array | None = None) -> Array:
        """The free atoms' valence densities, each times its scale."""
        return self._superposed(lambda species: species.density, self.grid, scales)

    def atomic_kinetic_density(self, scales: Array | None = None) -> Array:
        """The same for their `Density.kinetic`."""
        return self._superposed(lambda species: species.kinetic_density, self.grid, scales)

    def forces_from(self, choose: Choice, field: Array, grid: Grid | None = None) -> Forces:
        """-∂/∂R ∫ field × (the superposition of the chosen function of each atom)."""
        grid, forces = grid or self.grid, Forces.zeros(len(self.positions))
        atoms, functions = self._functions(choose, grid)
        forces.add_on(atoms, field_forces(grid, self.positions[atoms], functions, field))
        return forces

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array, Array]:
        """For each ordered pair that starts in this block: first atom, vector, Z Z' erfc(r/2σ)/r, and dE/dr over r."""
        grid, cutoff = self.grid, _REPULSION_RANGE * self._width
        near = self._near_block(grid, 1.01 * cutoff)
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
        valence, squares = self.species.valence_sums
        self_energy = squares / (2 * np.sqrt(np.pi) * self._width)
        repulsion = self.grid.mesh.comm.total(self._pairs[2].sum()) / 2
        return float(repulsion - self_energy - self.offset * valence)

    def correction_forces(self) -> Forces:
        first, vectors, _, slopes = self._pairs
        forces = Forces.zeros(len(self.positions))
        forces.add_on(first, Forces(slopes[:, None] * vectors, -0.5 * (slopes * vectors.T) @ vectors))
        return forces

    def near(self, box: Box, distance: float) -> Array:
        """The atoms, in order, that lie within `distance` of a box along each axis."""
        grid, (middles, half_widths) = self.grid, box.bounds
        half_widths = half_widths + distance / grid.plane_spacings
        nearby = self._neighbourhood(reach_beyond_block(grid, middles, half_widths))
        found = np.array(nearby.tree.query_ball_point(middles, half_widths.max() + 1e-6, p=np.inf), int)
        periods = nearby.tree.boxsize
        gaps = abs((nearby.tree.data[found] - middles + periods / 2) % periods - periods / 2)
        return nearby.atoms[np.sort(found[(gaps <= half_widths + 1e-9).all(axis=1)])]
