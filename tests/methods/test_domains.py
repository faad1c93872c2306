import numpy as np
import pytest
from ase import Atoms
from ase.io import read
from hypothesis import given
from hypothesis import strategies as st

import dcdft
from dcdft.api import plan_for
from dcdft.grids.grid import Grid
from dcdft.methods.recombined.basis.folding import FoldedAxis
from dcdft.plan.partition import Partition
from helpers import EXAMPLES, chain, converge, engine_for, molecule, rms, silicon, soft, solve

pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


@st.composite
def partitions(draw):
    counts = draw(st.tuples(*[st.integers(1, 4)] * 3))
    shape = tuple(draw(st.integers(4 * count, 24)) for count in counts)
    buffer = draw(st.floats(0.5, 9))
    grid = Grid(np.diag([0.5, 0.4, 0.6]), shape, draw(st.tuples(*[st.booleans()] * 3)))
    return Partition(grid, counts, buffer, buffer * draw(st.sampled_from([0, 0.3, 0.5, 1])), draw(st.booleans()))


@given(partitions())
def test_weights_sum_to_one_and_cores_tile_the_grid(partition):
    weights, cores = np.zeros((2, *partition.grid.shape))
    for domain in partition.domains:
        core = np.zeros(domain.box.grid.shape)
        core[domain.core] = 1
        assert domain.weight.min() > -1e-12
        weights[np.ix_(*domain.box.planes)] += domain.weight
        cores[np.ix_(*domain.box.planes)] += core
    assert np.allclose(weights, 1)
    assert (cores == 1).all()


@given(partitions())
def test_folding_is_orthogonal_and_stays_within_the_buffer(partition):
    axis = FoldedAxis(partition, 0)
    assert np.allclose((axis.matrix @ axis.matrix.T).toarray(), np.eye(partition.grid.shape[0]))
    for domain in partition.domains:
        assert set(axis.support(domain.place[0])) <= set(domain.box.planes[0])


@pytest.mark.parametrize(
    "domains",
    [
        {"method": "lean"},
        {"method": "plain", "weights": "sharp"},
        {"method": "plain", "boundary": "wall"},
        {"basis_error": 1e-6},
    ],
)
def test_dc_is_conventional_once_the_buffer_covers_the_cell(domains):
    tables = {"dft": {"grid": [18, 10, 9], "stress": True}, "scf": {"tolerance": 1e-5}}
    whole, divided = (
        solve(chain(2), **tables),
        solve(chain(2), **tables, domains={"counts": [3, 2, 1], "buffer": 4.0} | domains),
    )
    assert divided.free_energy == pytest.approx(whole.free_energy, abs=2e-4)
    assert np.allclose(divided.forces, whole.forces, atol=1e-3)
    assert np.allclose(divided.stress, whole.stress, atol=1e-4)


@pytest.fixture(scope="module")
def bar():
    atoms, tables = chain(6), {"dft": {"grid": [48, 9, 8]}}
    return atoms, tables, solve(atoms, **tables)


@pytest.mark.slow
@pytest.mark.parametrize("domains", [{"method": "lean"}, {"method": "plain"}, {"method": "lean", "boundary": "wall"}])
def test_the_error_falls_with_the_buffer_and_is_estimated(bar, domains):
    atoms, tables, whole = bar
    engine = engine_for(atoms, **tables, domains={"counts": [6, 1, 1], "buffer": 1.6} | domains)
    with pytest.warns(dcdft.DcdftWarning, match="promises"):
        narrow = converge(engine, thorough=True)
    wide = solve(atoms, **tables, domains={"counts": [6, 1, 1], "buffer": 6.4} | domains)
    assert rms(wide.forces - whole.forces) < 0.5 * rms(narrow.forces - whole.forces)
    assert 0.5 < narrow.dc_error * len(atoms) / (narrow.free_energy - whole.free_energy) < 2


@pytest.mark.slow
def test_recombined_is_a_tight_upper_bound_with_a_true_estimate():
    atoms, tables = silicon((2, 2, 1)), {"dft": {"grid": [28, 28, 14]}}
    whole, divided = solve(atoms, **tables), converge(engine_for(atoms, **tables, domains={"counts": [3, 3, 1]}), True)
    error = (divided.free_energy - whole.free_energy) / len(atoms)
    assert 0 < error < 0.01
    assert 1 / 3 < divided.dc_error / error < 3
    assert rms(divided.forces - whole.forces) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("method", ["recombined", "lean"])
def test_a_molecule_with_empty_domains(method):
    atoms = molecule()
    atoms.cell = [20, 9, 9]
    atoms.center()
    tables = {"dft": {"grid": [50, 22, 22]}}
    whole, divided = (
        solve(atoms, **tables),
        solve(atoms, **tables, domains={"counts": [5, 2, 1], "method": method, "buffer": 5.0}),
    )
    assert divided.free_energy == pytest.approx(whole.free_energy, abs=0.03)
    assert np.allclose(divided.forces, whole.forces, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("domains", [{"method": "lean", "buffer": 2.4}, {"basis_error": 1e-5}])
def test_no_jump_when_an_atom_crosses_a_face(domains):
    """The first atom passes a core's face, and with it the end of other domains' boxes."""
    atoms, energies = chain(4), []
    for x in np.linspace(2.7, 3.3, 13):
        atoms.positions[2, 0] = x
        energies.append(solve(atoms, dft={"grid": [32, 9, 8]}, domains={"counts": [4, 1, 1]} | domains).free_energy)
    assert abs(np.diff(energies, 4)).max() < 3e-3


def test_small_systems_stay_whole_and_long_ones_are_cut_across():
    assert plan_for(silicon(), soft()).method == "conventional"
    plan = plan_for(silicon((40, 1, 1)), soft())
    assert plan.method == "recombined"
    assert plan.partition.counts[0] > 4
    assert plan_for(Atoms(silicon((40, 1, 1))), soft(dft={"xc": "pbe0"})).method == "conventional"


def test_an_alkali_metal_is_divided_sooner_than_silicon():
    folder = EXAMPLES / "liquid-rubidium"
    tables = {"pseudopotentials": {"Rb": str(folder / "Rb.gth")}}
    assert plan_for(read(folder / "rb432.xyz"), tables).method == "recombined"
    assert plan_for(silicon((4, 4, 4)), soft()).method == "conventional"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dividing the system adds an error", "ignore:The highest levels are partly filled")
def test_tiles_approach_the_whole_solution_and_estimate_their_error():
    atoms, tables, domains = (
        chain(8),
        {"dft": {"grid": [64, 9, 8], "smearing_width": 0.8}},
        {"counts": [8, 1, 1], "basis_error": 1e-4},
    )
    whole = solve(atoms, **tables, domains=domains)
    narrow, wide = (
        converge(engine_for(atoms, **tables, domains=domains | {"tiles": [4, 1, 1], "tile_buffer": buffer}), True)
        for buffer in (3.0, 8.0)
    )
    assert rms(wide.forces - whole.forces) < min(0.01, 0.3 * rms(narrow.forces - whole.forces))
    assert wide.free_energy == pytest.approx(whole.free_energy, abs=1e-3 * len(atoms))
    assert abs(narrow.dc_error) > 0.3 * abs(narrow.free_energy - whole.free_energy) / len(atoms)
    assert np.allclose(wide.eigenvalues[..., :20], whole.eigenvalues[..., :20], atol=0.01)
