"""A uniform field acts on the dipole, in every method."""

import numpy as np
import pytest
from ase import Atoms

from dcdft.api import plan_for
from dcdft.base.units import BOHR
from dcdft.errors import DcdftWarning, InputError
from helpers import converge, engine_for, merged, molecule, soft, solve

TIGHT = {"dft": {"precision": "double", "accuracy": "low", "smearing_width": 0.05}, "scf": {"tolerance": 1e-6}}
FIELD = np.array([0.1, -0.2, 0.15])
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The density reaches")


def in_field(field, **tables):
    return merged(TIGHT, {"dft": {"electric_field": list(field)}}, tables)


def sheet():
    return Atoms("SiH2", [[0.7, 1, 1], [1.9, 2.1, 1.9], [2.2, 0.4, 0]], cell=[3.2, 3.3, 0], pbc=[True, True, False])


def test_the_energy_falls_by_the_dipole_and_an_ion_is_pushed_along_the_field():
    atoms, charged = molecule(), {"system": {"charge": 2, "vacuum": 3.6}}
    atoms.translate([3, -20, 1])  # an ion's dipole depends on the frame
    weaker, middle, stronger = (solve(atoms, True, **in_field(x * FIELD, **charged)) for x in (0.9, 1, 1.1))
    assert (stronger.free_energy - weaker.free_energy) / 0.2 == pytest.approx(-middle.dipole @ FIELD, abs=1e-3)
    assert middle.energy_terms["electric_field"] == pytest.approx(-middle.dipole @ FIELD, abs=1e-5)
    assert np.allclose((stronger.forces - weaker.forces).sum(axis=0) / 0.2, 2 * FIELD, atol=0.01)
    assert (stronger.dipole - weaker.dipole) @ FIELD > 0


def test_the_forces_on_a_slab_with_k_points_are_the_slope_of_its_energy():
    engine = engine_for(sheet(), **in_field([0, 0, 0.3], dft={"kpoints": [2, 2, 1]}))
    result, start, ends = converge(engine, thorough=True), engine.positions, []
    direction = np.random.default_rng(0).normal(size=(3, 3))
    for sign in (-1, 1):
        engine.move(start + sign * 2e-3 * direction, engine.plan.system.cell)
        ends.append(converge(engine).free_energy)
    assert (ends[0] - ends[1]) / (4e-3 * BOHR) == pytest.approx(np.vdot(result.forces, direction), abs=2e-3)
    assert result.work_functions is None


@pytest.mark.slow
def test_domains_feel_the_same_field():
    atoms, tables = sheet() * (3, 1, 1), merged(in_field([0, 0, 0.3]), {"dft": {"smearing_width": 0.3}})
    whole = solve(atoms, **merged(tables, {"domains": {"counts": [1, 1, 1]}}))
    divided = solve(atoms, **merged(tables, {"domains": {"counts": [3, 1, 1], "basis_error": 1e-6}}))
    assert abs(whole.energy_terms["electric_field"]) > 0.02
    assert divided.free_energy == pytest.approx(whole.free_energy, abs=2e-3)
    assert np.allclose(divided.forces, whole.forces, atol=5e-3)


def test_electrons_that_reach_the_wall_draw_a_warning():
    with pytest.warns(DcdftWarning, match="pulled electrons"):
        solve(sheet(), system={"vacuum": 9}, dft={"electric_field": [0, 0, "20 V/nm"], "accuracy": "low"})


def test_a_field_along_a_periodic_axis_is_refused():
    with pytest.raises(InputError, match="axis 2, which is periodic"):
        plan_for(sheet(), soft(dft={"electric_field": [0, 0.1, 0.1]}))
