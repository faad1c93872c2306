"""Which k-points and spins must be solved for, and which follow from those by symmetry."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from dcdft.base.arrays import Array
from dcdft.errors import DcdftWarning
from dcdft.model.occupations import Channel
from dcdft.symmetry.operations import Operations, Structure, find_operations, standard_origin

_DIVISIONS = 2**20  # of a reciprocal vector, to tell k-points apart by integers


@dataclass(frozen=True, eq=False)
class Reduction:
    """Of a plan's list of channels.

    A sum over the `solved` channels becomes the sum over all once it is averaged over the `operations`. For what
    belongs to atoms, see their `average_by_atom` and `equivalent_atoms`.
    """

    operations: Operations
    sources: Array  # for each channel, the number of the solved one that has its levels
    solved: dict[int, Channel]  # by number, each with the weight of all that it stands for

    @classmethod
    def unreduced(cls, structure: Structure, channels: list[Channel]) -> "Reduction":
        identity = Operations.identity(structure.grid.cell, len(structure.symbols))
        return cls(identity, np.arange(len(channels)), dict(enumerate(channels)))

    @classmethod
    def by_symmetry(cls, structure: Structure, channels: list[Channel], may_swap_spins: bool) -> "Reduction":
        """Uses the operations that map the mesh and the grid onto themselves; or none, if they save nothing."""
        operations, images = _keeping_the_mesh(structure, channels, may_swap_spins)
        usable = operations.fit(structure.grid)
        sources = images[usable].min(axis=0)
        weights = np.bincount(sources, [channel.weight for channel in channels])
        solved = {n: replace(channels[n], weight=float(weights[n])) for n in np.unique(sources).tolist()}
        if len(solved) == len(channels):
            return cls.unreduced(structure, channels)
        return cls(operations.only(usable), sources, solved)


def best_origin(structure: Structure, channels: list[Channel], may_swap_spins: bool) -> Array:
    """Where to move the grid's first point, by under a step, so that the fewest channels are left. Zero, if it can."""
    grid, (operations, images) = structure.grid, _keeping_the_mesh(structure, channels, may_swap_spins)

    def channels_left(origin: Array) -> int:
        return len(np.unique(images[operations.seen_from(origin).fit(grid)].min(axis=0)))

    if operations.fit(grid).all():
        return np.zeros(3)
    in_steps = np.array([np.zeros(3), standard_origin(structure), structure.fractions[0]]) * grid.shape
    candidates = (in_steps - np.rint(in_steps)) * grid.periodic / grid.shape
    return min(candidates, key=channels_left) @ grid.cell


def check_mesh_symmetry(structure: Structure, channels: list[Channel]) -> None:
    """Warn if the k-points have less symmetry than the atoms."""
    kept = _images(find_operations(structure).cosets(), channels).min(axis=1) >= 0
    if not kept.all():
        message = (
            f"The mesh of k-points keeps only {kept.sum()} of the crystal's {kept.size} symmetry operations, so the "
            "forces and the stress can distort it. Leave out dft.kpoint_shift, and give axes that are alike the same "
            "count in dft.kpoints."
        )
        warnings.warn(message, DcdftWarning, stacklevel=3)


def _keeping_the_mesh(structure: Structure, channels: list[Channel], may_swap_spins: bool) -> tuple[Operations, Array]:
    """Those operations, and their `_images`."""
    operations = find_operations(structure)
    images = _images(operations, channels)
    kept = (images >= 0).all(axis=1) & (may_swap_spins | ~operations.flips)
    return operations.only(kept), images[kept]


def _images(operations: Operations, channels: list[Channel]) -> Array:
    """The number of the channel that each is mapped onto, (operations, channels); -1 if there is none."""
    kpoints, spins = np.array([c.kpoint for c in channels]), np.array([c.spin for c in channels])
    keys = _keys(kpoints, spins)
    order = np.argsort(keys)
    found: dict[tuple[bytes, bool], Array] = {}
    kinds = [(w.tobytes(), bool(flip)) for w, flip in zip(operations.rotations, operations.flips, strict=True)]
    for kind, rotation, flip in zip(kinds, operations.rotations, operations.flips, strict=True):
        if kind not in found:
            wanted = _keys(kpoints @ rotation, spins ^ flip)
            nearest = order[np.searchsorted(keys, wanted, sorter=order) % len(keys)]
            found[kind] = np.where(keys[nearest] == wanted, nearest, -1)
    return np.array([found[kind] for kind in kinds])


def _keys(kpoints: Array, spins: Array) -> Array:
    """One integer for each spin and pair k, -k."""
    whole = np.rint(kpoints * _DIVISIONS).astype(np.int64)
    plus, minus = ((sign * whole % _DIVISIONS) @ _DIVISIONS ** np.arange(3) for sign in (1, -1))
    return 2 * np.minimum(plus, minus) + spins
