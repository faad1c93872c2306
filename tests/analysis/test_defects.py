"""The correction of charged defects, against Madelung constants and model charges."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from scipy.spatial.transform import Rotation

from dcdft.analysis.comparable import check_comparable
from dcdft.analysis.defect_sites import centre_of, nearest_images, pair_with_sites
from dcdft.analysis.defects import kumagai_oba, site_potentials
from dcdft.analysis.electronic import SavedRun
from dcdft.analysis.point_charge import dielectric_tensor, image_energy, screened_potential
from dcdft.api import plan_for
from dcdft.base.units import HARTREE
from dcdft.errors import DcdftWarning, InputError
from dcdft.grids.grid import Grid
from helpers import call, call_json, merged, soft, write_input

SKEWED = np.array([[19.0, 1, -2], [7, 18, 0], [-4, 6, 20]])
TURN = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
TENSOR = TURN @ np.diag([2.0, 3, 5]) @ TURN.T
SHEAR = np.array([[1, 0, 0], [3, 1, 0], [-2, 4, 1]])


@pytest.mark.parametrize(("lattice", "constant"), [("sc", 1.760119), ("bcc", 1.791859), ("fcc", 1.791747)])
def test_the_image_energy_gives_the_madelung_constants_of_wigner_crystals(lattice, constant):
    cell = bulk("H", lattice, a=7.0).cell
    radius = (3 * cell.volume / (4 * np.pi)) ** (1 / 3)
    for vectors in cell.array, SHEAR @ cell.array @ TURN:
        assert image_energy(vectors, 4 * np.eye(3)) == pytest.approx(-constant / (2 * 4 * radius), rel=1e-6)


def test_the_potential_gives_the_madelung_constant_of_rock_salt():
    cell = bulk("H", "fcc", a=2.0).cell.array
    own, other = screened_potential(cell, np.eye(3), np.array([[0, 0, 0], [1.0, 0, 0]]))
    assert other - own == pytest.approx(1.747565, abs=1e-6)


@pytest.mark.parametrize("charge", [-2, 1])
def test_a_gaussian_in_an_anisotropic_medium_is_corrected_to_its_energy_alone(charge):
    """Poisson's equation is solved by Fourier transforms. The Gaussian is round where the medium is isotropic."""
    shape, width, centre, shift = (48, 48, 48), 0.6, np.array([3.1, -2.0, 5.5]), 0.02
    grid, volume = Grid(SKEWED / 48, shape, (True,) * 3), np.linalg.det(SKEWED)
    waves = 2 * np.pi * np.stack(np.meshgrid(*[np.fft.fftfreq(48, 1 / 48)] * 3, indexing="ij"), -1)
    waves = waves @ np.linalg.inv(SKEWED).T
    squares = np.einsum("...i,ij,...j", waves, TENSOR, waves)
    density = charge * np.exp(-squares * width**2 / 2)
    potential = np.divide(4 * np.pi * density / volume, squares, out=np.zeros(shape), where=squares > 0)
    periodic = (density * potential).sum() / 2
    alone = charge**2 / (2 * np.sqrt(np.pi * np.linalg.det(TENSOR)) * width)
    field = np.fft.ifftn(potential * np.exp(-1j * waves @ centre)).real * grid.size
    points = np.random.default_rng(1).random((200, 3)) @ SKEWED
    # Another zero of the potential adds q times its shift to the energy.
    found = site_potentials(grid, field + shift, points)
    summary = kumagai_oba(SKEWED, TENSOR, charge, points - centre, found).summary
    assert (periodic + charge * shift - alone) * HARTREE == pytest.approx(-summary["correction"], abs=0.012 * charge**2)
    assert summary["alignment_spread"] < 0.002
    with pytest.warns(DcdftWarning, match="scatters"):
        kumagai_oba(SKEWED, TENSOR, charge, points - centre, 20 * found)
    with pytest.raises(InputError, match="No atom"):
        kumagai_oba(SKEWED, TENSOR, charge, points - centre, found, radius=30)


def test_a_tensor_has_four_forms_and_must_screen():
    assert dielectric_tensor([3]) == pytest.approx(dielectric_tensor([3, 3, 3]))
    assert dielectric_tensor(TENSOR.ravel()[[0, 4, 8, 5, 2, 1]].tolist()) == pytest.approx(TENSOR)
    assert dielectric_tensor(TENSOR.ravel().tolist()) == pytest.approx(TENSOR)
    for numbers in [3, 3], [np.nan], [0.5], [2, 2, 2, 0, 0, 3], [3, 1, 0, 0, 3, 0, 0, 0, 3]:
        with pytest.raises(ValueError, match=r"give one|principal|symmetric"):
            dielectric_tensor(numbers)


@pytest.mark.parametrize("kind", ["vacancy", "substitute", "interstitial", "saddle"])
def test_the_site_is_found_among_shuffled_and_relaxed_atoms(kind):
    unit, repeats = bulk("LiH", "rocksalt", a=7.6), 4 * SHEAR
    atoms, site = make_supercell(unit, repeats), np.zeros(3)
    atoms = atoms[np.argsort(np.linalg.norm(nearest_images(atoms.positions, atoms.cell), axis=1))]
    if kind == "substitute":
        atoms.symbols[0] = "Mg"
    elif kind == "interstitial":
        atoms += Atoms("Li", [site := np.full(3, -1.9)])
    else:
        if kind == "saddle":
            hopping = np.linalg.norm(nearest_images(atoms.positions + np.array([3.8, 3.8, 0]), atoms.cell), axis=1)
            atoms.positions[hopping.argmin()] = site = np.array([-1.9, -1.9, 0])
        del atoms[0]
    atoms.rattle(0.1, 1)
    atoms = atoms[np.random.default_rng(1).permutation(len(atoms))]
    atoms.wrap()
    pairing = pair_with_sites(unit, repeats, atoms)
    assert len(pairing.changes) == {"vacancy": 1, "substitute": 2, "interstitial": 1, "saddle": 3}[kind]
    assert (atoms.numbers[pairing.atoms] == unit.numbers[pairing.partners]).all()
    assert abs(nearest_images(centre_of(pairing.changes, atoms.cell) - site, atoms.cell)).max() < 0.3


def _pair():
    return Atoms("H2", [[0, 0, 0], [0.8, 0, 0]], cell=[3.2] * 3, pbc=True)


def _planned(atoms, **tables):
    plan = plan_for(atoms, soft(**merged({"dft": {"spacing": 0.4, "order": 12}}, tables)))
    return SavedRun(Path("run"), replace(plan, origin=np.zeros(3)), plan.system.positions, None, {})


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_runs_that_cannot_be_compared_are_named():
    perfect, larger = _planned(_pair(), dft={"kpoints": [2, 2, 2]}), _pair() * 2
    assert (check_comparable(perfect, _planned(larger)) == 2 * np.eye(3)).all()
    for dft, words in [
        ({"order": 16}, "dft.match"),
        ({"spacing": 0.36}, "dft.match"),
        ({"kpoints": [2, 1, 1]}, "k-points"),
        ({"kpoint_shift": True}, "k-points"),
        ({"smearing_width": 0.1}, "smearing"),
    ]:
        with pytest.warns(DcdftWarning, match=words):
            check_comparable(perfect, _planned(larger, dft=dft))
    other = replace(perfect.plan, functional=replace(perfect.plan.functional, name="other"))
    with pytest.raises(InputError, match="functional"):
        check_comparable(perfect, replace(perfect, plan=other))
    with pytest.raises(InputError, match="supercell"):
        check_comparable(_planned(larger), perfect)
    with pytest.raises(InputError, match="neutral one first"):
        check_comparable(_planned(larger, system={"charge": 2}), perfect)
    with pytest.raises(InputError, match="fully periodic"):
        check_comparable(perfect, _planned(larger, system={"periodic": [True, True, False], "vacuum": 5}))


@pytest.mark.slow
def test_an_ion_in_a_gas_has_the_same_formation_energy_in_two_cells():
    """One of two molecules takes up a proton. Next to nothing screens it."""
    dft, found = {"spacing": 0.4, "smearing": "none"}, []
    for side in 6.4, 9.6:
        pair = np.array([[-0.45, -0.26, 0], [0.45, -0.26, 0]])
        host = Atoms("H4", [*pair, *(pair + side / 2)], cell=[side] * 3, pbc=True)
        neutral = call_json("scf", write_input(host, f"host{side}", dft=dft), "-o", f"host{side}")
        charged = write_input(host + Atoms("H", [[0, 0.52, 0]]), f"ion{side}", dft=dft, system={"charge": 1})
        assert call_json("scf", charged, "-o", f"ion{side}")["needs_charge_correction"]
        assert "needs_charge_correction" not in neutral
        words = "analyze", "defect", f"host{side}", f"ion{side}", "--dielectric", 1, 1, 1, "--chemical-potential"
        found.append(call_json(*words, "H=-1", "--plot"))
        assert [found[-1][f"site_{axis}"] for axis in "xyz"] == pytest.approx([0, 0.52, 0])
    assert found[1]["energy_difference"] - found[0]["energy_difference"] > 0.8
    assert found[1]["formation_energy"] == pytest.approx(found[0]["formation_energy"], abs=0.2)
    assert "finite-size correction" in Path("ion9.6/report.txt").read_text() and Path("defect.png").exists()
    assert "finite-size correction" not in Path("host9.6/report.txt").read_text()
    assert "adds or removes H" in call(*words, "Si=-1", status=2).stderr
    same = "analyze", "defect", "host9.6", "host9.6", "--dielectric", 2
    assert "--site" in call(*same, status=2).stderr
    assert call_json(*same, "--site", 0, 0, 0)["formation_energy"] == 0


@pytest.mark.slow
def test_the_electrostatic_potential_has_the_applied_field():
    slab = Atoms("H2", [[0, 0, 0], [0.8, 0, 0]], cell=[4, 4, 0], pbc=[True, True, False])
    call("scf", write_input(slab, dft={"electric_field": [0, 0, 0.2], "accuracy": "low"}))
    table = call_json("analyze", "potential", "run.out", "--electrostatic")
    assert np.diff(table["electrostatic"][-2:]) / np.diff(table["position"][-2:]) == pytest.approx(0.2, abs=0.01)
