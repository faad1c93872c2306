"""Mixes localised states with each other, which leaves their span as it is but for their tails."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.methods.recombined.localised.space import Space
from dcdft.methods.recombined.localised.sparse import Sparse

_MOST_ITERATIONS = 20
_ORTHONORMAL = 0.05  # the largest overlap from which one more iteration is enough
_TURN = 0.25  # of each pair's best angle, as all pairs turn at once
_COST_OF_SPREAD = 2.0  # what the states' own width adds to d⁴ between their homes, in cores
_MARGIN = 0.15  # of a core: how far beyond its face a state must be to move, so that none goes back and forth


class NotLocalised(Exception):
    """The occupied states cannot be localised. Every rank raises it, and its text says why."""


def orthonormalised(space: Space, states: Sparse) -> Sparse:
    """Löwdin's, by the Newton-Schulz iteration Φ ← Φ (3 - ΦᵀΦ)/2."""
    for _ in range(_MOST_ITERATIONS):
        excess = states.transposed().symmetric_times(states, space.wide).shifted(-1)
        if (largest := excess.largest()) > 2:
            break
        states = states.times((excess * -0.5).shifted(1), space.reach)
        if largest < _ORTHONORMAL:
            return states
    raise NotLocalised("the localised states have ceased to be independent")


def homeward_angles(space: Space, states: Sparse, transposed: Sparse) -> Sparse:
    """Of small rotations that lower Σ ⟨φ|d⁴|φ⟩, with d a domain's distance from the state's home.

    The fourth power leaves less in the tails than the square does.
    """
    costs = np.square(space.reach.squared_distances / space.partition.longest_core**2)
    pulls = transposed.times(states.scaled(costs), space.reach)
    return (pulls.transposed() - pulls).scaled(_TURN / (2 * (costs + _COST_OF_SPREAD)))


def tidied(space: Space, states: Sparse) -> Sparse:
    """Once they have moved to the homes that they are in, and been drawn together there."""
    states = _rehomed(space, states)
    return states.times((homeward_angles(space, states, states.transposed()) * 2).shifted(1), space.reach)


def _rehomed(space: Space, states: Sparse) -> Sparse:
    """From each home, the combination of its states that lies farthest beyond a face moves next door, if any does."""
    ownership, partition, transposed = space.ownership, space.partition, states.transposed()
    vectors = partition.core_vectors
    heights = space.reach.offsets @ (vectors.T / np.square(vectors).sum(axis=1))  # in cores, along each axis
    moments = [transposed.times(states.scaled(along), space.own) for along in heights.T]
    leaving: dict[int, tuple[int, Array]] = {}  # by home: where to, and its states with the one that leaves first
    for row, home in enumerate(ownership.mine):
        farthest = 0.5 + _MARGIN
        for axis, sign in ((axis, sign) for axis in range(3) for sign in (-1, 1) if states.column_sizes[home]):
            depths, mixtures = np.linalg.eigh(-sign * moments[axis].strip(row))
            if -depths[0] > farthest and (neighbour := partition.neighbour(home, axis, sign)) is not None:
                farthest, leaving[home] = -depths[0], (neighbour, mixtures)
    leaving = ownership.team.broadcast(leaving)
    near = space.touching.halo({i: leaving[i][0] if i in leaving else None for i in ownership.mine})
    if not ownership.comm.total(len(leaving)):
        return states
    # A home keeps its own states first, and then takes those that come, in the order of their old homes.
    comers = {i: [j for j in space.touching.columns_of(i).tolist() if near[j] == i] for i in ownership.mine}
    sizes = space.sizes([states.column_sizes[i] - (i in leaving) + len(comers[i]) for i in ownership.mine])
    transfer = Sparse.zeros(space.touching, states.column_sizes, sizes, space.dtype)
    comers = space.touching.halo(comers)
    for row, home in enumerate(ownership.mine):
        blocks, kept = transfer.blocks(row), np.eye(states.column_sizes[home])
        if home in leaving:
            neighbour, mixtures = leaving[home]
            blocks[neighbour][:, comers[neighbour].index(home) - len(comers[neighbour])] = mixtures[:, 0]
            kept = mixtures[:, 1:]
        blocks[home][:, : kept.shape[1]] = kept
    return states.times(transfer, space.reach)


def aligned(space: Space, past: Sparse, in_newest_basis: Sparse, newest: Sparse) -> Sparse:
    """A past step's states, rotated onto the newest by the polar factor of their overlap, which is all but one."""
    overlap = in_newest_basis.transposed().times(newest, space.wide)
    correction = (overlap.transposed().symmetric_times(overlap, space.wide) * -0.5).shifted(1.5)
    return past.times(overlap.times(correction, space.wide), space.reach)
