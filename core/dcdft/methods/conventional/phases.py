"""The Berry phases of orbitals that lie on the whole grid."""

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.linalg.dense import hermitian_gram
from dcdft.methods.berry_phase import dense_phase, plane_waves
from dcdft.methods.conventional.solver import ConventionalSolver


def electron_phases(solver: ConventionalSolver, axes: list[int]) -> Array:
    """Σ b·r over all electrons, for each of some axes. For full and empty bands at Γ. Collective."""
    phases, shape = np.zeros(len(axes)), solver.ions.grid.shape
    for fragment in solver.fragments:
        bands = fragment.bands
        spread, full = bands.hamiltonian.spread, int((bands.occupations > 0.5).sum())
        points = np.arange(len(bands.vectors)) + (0 if spread.is_whole else spread.rows.start)
        for number, axis in enumerate(axes if full else []):
            parts = spread.comm.sum(_wave_matrices(bands.vectors[:, :full], points, shape, axis))
            if spread.comm.rank == 0:
                phases[number] += fragment.channel.weight * dense_phase(parts)
    return solver.comm.sum(phases)


def _wave_matrices(vectors: Array, points: Array, shape: Shape, axis: int) -> Array:
    """What some points add to the matrices (4, states, states). One product for each plane serves all four waves."""
    planes, waves = np.unravel_index(points, shape)[axis], plane_waves(shape[axis])
    by_plane = np.split(np.argsort(planes, kind="stable"), np.cumsum(np.bincount(planes))[:-1])
    parts = np.zeros((len(waves), vectors.shape[1], vectors.shape[1]))
    for rows, factors in zip(by_plane, waves.T, strict=False):
        if len(rows):
            values = vectors[rows]
            parts += factors[:, None, None] * hermitian_gram(values, values)
    return parts
