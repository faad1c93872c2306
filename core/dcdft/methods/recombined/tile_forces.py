"""Short-ranged forces in a tiled run, each atom's from the states of the tile that it lies in.

Sharing an atom's force between tiles, as the density is shared, would turn a small step in their errors into
a large force: each half of an atom pulls with tens of eV/Å. So this is the Harris force with the tile's own
density as the output: the atom's screened potential acts on that density, in place of the global one.
"""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.grids.grid import Box
from dcdft.grids.spheres import Sphere
from dcdft.grids.taper import smooth_step
from dcdft.linalg.blocks import weighted_squares
from dcdft.methods.ownership import Halo
from dcdft.methods.recombined.basis import Basis
from dcdft.methods.recombined.states import BasisStates
from dcdft.model.forces import Forces
from dcdft.terms.ions import Ions
from dcdft.terms.projectors import Piece, Projectors

_HANDOVER = 1.0  # bohr to each side of a face, over which an atom passes from one domain to the next


def _atom_weights(basis: Basis, ions: Ions, i: int) -> tuple[Array, Array]:
    """The atoms that domain i has a share of, and the shares. An atom's shares sum to one."""
    patch, partition, grid = basis.folding.patch(i), basis.folding.partition, ions.grid
    atoms = ions.near(patch.box, _HANDOVER + grid.spacings.max())
    weights, heights = np.ones(len(atoms)), ions.positions[atoms] @ grid.to_index + 0.5
    for axis, (place, count) in enumerate(zip(patch.place, partition.counts, strict=True)):
        if count > 1:
            (low, high), total = partition.faces(axis)[place : place + 2], grid.shape[axis]
            offsets = heights[:, axis] - (low + high) / 2
            offsets = (offsets + total / 2) % total - total / 2 if grid.periodic[axis] else offsets
            reach = min(_HANDOVER / partition.grid.plane_spacings[axis], 2)
            for side, is_face in (-1, place > 0), (1, place < count - 1):
                if is_face or grid.periodic[axis]:
                    weights *= smooth_step(((high - low) / 2 - side * offsets) / (2 * reach) + 0.5)
    return atoms[weights > 0], weights[weights > 0]


def _box_around(basis: Basis, ions: Ions, i: int, margin: Array) -> Box:
    grid, partition, starts, lengths = ions.grid, basis.folding.partition, [], []
    for axis, place in enumerate(basis.folding.patch(i).place):
        start, stop = partition.faces(axis)[place : place + 2] + [-margin[axis], margin[axis]]
        total = grid.shape[axis]
        if not grid.periodic[axis]:
            start, stop = max(start, 0), min(stop, total)
        starts.append(int(start))
        lengths.append(int(min(stop - start, total)))
    return Box.cut(grid, tuple(starts), tuple(lengths), (False,) * 3)


def short_ranged_forces(basis: Basis, groups: list[BasisStates], ions: Ions) -> Array:
    """This rank's part of the forces (atoms, 3) from the projectors and the screened potentials, per unit weight."""
    ownership, folding, grid = basis.ownership, basis.folding, ions.grid
    reach = max(ions.sites.reach, *(kind.screened.cutoff for kind in set(ions.species)))
    margin = np.ceil((reach + _HANDOVER) / grid.plane_spacings).astype(int)
    functions = Halo(ownership, (j for i in ownership.owned for j in folding.around(i, margin)))(basis.functions)
    states_of = {i: states for states in groups for i in states.domains}

    def part(i: int) -> tuple[Array, Array]:
        (atoms, weights), states = _atom_weights(basis, ions, i), states_of[i]
        if not len(atoms):
            return atoms, np.zeros((0, 3))
        box, used = _box_around(basis, ions, i, margin), states.count_above(1e-7)
        vectors = folding.unfold(box, functions, {j: rows[:, :used] for j, rows in states.rows.items()})
        projectors, filled = Projectors(box, ions, basis.kpoint, basis.dtype, atoms), states.occupations[:used]
        pulled, pulls = Piece(projectors, 0, vectors, projectors.overlaps(vectors) * filled).forces(False)
        total = Forces.zeros(len(atoms))
        total.add_on(np.searchsorted(atoms, pulled), pulls)
        forces = total.on_atoms
        density = weighted_squares(vectors, filled)
        for force, atom in zip(forces, atoms, strict=True):
            sphere = Sphere.around(box, ions.positions[atom], ions.species[atom].screened)
            force += sphere.gradients()[:, 0] @ density[sphere.index]
        return atoms, forces * weights[:, None]

    total = np.zeros((len(ions.positions), 3))
    for atoms, forces in ownership.each(part, ownership.owned).values():
        total[atoms] += forces
    return total
