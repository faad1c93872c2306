from pathlib import Path

import numpy as np
import pytest
from ase.io import read

import dcdft
from aluminium import BUILT_IN, A, crystal, eam_of
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR, GIGAPASCAL
from dcdft.drivers.embedding.coupled import Coupled
from dcdft.drivers.embedding.crystal import Host
from dcdft.drivers.engine import Engine
from helpers import SOFT, call, call_json, merged, rattled, rms, run_json, write_input

BOX = [[2 * A] * 3, [3 * A] * 3]
MATCHED = {"lattice_constant": A, "bulk_modulus": 72}


def surface_for(atoms, **tables):
    plan = plan_for(atoms, merged({"dft": {"method": "orbital-free"}, "embed": {"box": BOX} | MATCHED}, tables))
    return Coupled(Engine(plan, SERIAL), 1)


def test_rescaling_gives_the_wanted_crystal():
    surface = surface_for(crystal(), embed={"lattice_constant": 4.1, "bulk_modulus": 60})
    tables = surface.parts.tables.scaled(surface.match["energy_scale"], surface.match["length_scale"])
    constant, modulus = Host(surface.parts.host, surface.engine.plan.settings, SERIAL).classical_lattice(tables)
    assert (constant * BOHR, modulus / GIGAPASCAL) == pytest.approx((4.1, 60), 2e-3)


KOHN_SHAM = {
    "dft": {"method": "kohn-sham", "smearing_width": 0.5, "xc": "lda", "precision": "double"},
    "pseudopotentials": SOFT,
}
COUPLINGS = {
    "classical": {"dft": {"kinetic": "wgc99"}},
    "periodic": {"embed": {"coupling": "periodic"}},
    "periodic, Kohn-Sham with an impurity": KOHN_SHAM | {"embed": {"coupling": "periodic"}},
    "quantum": {"embed": {"coupling": "quantum"}, "scf": {"tolerance": 1e-5}},
    "quantum, Kohn-Sham": KOHN_SHAM | {"embed": {"coupling": "quantum", "atomic_density": "gas"}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COUPLINGS)
@pytest.mark.filterwarnings("ignore:.*was made for")
def test_forces_are_the_energys_derivative(name):
    atoms = rattled(crystal(), 0.03)
    if "impurity" in name:
        atoms.symbols[np.linalg.norm(atoms.positions - 2.25 * A, axis=1).argmin()] = "Si"
    surface = surface_for(atoms, **merged({"scf": {"tolerance": 1e-6, "max_iterations": 400}}, COUPLINGS[name]))
    start, cell = atoms.positions / BOHR, atoms.cell[:] / BOHR
    forces = surface(start, cell).forces
    for region in surface.inner, surface.outer:
        direction = np.zeros_like(start)
        direction[region] = forces[region] / np.linalg.norm(forces[region])
        ends = [surface(start + sign * 0.02 * direction, cell).energy for sign in (-1, 1)]
        assert (ends[0] - ends[1]) / 0.04 == pytest.approx(np.vdot(forces, direction), 5e-3)


@pytest.mark.filterwarnings("ignore:.*goes on without the column")
def test_every_way_of_choosing_gives_the_same_region_across_the_cells_face():
    atoms = crystal()
    atoms.translate(-2.5 * A)
    atoms.wrap()
    inside = np.linalg.norm((atoms.positions + 2.5 * A) % (5 * A) - 2.5 * A, axis=1) < 2
    atoms.set_array("qm", inside)
    ways = (
        {"box": [[-A / 2] * 3, [A / 2] * 3]},
        {"centre": [0, 0, 0], "radius": 2},
        {"atoms": (np.flatnonzero(inside) + 1).tolist()},
        {"column": "qm"},
    )
    for way in ways:
        plan = plan_for(write_input(atoms, embed=way), {})
        assert plan.embedding.indices.tolist() == np.flatnonzero(inside).tolist()
        assert np.ptp(plan.system.positions, axis=0) * BOHR == pytest.approx([A / 2] * 3)


@pytest.mark.parametrize(
    ("embed", "message"),
    [
        ({"box": [[0, 0, 0], [0.5, 0.5, 0.5]]}, "quantum region empty"),
        ({"atoms": [1]}, "in one way"),
        ({"coupling": "quantum", "confining_box": [[0, 0, 0], [10, 20, 20]]}, "atom .* lies outside"),
        ({}, "has no Si"),
    ],
)
def test_faults_are_named(embed, message):
    atoms = crystal()
    atoms.symbols[0] = "Al" if embed else "Si"
    with pytest.raises(dcdft.InputError, match=message):
        surface_for(atoms, embed=embed)


def embedded_input(atoms, **tables):
    path = write_input(
        atoms,
        **merged(
            {"dft": {"method": "orbital-free"}, "embed": {"box": [[A] * 3, [3 * A] * 3], "coupling": "periodic"}},
            tables,
        ),
    )
    Path(path).write_text("".join(line for line in Path(path).read_text().splitlines(True) if "soft.gth" not in line))
    return path


@pytest.mark.slow
def test_nested_relaxation_restarts_and_heals_the_crystal():
    path = embedded_input(rattled(crystal(), 0.05), embed={"task": "relax"}, relax={"max_force": 0.01})
    call("embed", path, "--set", "relax.steps=2", status=3)
    result = run_json("embed", path, "--restart")
    assert np.linalg.norm(result["forces"], axis=1).max() < 0.01
    assert np.ptp(result["positions"] - crystal().positions, axis=0).max() < 0.03
    assert [frame.info["step"] for frame in read("run.out/trajectory.xyz", ":")] == list(range(result["steps"] + 1))
    assert Path("run.out/regions.png").stat().st_size


@pytest.mark.slow
def test_embedded_md_conserves_energy_across_a_restart_on_two_ranks():
    path = embedded_input(crystal(), embed={"task": "md"}, md={"steps": 16, "timestep": 2})
    assert (
        call_json("embed", path, "--set", "embed.task=forces", "-o", "still")["regions"]["quantum"]["max_force"] < 0.01
    )
    call("embed", path, "--set", "md.steps=8")
    result = run_json("embed", path, "--restart", ranks=2)
    assert len(result["times"]) == 17
    assert np.ptp(result["total_energies"]) < 0.01 * np.ptp(result["potential_energies"])


@pytest.mark.slow
def test_a_fitted_potential_predicts_quantum_forces():
    call("fit", "Al", "fitted.eam.alloy", "--repeat", 2)
    atoms = rattled(crystal(2), 0.08, seed=7)
    exact = dcdft.ground_state(atoms, dft={"method": "orbital-free"}).forces
    for path in Path("fitted.eam.alloy"), BUILT_IN:
        assert rms(eam_of(path, atoms)[1] - exact) < 0.15 * rms(exact)
