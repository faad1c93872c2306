"""Distances and angles that are held exactly, by forces Σ λ ∇ξ. All in atomic units.

Everything follows from solving with the metric Z = ∇ξ M⁻¹ ∇ξᵀ. It is as sparse as the constraints are, so
separate molecules cost time in proportion to their number.
"""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from dcdft.base.arrays import Array
from dcdft.drivers.dynamics.coordinates import Coordinates
from dcdft.errors import StepFailed
from dcdft.model.surface import Point
from dcdft.model.system import System

TOLERANCE = 1e-10  # bohr or radians
MOST_ITERATIONS = 500
_LONGEST_STRIDE = 0.1  # of a coordinate that is brought to a distant target, so that its gradient stays a guide
_DEPENDENT = 1e-10  # the share of a constraint's diagonal element in Z that the others must leave
_PROBE = 1e-4  # bohr


class Unsatisfiable(StepFailed):
    pass


class Rigid:
    def __init__(self, system: System, coordinates: Coordinates) -> None:
        self.system, self.coordinates = system, coordinates
        # Z has a term for each pair of places, among the constraints' atoms, that hold the same atom.
        places = coordinates.atoms.ravel()
        holds = csc_array((np.ones(len(places)), (places, np.arange(len(places)))))
        self.pairs = (holds.T @ holds).nonzero()

    def __len__(self) -> int:
        return len(self.coordinates)

    def misses(self, positions: Array, cell: Array) -> Array:
        return self.coordinates.measure(positions, cell).values - self.coordinates.targets

    def placed(self, positions: Array, cell: Array, masses: Array | None = None) -> Array:
        """Nearby positions that meet the constraints. With `masses`, light atoms move most."""
        for _ in range(MOST_ITERATIONS):
            misses = self.misses(positions, cell)
            if (largest := abs(misses).max()) < TOLERANCE:
                return positions
            metric = Metric(self, positions, cell, masses)
            positions = positions + metric.response(metric.solve(-misses * min(1, _LONGEST_STRIDE / largest)))[0]
        raise Unsatisfiable("No positions of the atoms meet all [[constraints]] at once. Correct their values.")

    def balanced(self, point: Point) -> tuple[Point, Array]:
        """The point with the constraints' forces on atoms at rest, and their strengths λ."""
        metric = Metric(self, point.positions, point.cell)
        strengths = metric.solve(-metric.measured.changes(metric.moves(point.forces)))
        return point.plus(0.0, *metric.measured.spread(strengths, len(self.system))), strengths


class Metric:
    """Z at one geometry, for unit masses if none are given."""

    def __init__(self, rigid: Rigid, positions: Array, cell: Array, masses: Array | None = None) -> None:
        self._rigid, self._positions, self._cell = rigid, positions, cell
        self._masses = 1.0 if masses is None else masses[:, None]
        self.measured = measured = rigid.coordinates.measure(positions, cell)
        mobilities = np.stack([self.moves(np.broadcast_to(axis, positions.shape)) for axis in np.eye(3)], axis=1)
        gradients, (left, right) = measured.gradients.reshape(-1, 3), rigid.pairs
        terms = np.einsum("pi,pij,pj->p", gradients[left], mobilities[measured.atoms.ravel()[left]], gradients[right])
        matrix = csc_array((terms, (left // 3, right // 3)))
        try:
            self._factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            pivots = self._factors.U.diagonal()[self._factors.perm_c]
        except RuntimeError:
            pivots = np.zeros(len(rigid))
        if not (pivots > _DEPENDENT * matrix.diagonal()).all():
            raise Unsatisfiable(
                "The [[constraints]] are not independent: one follows from the others or from fixed atoms, or the "
                "atoms of an angle lie on a line. Take one out, or give it a stiffness."
            )
        self.log_determinant = float(np.log(pivots).sum())

    def moves(self, forces: Array) -> Array:
        """M⁻¹ F (atoms, 3), along the directions that are free."""
        return self._rigid.system.free_part(forces, self._cell) / self._masses

    def response(self, strengths: Array) -> tuple[Array, Array]:
        """M⁻¹ Σ λ ∇ξ (atoms, 3), and the virial of those forces."""
        forces, virial = self.measured.spread(strengths, len(self._positions))
        return self.moves(forces), virial

    def solve(self, changes: Array, by_cell: Array | None = None) -> Array:
        """The λ that give these changes of ξ. A cell that yields to them adds U Uᵀ to Z, with U (count, modes)."""
        strengths = self._factors.solve(changes)
        if by_cell is None or not by_cell.size:
            return strengths
        solved = self._factors.solve(by_cell)  # Woodbury's identity
        small = np.eye(by_cell.shape[1]) + by_cell.T @ solved
        return strengths - solved @ np.linalg.solve(small, by_cell.T @ strengths)

    def holding_forces(self, forces: Array, velocities: Array) -> Array:
        """The λ that leave ξ with no acceleration: Z λ = -∇ξ M⁻¹ F - v ∇∇ξ v."""
        time = _PROBE / (abs(velocities).max() or 1.0)
        ahead, behind = (
            self._rigid.coordinates.measure(self._positions + sign * time * velocities, self._cell).changes(velocities)
            for sign in (1, -1)
        )
        return self.solve(-self.measured.changes(self.moves(forces)) - (ahead - behind) / (2 * time))
