import tomllib
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from click.testing import CliRunner

import dcdft
from dcdft.api import plan_for
from dcdft.plan.kpoints import channels_for
from dcdft.xc import libxc
from dcdft_cli.main import main
from helpers import SOFT, molecule, soft, solve


def automatic(atoms, domains=None, **dft):
    return plan_for(atoms, soft(dft={"kpoints": "auto"} | dft, domains=domains or {})).settings.dft.kpoints


def test_the_automatic_mesh_follows_the_accuracy_and_the_kind_of_solid():
    by_accuracy = [automatic(bulk("Si"), accuracy=name)[0] for name in ("low", "normal", "high")]
    assert by_accuracy == sorted(set(by_accuracy))
    assert automatic(bulk("Al", a=5.43))[0] > automatic(bulk("Si"))[0]
    lattice_of_molecules = Atoms("H2", [[0, 0, 0], [0.74, 0, 0]], cell=[4.2] * 3, pbc=True)
    assert automatic(lattice_of_molecules) == (2, 2, 2)


@pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:.*does not repeat with the crystal")
def test_the_automatic_mesh_spares_vacuum_domains_and_methods_without_kpoints():
    assert automatic(molecule()) == automatic(bulk("Si"), xc="pbe0") == (1, 1, 1)
    first, second, across = automatic(fcc111("Al", (1, 1, 3), vacuum=6.0, periodic=True))
    assert first == second > across == 1
    assert automatic(bulk("Si", cubic=True) * (2, 1, 1), {"counts": [2, 1, 1]}) == (1, 3, 3)


@pytest.mark.skipif(not libxc.is_available(), reason="needs the libxc extra")
def test_the_automatic_mesh_is_gamma_for_every_hybrid():
    assert automatic(bulk("Si", cubic=True) * 2, xc="hse06") == (1, 1, 1)


def test_init_writes_the_automatic_mesh():
    bulk("Si").write("si.xyz")
    done = CliRunner().invoke(main, ["init", "--set", f"pseudopotentials.Si={SOFT['Si']}", "si.xyz"])
    assert tomllib.loads(Path("si.toml").read_text())["dft"] == {"kpoints": "auto"}, done.stderr
    assert plan_for("si.toml", {}).settings.dft.kpoints == automatic(bulk("Si"))


@pytest.mark.parametrize(
    ("dft", "message"),
    [
        ({"kpoints": "fine"}, "is no mesh"),
        ({"kpoints": [2, 2]}, "wrong number of values"),
        ({"kpoints": [2, 2, 1], "kpoint_shift": True}, "kpoint_shift: axis 3 is not periodic"),
        ({"kpoint_shift": [1, 0, 0], "xc": "pbe0"}, "PBE0 works at Γ only"),
    ],
)
def test_a_mesh_that_cannot_be_is_refused(dft, message):
    with pytest.raises(dcdft.InputError, match=message):
        plan_for(fcc111("Al", (1, 1, 2), vacuum=5.0), soft(dft=dft))


def test_a_shifted_mesh_holds_the_points_that_a_doubled_one_adds():
    def weights(mesh, shift):
        channels = channels_for(mesh, 1, (True,) * 3, (1, 1, 1), shift)
        return {max(tuple(c.kpoint.round(9) % 1), tuple(-c.kpoint.round(9) % 1)): c.weight for c in channels}

    plain, moved = weights((3, 2, 3), (False,) * 3), weights((3, 2, 3), (True, False, False))
    doubled = weights((6, 2, 3), (False,) * 3)
    assert {point: 2 * weight for point, weight in doubled.items()} == pytest.approx(plain | moved)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small", "ignore:The mesh of k-points keeps only")
def test_the_calculator_maps_a_shifted_mesh_onto_its_kpoints():
    atoms = bulk("Al")
    atoms.calc = calc = dcdft.Calculator(**soft(dft={"kpoints": [3, 2, 2], "kpoint_shift": [True, True, False]}))
    atoms.get_potential_energy()
    whole, mapped = calc.get_bz_k_points(), calc.get_ibz_k_points()[calc.get_bz_to_ibz_map()]
    misses = [abs(difference - np.rint(difference)).max(axis=1) for difference in (whole - mapped, whole + mapped)]
    assert np.minimum(*misses).max() < 1e-9
    assert np.allclose(np.bincount(calc.get_bz_to_ibz_map()) / len(whole), calc.get_k_point_weights())


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_the_eigensolver_for_kpoints_finds_what_the_filter_does(precision):
    atoms = bulk("Al") * (3, 2, 1)
    atoms.rattle(0.1, seed=1)
    dft = {"kpoints": [1, 1, 3], "precision": precision}
    fast, plain = (solve(atoms, dft=dft, scf={"eigensolver": name, "tolerance": 1e-5}) for name in ("cg", "chebyshev"))
    assert fast.free_energy == pytest.approx(plain.free_energy, abs=2e-4)
    assert np.allclose(fast.forces, plain.forces, atol=1e-3)
    assert np.allclose(fast.eigenvalues[..., :10], plain.eigenvalues[..., :10], atol=2e-3)
