"""The average of densities and potentials, on the grid and on sites, over operations that map the grid onto itself.

Other operations would need the density between the points, and it has shorter waves than the grid can hold. Averaging
only the longer ones, in reciprocal space, leaves titanium's energy wrong by 7 meV/atom.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.grid import Grid
from dcdft.grids.radial import MONOMIALS, RadialSet
from dcdft.symmetry.operations import Operations
from dcdft.terms.sites import Site, Sites

_SAMPLE_POINTS = 40  # far more than a shell has functions


class FieldAverage:
    """Takes whole fields (spins, nx, ny, nz). It is its own transpose."""

    def __init__(self, operations: Operations, grid: Grid, spins: int) -> None:
        self._orbits = _point_orbits(operations, grid, spins)
        self._orbit_sizes = np.bincount(self._orbits)[self._orbits]

    def __call__(self, fields: Array) -> Array:
        sums = np.bincount(self._orbits, fields.ravel())
        return (sums[self._orbits] / self._orbit_sizes).reshape(fields.shape)


def _point_orbits(operations: Operations, grid: Grid, spins: int) -> Array:
    """For each spin and point, flattened, the first of those that it is mapped onto."""
    points = np.ix_(*(np.arange(n, dtype=np.int32) for n in grid.shape))
    firsts = np.arange(spins * grid.size).reshape(spins, -1)
    for part in operations.pure_translations(), operations.cosets():
        before = firsts.copy()
        matrices, shifts = (np.rint(each).astype(int).tolist() for each in part.in_steps(grid))
        for matrix, shift, flip in zip(matrices, shifts, part.flips, strict=True):
            x, y, z = (
                (sum(factor * along for factor, along in zip(row, points, strict=True) if factor) + offset) % n
                for row, offset, n in zip(matrix, shift, grid.shape, strict=True)
            )
            images = ((x * grid.shape[1] + y) * grid.shape[2] + z).ravel()
            np.minimum(firsts, (before[::-1] if flip else before).take(images, axis=1), out=firsts)
    return firsts.ravel()


def mixing_matrices(functions: RadialSet, rotations: Array) -> Array:
    """D (rotations, functions, functions) in β_i(R r) = Σ_j D_ij β_j(r), fitted shell by shell at some points."""
    points = np.random.default_rng(0).standard_normal((_SAMPLE_POINTS, 3))
    powers = MONOMIALS[: functions.angular.shape[1]]

    def angular_parts(at: Array) -> Array:
        return np.prod(at[..., None, :] ** powers, axis=-1) @ functions.angular.T

    plain, rotated = angular_parts(points), angular_parts(points @ rotations.transpose(0, 2, 1))
    matrices = np.zeros((len(rotations), len(functions), len(functions)))
    for radial in np.unique(functions.radial):
        shell = np.flatnonzero(functions.radial == radial)
        fitted = np.linalg.pinv(plain[:, shell]) @ rotated[..., shell]
        matrices[:, shell[:, None], shell] = fitted.transpose(0, 2, 1)
    return matrices


class SiteAverage:
    """Takes the `on_sites` (spins, entries) of a Density or a Potential."""

    def __init__(self, operations: Operations, sites: Sites) -> None:
        self._operations = operations
        alike: dict[tuple[str, int], list[Site]] = {}
        for site in sites.with_matrices():
            alike.setdefault((site.term, int(operations.atom_maps[:, site.atom].min())), []).append(site)
        self._groups = [
            (group, mixing_matrices(group[0].projectors.functions, operations.cartesian)) for group in alike.values()
        ]

    def __call__(self, flat: Array) -> Array:
        operations, result = self._operations, np.zeros(flat.shape)
        for group, mixings in self._groups:
            atoms = np.array([site.atom for site in group])
            matrices = np.stack([site.matrix(flat) for site in group], axis=1)
            total = np.zeros(matrices.shape)
            for mixing, flip, atom_map in zip(mixings, operations.flips, operations.atom_maps, strict=True):
                turned = mixing @ (matrices[::-1] if flip else matrices) @ mixing.T
                total[:, np.searchsorted(atoms, atom_map[atoms])] += turned
            for number, site in enumerate(group):
                site.matrix(result)[:] = total[:, number] / len(operations)
        return result
