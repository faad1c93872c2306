"""D3 along open axes."""

import numpy as np
import pytest
from ase.build import graphene

from dcdft.base.units import BOHR
from dcdft.terms.dispersion import dispersion

pytest.importorskip("dftd3", reason="needs the d3 extra")


@pytest.mark.parametrize("periodic", [(True, True, False), (True, False, False), (False, False, False)])
@pytest.mark.parametrize("shift", [5.0, 0.0, -1.7, 10.0, -31.0])
def test_it_depends_neither_on_the_place_nor_on_the_vacuum(periodic, shift):
    sheet = graphene()
    positions = np.vstack([sheet.positions, sheet.positions + [0.7, 0.3, 3.35]]) / BOHR
    is_open = np.logical_not(periodic)

    def in_box(length, offset, axes):
        cell = np.where(is_open[:, None], length * np.eye(3), sheet.cell[:]) / BOHR
        return dispersion("d3-bj", "pbe", ("C",) * 4, positions + is_open * offset / BOHR, cell, axes)

    # Images that are 100 Å away are out of D3's reach.
    (energy, forces), (expected, expected_forces) = in_box(12, shift, periodic), in_box(100, 50, (True,) * 3)
    assert energy == pytest.approx(expected, abs=1e-10)
    assert np.allclose(forces.on_atoms, expected_forces.on_atoms, atol=1e-10)
