"""The first orbitals of a crystal's many channels: a neighbour's where one is near, and else the free atoms'."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.threads import even_slices, parallel_map
from dcdft.grids.grid import Box
from dcdft.grids.sphere_tables import SphereTable
from dcdft.grids.spheres import Sphere
from dcdft.linalg.blocks import block_width, column_blocks, empty_block, real_type, set_columns
from dcdft.methods.fragments.fragment import Fragment
from dcdft.terms.ions import Ions

_NEAR = 0.15  # 1/bohr; from farther away, a neighbour's orbitals are a worse start than the atoms'


class _BlochSums:
    """The free atoms' orbitals, evaluated once for all k-points."""

    def __init__(self, box: Box, ions: Ions, precision: np.dtype) -> None:
        self._box, self._ions, self._precision = box, ions, precision

    @cached_property
    def _tables(self) -> list[SphereTable]:
        atoms = zip(self._ions.positions, self._ions.species, strict=True)
        spheres = (Sphere.around(self._box, position, species.orbitals) for position, species in atoms)
        return [SphereTable([sphere], 1.0, self._precision, by_image=True) for sphere in spheres]

    def at(self, kpoint: Array, dtype: np.dtype, rows: slice) -> Array:
        """Some rows of (points, orbitals)."""
        vectors = np.empty((rows.stop - rows.start, sum(table.count for table in self._tables)), dtype)
        block, first = empty_block(self._box.grid.size, dtype), 0
        for table in self._tables:
            for columns in column_blocks(table.count, block_width(dtype)):
                block.fill(0)
                table.expand(table.phases(kpoint), np.eye(table.count)[:, columns], block)
                set_columns(vectors, slice(first + columns.start, first + columns.stop), block[rows])
            first += table.count
        return vectors


def _from_neighbour(fragment: Fragment, solved: list[Fragment]) -> tuple[Array, float]:
    """The nearest solved channel's orbitals, with their Bloch phase changed; and its distance."""
    hamiltonian = fragment.bands.hamiltonian
    alike = [other for other in solved if other.channel.spin == fragment.channel.spin]
    if not alike or hamiltonian.dtype.kind != "c":
        return fragment.bands.vectors, np.inf
    grid, kpoints = hamiltonian.box.grid, np.array([other.channel.kpoint for other in alike])
    steps = fragment.channel.kpoint - np.concatenate([kpoints, -kpoints])  # the orbitals at -k are the conjugates
    steps -= np.rint(steps)
    distances = 2 * np.pi * np.linalg.norm(steps @ np.linalg.inv(grid.cell).T, axis=1)
    nearest = int(distances.argmin())
    vectors = alike[nearest % len(alike)].bands.vectors
    turns = sum(np.ix_(*(step * np.arange(n) / n for step, n in zip(steps[nearest], grid.shape, strict=True))))
    phases = np.exp(2j * np.pi * turns).astype(hamiltonian.dtype).reshape(-1, 1)[hamiltonian.spread.rows]
    return phases * (vectors if nearest < len(alike) else vectors.conj()), float(distances[nearest])


def _first_guess(fragment: Fragment, solved: list[Fragment], sums: _BlochSums) -> Array:
    borrowed, distance = _from_neighbour(fragment, solved)
    if distance < _NEAR:
        return borrowed
    atomic = sums.at(fragment.channel.kpoint, borrowed.dtype, fragment.bands.hamiltonian.spread.rows)
    # The atoms may have too few orbitals, and even a far neighbour's upper bands are better than noise.
    return np.hstack([atomic, borrowed[:, atomic.shape[1] :]])


def start_in_turn(
    fragments: list[Fragment], ions: Ions, improve: Callable[[Fragment], bool], threaded: bool
) -> list[bool]:
    """improve(fragment) for channels of the whole system, some of which have no orbitals yet."""
    hamiltonian = fragments[0].bands.hamiltonian
    sums = _BlochSums(hamiltonian.box, ions, real_type(hamiltonian.dtype))

    def run(part: slice) -> list[bool]:
        chain, reached = fragments[part], []
        for number, fragment in enumerate(chain):
            if not fragment.bands.vectors.size:
                fragment.bands.start(_first_guess(fragment, chain[:number], sums))
            reached.append(improve(fragment))
        return reached

    parts = even_slices(len(fragments)) if threaded else [slice(None)]
    return [each for reached in parallel_map(run, [part for part in parts if fragments[part]]) for each in reached]
