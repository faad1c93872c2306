"""Grids and meshes that keep a crystal's symmetry, and cells that only look wrong or right."""

import warnings

import numpy as np
import pytest
from ase.build import bulk, fcc100
from hypothesis import given
from hypothesis import strategies as st

from dcdft import DcdftWarning
from dcdft.api import plan_for
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_atoms
from dcdft.model.settings import SystemSettings
from dcdft.plan.crystal_grid import lattice_repeats, point_count
from helpers import rattled, soft

CRYSTALS = {
    "diamond": bulk("Si"),
    "cubic": bulk("Si", cubic=True),
    "hexagonal": bulk("SiH", "wurtzite", a=3.8, c=6.3),
    "salt": bulk("AlH", "rocksalt", a=4.4, cubic=True),
}


def repeats_of(atoms):
    return lattice_repeats(system_from_atoms(frame_from_atoms(atoms), SystemSettings()))


@given(st.sampled_from(sorted(CRYSTALS)), st.tuples(*[st.integers(2, 4)] * 3), st.floats(0, 3))
def test_a_supercell_is_recognised_wherever_it_lies_and_with_a_defect(name, copies, shift):
    crystal = rattled(CRYSTALS[name] * copies, 0.005)
    crystal.translate(shift)
    del crystal[0]
    assert not (np.array(repeats_of(crystal)) % copies).any()


def test_a_hot_crystal_is_not():
    assert repeats_of(rattled(CRYSTALS["cubic"] * 3, 0.1)) == (1, 1, 1)


@given(st.floats(8, 400), st.integers(1, 8), st.integers(1, 40))
def test_point_counts_are_enough_and_cheap(needed, factor, repeats):
    count = point_count(needed, factor, repeats)
    assert needed - 1e-3 <= count <= max(1.15 * np.ceil(needed), needed + factor)
    assert count % factor == 0 or 2 * count % repeats == 0


def test_a_grid_that_does_not_repeat_with_the_crystal_is_named():
    crystal = CRYSTALS["diamond"] * 3
    with pytest.warns(DcdftWarning, match=r"dft.grid = \[33, 33, 33\]"):
        plan_for(crystal, soft(dft={"grid": [32, 32, 32]}))
    with warnings.catch_warnings(action="error"):
        assert plan_for(crystal, soft(dft={"spacing": 0.375})).grid.shape == (33, 33, 33)


@pytest.mark.parametrize("mesh", [{"kpoints": [4, 4, 4], "kpoint_shift": True}, {"kpoints": [4, 4, 6]}])
def test_a_mesh_with_less_symmetry_than_the_crystal_is_named(mesh):
    with pytest.warns(DcdftWarning, match="of the crystal's 48 symmetry operations"):
        plan_for(bulk("Si"), soft(dft=mesh))
    with warnings.catch_warnings(action="error"):
        plan_for(rattled(bulk("Si", "diamond", a=5.43) * (2, 1, 1)), soft(dft=mesh))
        plan_for(bulk("Si", cubic=True), soft(dft={"kpoints": [4, 4, 4], "kpoint_shift": True}))


def test_skewed_vectors_do_not_make_a_large_cell_too_small():
    crystal = bulk("Si", cubic=True) * 2
    crystal.set_cell(np.array([[1, 0, 0], [2, 1, 0], [0, 0, 1]]) @ crystal.cell.array)
    with warnings.catch_warnings(action="error"):
        plan_for(crystal, soft())


def test_a_slab_that_the_faces_of_an_open_axis_cut_in_two_is_named():
    slab, tables = fcc100("Al", (1, 1, 4), vacuum=6), soft(system={"vacuum": 5}, dft={"kpoints": [3, 3, 1]})
    with warnings.catch_warnings(action="error"):
        plan_for(slab, tables)
    slab.positions[:, 2] = (slab.positions[:, 2] + slab.cell[2, 2] / 2) % slab.cell[2, 2]
    with pytest.warns(DcdftWarning, match="cut in two by the faces of open axis 3"):
        plan_for(slab, tables)
