from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcdft
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import BOHR
from dcdft.drivers.born_oppenheimer import BornOppenheimer
from dcdft.drivers.engine import Engine
from dcdft.grids.grid import Grid
from dcdft.methods.recombined.basis.schedule import Phase, has_stalled
from dcdft.plan.partition import Partition
from dcdft.plan.tiles import Tiling
from helpers import chain, converge, engine_for, merged, rms, soft, solve

EXACT = {"dft": {"precision": "double", "stress": True}, "scf": {"tolerance": 1e-6}}
BAR = {"dft": {"grid": [40, 8, 8]}, "domains": {"counts": [5, 1, 1], "tiles": [5, 1, 1], "tile_buffer": 3.0}}
SHEET = {"dft": {"grid": [32, 32, 8]}, "domains": {"counts": [4, 4, 1], "tiles": [2, 2, 1], "tile_buffer": 3.0}}
CASES = {
    "bar": (chain(5), BAR),
    "metal with spin": (chain(5), merged(BAR, {"system": {"magnetization": 3}, "dft": {"smearing": "gaussian"}})),
    "k-points": (chain(5), merged(BAR, {"dft": {"kpoints": [1, 3, 1]}})),
    "buffer ends within domains": (chain(4) * (1, 4, 1), merged(SHEET, {"dft": {"accuracy": "low"}})),
}
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


@st.composite
def tilings(draw):
    counts = draw(st.tuples(*[st.integers(1, 7)] * 3))
    grid = Grid(np.diag([0.5, 0.4, 0.6]), tuple(8 * n for n in counts), draw(st.tuples(*[st.booleans()] * 3)))
    tiles = tuple(draw(st.integers(1, count)) for count in counts)
    return Tiling(Partition(grid, counts), tiles, draw(st.floats(2, 14)), cuts=draw(st.booleans()))


@given(tilings())
def test_a_buffer_holds_its_tile_whole_and_only_grows_when_widened(tiling):
    domain = tiling.partition.domains[-1]
    tile = tiling.tile_of(domain.place)
    around = tiling.surroundings(tile)
    own = [i for i, each in enumerate(tiling.partition.domains) if tiling.tile_of(each.place) == tile]
    assert all(i in around and around[i] is None for i in own)
    for wider in *tiling.trial_widenings(), tiling.widened():
        assert set(around) <= set(wider.surroundings(wider.tile_of(domain.place)))


def energy_in_the_same_basis(engine, positions, cell):
    engine.move(positions, cell)
    engine.solver._schedule.phase = Phase.FIXED
    return converge(engine).free_energy


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_forces_and_stress_are_the_energys_derivative(case):
    """The buffers are so narrow that the forces are far from those of the whole system."""
    atoms, tables = CASES[case]
    engine = engine_for(atoms, **merged(EXACT, tables))
    result, start, cell = converge(engine), engine.positions, engine.plan.system.cell
    direction = np.random.default_rng(0).normal(size=start.shape)
    strain = np.array([[1, 0.4, -0.7], [0.4, -0.3, 0.5], [-0.7, 0.5, 0.6]])
    ends = []
    for step in -2e-4, 2e-4:
        scale = np.eye(3) + step * strain / 10
        ends.append(energy_in_the_same_basis(engine, (start + step * direction) @ scale, cell @ scale))
    from_stress = np.vdot(result.stress, strain / 10) * abs(np.linalg.det(cell * BOHR))
    assert (ends[1] - ends[0]) / 4e-4 == pytest.approx(from_stress - np.vdot(result.forces, direction) * BOHR, abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_a_default_buffer_is_widened_until_the_forces_keep_their_promise():
    atoms, tables = chain(10), {"dft": {"grid": [80, 8, 8], "smearing_width": 0.3}, "domains": {"counts": [10, 1, 1]}}
    whole, tiled = solve(atoms, **tables), merged(tables, {"domains": {"tiles": [10, 1, 1]}})
    widened = converge(Engine(replace(plan_for(atoms, soft(**tiled)), tile_buffer=6.0), SERIAL))
    with pytest.warns(dcdft.DcdftWarning, match="Widen domains.tile_buffer"):
        given = converge(engine_for(atoms, **merged(tiled, {"domains": {"tile_buffer": 3.2}})), thorough=True)
    assert rms(widened.forces - whole.forces) < 0.02 < rms(given.forces - whole.forces)
    assert 0.5 < given.dc_force_error / rms(given.forces - whole.forces) < 2


@pytest.mark.slow
@pytest.mark.parametrize("tiles", [1, 6])
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_a_predicted_basis_keeps_up_with_the_atoms(tiles):
    atoms, tables = chain(6), {"dft": {"grid": [48, 8, 8], "smearing_width": 0.8}}
    domains = {"counts": [6, 1, 1], "tiles": [tiles, 1, 1], "tile_buffer": 6.4}
    plan = plan_for(atoms, soft(**tables, domains=domains)).for_dynamics()
    surface, velocities = BornOppenheimer(Engine(plan, SERIAL), 4), np.random.default_rng(0).normal(size=(18, 3))
    for step in range(10):
        surface(plan.system.positions + 0.01 * step * velocities, plan.system.cell)
    atoms.positions += 0.09 * velocities * BOHR
    assert surface.result.iterations <= 4
    assert rms(surface.result.forces - solve(atoms, **tables).forces) < 0.01


def test_one_high_gain_is_no_stall():
    assert not has_stalled([8, 4, 5])
    assert not has_stalled([8, 4, 5, 2.5])
    assert has_stalled([8, 4, 3.6, 3.5])
