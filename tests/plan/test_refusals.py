"""What the planner refuses or points out, and what it must accept."""

import pytest
from ase import Atoms

import dcdft
from dcdft.api import plan_for
from helpers import EXAMPLES, chain, merged, molecule, soft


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


def test_another_functional_than_the_files_is_pointed_out():
    with pytest.warns(dcdft.DcdftWarning, match="made for the functional 'pbe'"):
        plan_for(chain(1), merged(soft(), {"dft": {"xc": "lda"}}))


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*/*.toml")), ids=lambda path: f"{path.parent.name}/{path.name}")
def test_examples_are_valid(path):
    assert plan_for(path, {}).electrons > 0
