"""The estimate of the energy without smearing."""

import numpy as np
import pytest

from dcdft.model.occupations import Occupier
from dcdft.scf.observables import smearing_error
from helpers import skewed, solve


@pytest.mark.parametrize("smearing", ["fermi-dirac", "gaussian", "marzari-vanderbilt"])
def test_it_removes_the_leading_error_for_free_electrons(smearing):
    edges = np.linspace(0, 2, 20_001)
    levels, capacities = (edges[1:] + edges[:-1]) / 2, np.diff(edges**1.5)  # one electron fills them up to 1
    filling = Occupier(smearing, 0.04, (1.0,))([levels], [capacities], [0])
    free_energy, exact = (filling.occupations[0] * capacities) @ levels + filling.entropy_term, 3 / 5
    assert smearing_error(smearing, filling.entropy_term) == pytest.approx(free_energy - exact, rel=0.03)


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_it_lies_halfway_to_the_internal_energy():
    results = solve(skewed(), dft={"smearing_width": 0.8}).to_dict()
    entropy_term = results["energy_terms"]["entropy"]
    assert entropy_term < -0.1
    assert results["zero_width_energy"] == pytest.approx(results["free_energy"] - entropy_term / 2, abs=1e-9)
