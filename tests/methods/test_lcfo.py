from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.io.cube import read_cube_data

from dcdft import DcdftWarning
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import extended_states
from helpers import call, chain, converge, engine_for, rattled, rms, run_json, soft, write_input

GRID = {"grid": [48, 9, 8]}
LEAN = {"counts": [6, 1, 1], "method": "lean", "buffer": 4.8}
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def states_of(atoms, **tables):
    engine = engine_for(atoms, **tables)
    converge(engine)
    return extended_states(engine)[0]


@pytest.fixture(scope="module")
def exact():
    return states_of(chain(6), dft=GRID)


@pytest.mark.parametrize(
    ("tables", "limit"),
    [
        ({"domains": LEAN}, 0.03),
        ({"domains": LEAN, "lcfo": {"orbitals": 24, "reach": 4.0}}, 0.05),
        ({"domains": {"counts": [6, 1, 1]}}, 0.01),
        ({"domains": {"counts": [6, 1, 1], "tiles": [3, 1, 1], "tile_buffer": 6.0}}, 0.01),
    ],
)
def test_levels_and_orbitals_are_those_of_the_whole_system(exact, tables, limit):
    states = states_of(chain(6), dft=GRID, **tables)
    assert rms(states.levels[:22] - exact.levels[:22]) * HARTREE < limit
    orbitals, reference = (s.orbitals(slice(0, 6)).reshape(-1, 6) for s in (states, exact))
    assert np.allclose(orbitals.T @ orbitals, np.eye(6), atol=1e-4)
    assert np.linalg.svd(orbitals.T @ reference)[1].min() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["pbe", "pbe0"])
def test_edge_and_corner_neighbours_with_a_covering_buffer(xc):
    dft = {"grid": [10, 10, 10], "xc": xc, "exchange_cutoff": 2.0}
    whole = states_of(chain(1), dft=dft, lcfo={"energy_cut": 14})
    domains = {"counts": [2, 2, 2], "method": "plain", "buffer": 2.0}
    divided = states_of(chain(1), dft=dft, domains=domains, lcfo={"energy_cut": 14, "overlap_cut": 1e-6})
    assert np.allclose(divided.levels[:4], whole.levels[:4], atol=2e-4)


@pytest.mark.slow
def test_the_iterative_solver_finds_exactly_the_states_in_the_window():
    dense, iterative = (
        states_of(chain(6), dft=GRID, domains=LEAN, lcfo={"solver": solver, "window": [-3, 2]})
        for solver in ("dense", "iterative")
    )
    inside = dense.levels[:-1][dense.levels[:-1] > iterative.levels[0] - 1e-4]
    assert len(inside) > 4
    assert np.allclose(iterative.levels, inside, atol=1e-5)
    assert not iterative.complete


@pytest.mark.slow
def test_command_writes_consistent_files_from_a_checkpoint_on_any_rank_count():
    path = write_input(chain(6), dft=GRID, domains=LEAN)
    call("scf", path)
    serial = run_json("lcfo", path, "--set", 'lcfo.cubes=["homo", 1]')
    parallel = run_json("lcfo", "run.out/checkpoint.h5", ranks=2)
    assert serial["iterations"] <= 2
    assert np.allclose(serial["eigenvalues"][0][0][:20], parallel["eigenvalues"][0][0][:20], atol=3e-3)
    dos, layers = np.loadtxt("run.out/dos.txt"), np.loadtxt("run.out/ldos.txt")
    assert np.trapezoid(dos[:, 1], dos[:, 0]) == pytest.approx(2 * len(serial["eigenvalues"][0][0]), 1e-4)
    assert np.allclose(layers[:, 1:].sum(axis=1), dos[:, 1], atol=1e-3)
    orbital, atoms = read_cube_data("run.out/orbital_1.cube")
    dv = atoms.get_volume() / BOHR**3 / orbital.size
    assert (orbital**2).sum() * dv == pytest.approx(1, abs=1e-3)
    assert 1 / (orbital**4).sum() / dv**2 / orbital.size == pytest.approx(serial["participation_ratios"][0][0][0], 1e-3)
    assert "--overwrite" in call("lcfo", path, status=2).stderr


@pytest.mark.slow
def test_the_potential_of_a_long_cell_settles_before_levels_are_taken():
    atoms = rattled(Atoms("H2", [[1, 1, 1], [2, 1.3, 1]], cell=[3.2, 2.6, 2.6], pbc=True) * (16, 1, 1), 0.02)
    atoms.symbols[0:16:2] = "Si"

    def levels(for_levels, **scf):
        tables = soft(dft={"accuracy": "low", "smearing_width": 0.1}, domains={"counts": [1, 1, 1]}, scf=scf)
        engine = Engine(replace(plan_for(atoms, tables), for_levels=for_levels), SERIAL)
        return converge(engine).eigenvalues[0, 0, :16]

    assert rms(levels(True) - levels(False, tolerance=3e-6)) < 0.01
    with pytest.warns(DcdftWarning, match="levels may be off"):
        levels(True, tolerance=3e-3)
