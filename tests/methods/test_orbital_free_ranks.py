"""Orbital-free DFT gives the same on any number of ranks."""

import numpy as np
import pytest
from ase.build import bulk

from helpers import call_json, rattled, run_json

pytestmark = pytest.mark.slow
FREE = "al.xyz", "--set=dft.method=orbital-free", "--set=scf.tolerance=1e-6"


def test_a_slab_with_the_density_dependent_kernel():
    atoms = rattled(bulk("Al", cubic=True))
    atoms.pbc = True, True, False
    atoms.write("al.xyz")
    options = *FREE, "--set=dft.kinetic=wgc99", "--set=system.vacuum=3.5"
    alone, shared = call_json("scf", *options, "-o", "alone"), run_json("scf", *options, ranks=3)
    assert shared["iterations"] == alone["iterations"]
    assert shared["energy_terms"] == pytest.approx(alone["energy_terms"], abs=1e-6)
    assert np.allclose(shared["forces"], alone["forces"], rtol=0, atol=1e-6)
    assert np.allclose(shared["charges"], alone["charges"], rtol=0, atol=1e-6)
    assert min(map(sum, shared["resources"]["bytes_sent"])) > 1e5  # so the grid was shared out


def test_md_in_a_skewed_cell_continues_on_other_ranks():
    rattled(bulk("Al") * (2, 2, 1)).write("al.xyz")
    alone = call_json("md", *FREE, "--set=md.steps=4", "-o", "alone")
    call_json("md", *FREE, "--set=md.steps=2")
    shared = run_json("md", *FREE, "--set=md.steps=4", "--restart", ranks=2)
    assert shared["total_energies"] == pytest.approx(alone["total_energies"], abs=1e-6)
    assert np.allclose(shared["positions"], alone["positions"], rtol=0, atol=1e-7)
