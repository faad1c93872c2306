"""No way of applying the Hamiltonian leaves out a part of it."""

import numpy as np
import pytest

from dcdft.base.units import HARTREE
from dcdft.methods.recombined.basis.functions import FORMS, Form
from dcdft.scf.parts import PARTS, Part
from helpers import chain, engine_for, solve

LIFT = 0.05  # hartree
WHOLE, DIVIDED = {"counts": [1, 1, 1]}, {"counts": [2, 1, 1], "method": "recombined", "basis_error": 1e-5}


class Lift(Part):
    """A made-up part, which raises every level alike."""

    def __init__(self, box, ions, kpoint, dtype):
        pass

    def apply(self, block, out, scale):
        out += scale * LIFT * block


class LiftInBasis(Form):
    def set_potential(self, region, potential, on_sites):
        pass

    def joined(self, i):
        return {i}

    def halves(self, i, beyond):
        yield i, LIFT / 2 * np.eye(self.basis.functions[i].shape[1])

    def add_applied(self, i, values, coefficients, beyond, out):
        out += LIFT * values

    def energies(self, i, values):
        return LIFT * (abs(values) ** 2).sum(axis=0)


@pytest.fixture
def add_lift():
    yield lambda: PARTS.append(Lift)
    PARTS.remove(Lift)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
@pytest.mark.parametrize(
    ("cells", "tables"),
    [
        (1, {"domains": WHOLE, "scf": {"eigensolver": "chebyshev"}}),
        (1, {"domains": WHOLE, "scf": {"eigensolver": "cg"}, "dft": {"kpoints": [3, 1, 1]}}),
        (2, {"domains": DIVIDED}),
    ],
    ids=["grid", "k-points", "basis"],
)
def test_a_new_part_acts_in_every_solver(cells, tables, add_lift, monkeypatch):
    atoms, lift = chain(cells), LIFT * HARTREE
    before = solve(atoms, **tables)
    add_lift()
    monkeypatch.setitem(FORMS, Lift, LiftInBasis)
    after = solve(atoms, **tables)
    assert after.free_energy - before.free_energy == pytest.approx(6 * cells * lift, abs=2e-3)
    assert after.fermi_level - before.fermi_level == pytest.approx(lift, abs=5e-3)
    assert np.allclose(after.forces, before.forces, atol=5e-3)


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_the_basis_refuses_a_part_that_has_no_form_in_it(add_lift):
    add_lift()
    with pytest.raises(NotImplementedError, match="Lift"):
        engine_for(chain(2), domains=DIVIDED)
