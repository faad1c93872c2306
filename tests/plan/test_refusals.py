"""What the planner refuses or points out, and what it must accept."""

from contextlib import nullcontext

import pytest
from ase import Atoms

import dcdft
from dcdft.api import plan_for
from helpers import EXAMPLES, chain, merged, molecule, needs_spms, soft


@pytest.mark.parametrize(
    ("atoms", "tables", "message"),
    [
        (Atoms("H"), {"dft": {"smearing": "none"}}, "cannot fill whole bands"),
        (chain(1), {"system": {"charge": 6}}, "leaves 0 valence electrons"),
        (chain(1), {"system": {"magnetization": 8}}, "more than the 6 electrons"),
        (chain(1), {"dft": {"spacing": 0.9}}, "too coarse"),
        (chain(1), {"dft": {"spacing": 1e-4}}, "over the limit"),
        (Atoms("H2", [[0, 0, 0], [0.8, 0, 0]], cell=[900] * 3, pbc=True), {}, "Check the cell"),
        (chain(4), {"domains": {"counts": [4, 1, 1], "buffer": 0.5}}, "narrower than"),
        (chain(4), {"domains": {"counts": [40, 1, 1]}}, "fewer domains"),
        (chain(4), {"domains": {"counts": [4, 1, 1]}, "dft": {"kpoints": [2, 1, 1]}}, "divided into domains"),
        (chain(4), {"domains": {"counts": [4, 1, 1], "method": "recombined"}, "dft": {"xc": "pbe0"}}, "PBE0"),
        (chain(1), {"system": {"periodic": False}}, "Too little vacuum"),
        (molecule(), {"dft": {"stress": True}}, "fully periodic"),
        (molecule(), {"system": {"fixed": [[2, 4]]}}, "not within the 3 atoms"),
    ],
)
def test_physical_nonsense_is_refused(atoms, tables, message):
    with pytest.raises(dcdft.InputError, match=message):
        plan_for(atoms, soft(**tables))


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_another_functional_than_the_files_is_pointed_out():
    with pytest.warns(dcdft.DcdftWarning, match="made for the functional 'pbe'"):
        plan_for(chain(1), merged(soft(), {"dft": {"xc": "lda"}}))


# These test a method in a thin cell, and say in their first lines that they give no property of the material.
THIN_CELLS = {
    "alumina/small.toml",
    "hot-oxides/bar.toml",
    "hot-oxides/quartz.toml",
    "hot-oxides/rutile.toml",
    "liquid-water/bar.toml",
    "lithium-aluminium/small.toml",
    "nitride-superlattice/full.toml",
    "nitride-superlattice/small.toml",
    "silica-glass/small.toml",
    "silicon-carbide/crystal-small.toml",
    "silicon-carbide/glass-small.toml",
    "silicon-chain/pbe0.toml",
}


@needs_spms
@pytest.mark.parametrize("name", sorted(str(path.relative_to(EXAMPLES)) for path in EXAMPLES.glob("*/*.toml")))
def test_examples_are_valid_and_draw_no_warning(name):
    with pytest.warns(dcdft.DcdftWarning, match="too small for its k-points") if name in THIN_CELLS else nullcontext():
        assert plan_for(EXAMPLES / name, {}).electrons > 0
