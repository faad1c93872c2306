"""Soft walls: an atom that is a distance d beyond one has the energy k d²/2. All in atomic units.

A wall is carried along by a cell that changes, as a fixed atom is, but a sphere keeps its radius.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.model.constraints import nearest_images
from dcdft.model.steering_settings import WallSettings
from dcdft.model.surface import Point
from dcdft.model.system import System, numbered_atoms


class Wall:
    def __init__(self, system: System, settings: WallSettings) -> None:
        self._system, self._settings = system, settings
        self._stiffness = settings.stiffness * BOHR**2 / HARTREE
        self.atoms = numbered_atoms(settings.atoms or [(1, len(system))], len(system), "walls.atoms")

    def depths(self, positions: Array, cell: Array) -> tuple[Array, Array, Array]:
        """Each atom's depth d (atoms,), the outward direction n (atoms, 3), and the l in ∂d/∂ε = l n nᵀ (atoms,)."""
        system, sphere, plane = self._system, self._settings.sphere, self._settings.plane
        strain = np.linalg.solve(system.cell, cell) if all(system.periodic) else np.eye(3)
        if sphere:
            vectors = nearest_images(positions - np.array(sphere.centre) / BOHR @ strain, cell, system.periodic)
            lengths = np.linalg.norm(vectors, axis=1)
            depths, outwards = lengths - sphere.radius / BOHR, vectors / np.maximum(lengths, 1e-30)[:, None]
        else:
            assert plane is not None
            normal = np.linalg.solve(strain, np.array(plane.normal) / np.abs(plane.normal).max())
            normal /= np.linalg.norm(normal)
            depths = lengths = (positions - np.array(plane.point) / BOHR @ strain) @ normal
            outwards = np.broadcast_to(normal, positions.shape)
        return np.maximum(depths, 0) * self.atoms, outwards, lengths

    def __call__(self, point: Point) -> Point:
        depths, outwards, lengths = self.depths(point.positions, point.cell)
        forces = -self._stiffness * depths[:, None] * outwards
        return point.plus(
            self._stiffness * float(depths @ depths) / 2, forces, (lengths[:, None] * outwards).T @ forces
        )
