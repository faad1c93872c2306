"""Finds out whether symmetry has held a relaxation on a saddle point. All in atomic units.

The forces of a symmetric structure are symmetric too, so no optimiser sees the directions that would break it.
"""

import numpy as np
from scipy.linalg import null_space

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, HARTREE
from dcdft.model.neighbours import shortest_images
from dcdft.model.surface import Point, Surface
from dcdft.model.system import System

MOST_ATOMS = 64  # among more modes, a few probes would seldom find the one
_SAME_DISTANCE = 0.02 / BOHR
_PROBES = 4
_PROBE_LENGTH, _TRIAL_LENGTH = 0.05 / BOHR, 0.15 / BOHR
_LEAST_GAIN = 0.005 / HARTREE  # the grid's ripple could give less
_BOND_DECAY = 6.0  # of the model's springs, per length of the shortest bond at their ends
_SOFTNESS = 0.03  # of all other motion in the model, against a bond


def _separations(system: System, point: Point) -> Array:
    """(atoms, atoms, 3), between nearest images."""
    offsets = point.positions[None] - point.positions[:, None]
    return shortest_images(offsets.reshape(-1, 3), point.cell, system.periodic).reshape(offsets.shape)


def looks_symmetric(system: System, point: Point) -> bool:
    """An operation either swaps like atoms, which then have like distances, or has all atoms in its mirror plane."""
    if len(system) < 3:
        return False
    separations, symbols = _separations(system, point), np.array(system.symbols)
    distances = np.sort(np.linalg.norm(separations, axis=2), axis=1)
    alike = (abs(distances[:, None] - distances).max(axis=2) < _SAME_DISTANCE) & (symbols[:, None] == symbols)
    is_flat = np.linalg.svd(separations[0], compute_uv=False)[-1] < _SAME_DISTANCE
    return bool(is_flat or alike.sum() > len(system))


def _internal_motions(system: System, point: Point, offsets: Array) -> Array:
    """Orthonormal columns (3 atoms, motions): what the constraints allow, or else all but shifts and turns."""
    size = point.positions.size
    if system.degrees_of_freedom < size:
        free = [system.free_part(unit.reshape(-1, 3), point.cell).ravel() for unit in np.eye(size)]
        weights, vectors = np.linalg.eigh(free)
        return vectors[:, weights > 0.5]
    rigid = [motion.ravel() for axis in np.eye(3) for motion in (axis + 0 * offsets, np.cross(axis, offsets))]
    return null_space(np.array(rigid), rcond=0.02)  # a molecule that is all but linear has only two turns


def _spring_model(separations: Array) -> Array:
    """The Hessian (3 atoms, 3 atoms) of springs along the bonds, in any unit."""
    count = len(separations)
    distances = np.linalg.norm(separations, axis=2) + np.diag(np.full(count, np.inf))
    shortest = np.maximum.outer(distances.min(axis=1), distances.min(axis=1))
    weights = np.exp(-_BOND_DECAY * (distances / shortest - 1)) / distances**2
    blocks = -np.einsum("ab,abi,abj->abij", weights, separations, separations)
    blocks[range(count), range(count)] = -blocks.sum(axis=1)
    return blocks.transpose(0, 2, 1, 3).reshape(3 * count, -1) + _SOFTNESS * np.eye(3 * count)


def way_down(system: System, point: Point, surface: Surface) -> tuple[Array, float] | None:
    """A displacement (atoms, 3) along which the energy curves downwards, and what it gains; if one is found.

    Davidson's method seeks the Hessian's lowest mode from differences of forces. The springs steer it away from
    stretching bonds. A mode counts only if the energy itself falls along it, by more than its slope explains.
    """
    separations = _separations(system, point)
    motions = _internal_motions(system, point, separations[0])
    size = motions.shape[1]
    if not size:
        return None
    compliance = np.linalg.inv(motions.T @ _spring_model(separations) @ motions)

    def displaced(vector: Array) -> Point:
        return surface(point.positions + (motions @ vector).reshape(-1, 3), point.cell)

    basis, responses = np.zeros((0, size)), np.zeros((0, size))
    residual = compliance @ np.random.default_rng(0).standard_normal(size)
    for _ in range(min(_PROBES, size)):
        probe = np.linalg.qr(np.vstack([basis, compliance @ residual]).T)[0][:, -1]
        response = (point.forces - displaced(_PROBE_LENGTH * probe).forces).ravel() @ motions / _PROBE_LENGTH
        basis, responses = np.vstack([basis, probe]), np.vstack([responses, response])
        curvatures, mixtures = np.linalg.eigh((basis @ responses.T + responses @ basis.T) / 2)
        mode = mixtures[:, 0] @ basis
        if curvatures[0] * _TRIAL_LENGTH**2 / 2 < -_LEAST_GAIN:
            displacement = _TRIAL_LENGTH * (motions @ mode).reshape(-1, 3)
            gain = point.energy - displaced(_TRIAL_LENGTH * mode).energy - float((point.forces * displacement).sum())
            if gain > _LEAST_GAIN:
                return displacement, gain
        residual = mixtures[:, 0] @ responses - curvatures[0] * mode
    return None
