"""Neighbour lists against ASE's."""

import numpy as np
from ase import Atoms
from hypothesis import given
from hypothesis import strategies as st

from dcdft.model.neighbours import neighbour_pairs


@given(st.integers(0, 1000), st.tuples(*[st.booleans()] * 3))
def test_neighbours_are_those_that_ase_finds(seed, periodic):
    from ase.neighborlist import neighbor_list

    random = np.random.default_rng(seed)
    atoms = Atoms("H5", random.normal(0, 4, (5, 3)), cell=3 * np.eye(3) + random.random((3, 3)), pbc=periodic)
    vectors = neighbour_pairs(atoms.positions, atoms.cell[:], periodic, 5.0)[2]
    assert np.allclose(np.sort(np.linalg.norm(vectors, axis=1)), np.sort(neighbor_list("d", atoms, 5.0)))
