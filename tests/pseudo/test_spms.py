"""The SPMS library."""

import json
import subprocess
import sys

import pytest
from ase import Atoms
from ase.build import bulk

import dcdft
from dcdft.api import plan_for
from dcdft.pseudo import spms
from helpers import call, in_box, needs_spms

SPMS = {"library": "spms"}


@pytest.mark.slow
@needs_spms
@pytest.mark.filterwarnings("ignore:The number of electrons")
def test_every_file_gives_a_plan_with_the_recorded_needs():
    assert len(spms.installed_files()) == len(spms.needs()) == 69
    for element, needs in spms.needs().items():
        plan = plan_for(in_box(element), {"pseudopotentials": SPMS, "domains": {"counts": [1, 1, 1]}})
        pseudo = plan.pseudopotentials[element]
        assert (pseudo.element, pseudo.functional, plan.electrons) == (element, "pbe", needs["valence"])
        assert plan.accuracy.spacing([pseudo]) == pytest.approx(needs["normal"], 0.05), "run tools/measure_spms.py"


@pytest.mark.slow
@needs_spms
def test_the_package_that_ships_them_is_not_imported():
    script = "import sys, dcdft.pseudo.spms as spms; spms.load('H', 'pbe'); print('sparc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


@needs_spms
@pytest.mark.filterwarnings("ignore:The density reaches the wall")
def test_hydrogen_has_pbes_bond_length():
    """0.750 Å. With a force constant of 35 eV/Å², this force stands for 0.01 Å."""
    atoms = Atoms("H2", [[0, 0, 0], [0.75, 0, 0]])
    assert abs(dcdft.ground_state(atoms, pseudopotentials=SPMS, system={"vacuum": 3.0}).forces).max() < 0.35


@needs_spms
def test_it_can_be_shown():
    found = json.loads(call("pseudo", "show", "o", "--library", "SPMS", "--json").stdout)
    assert (found["element"], found["valence"], found["origin"][:4]) == ("O", 6, "SPMS")


@pytest.mark.parametrize(
    ("symbols", "dft", "message"),
    [
        ("Ce", {}, "has no Ce.*pseudopotentials.Ce"),
        ("Si", {"xc": "lda"}, "for PBE.*dft.xc"),
        ("Si", {}, r"dcdft\[spms\]"),
    ],
)
def test_what_it_cannot_serve_is_refused(without_spms, symbols, dft, message):
    with pytest.raises(dcdft.InputError, match=message):
        plan_for(in_box(symbols), {"pseudopotentials": SPMS, "dft": dft})


def test_orbital_free_dft_says_that_it_passes_it_over():
    with pytest.warns(dcdft.DcdftWarning, match="library has no local potentials"):
        plan_for(bulk("Al"), {"pseudopotentials": SPMS, "dft": {"method": "orbital-free"}})
