"""Planning for many atoms and many ranks."""

import sys

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

import dcdft
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.parallel.mesh import Mesh
from dcdft.base.parallel.threads import as_one_of, core_count, thread_count
from dcdft.grids.grid import Box, Grid
from dcdft.methods.ownership import Ownership
from dcdft.plan.partition import Partition
from dcdft_cli.output.report import describe_plan
from helpers import call, call_json, chain, rattled, run_json, soft, write_input


class FirstOf(Communicator):
    """The first of many ranks, for work that sends no messages."""

    def __init__(self, size):
        self.size = size


def cube(cells, **tables):
    atoms = rattled(bulk("Si", a=5.43, cubic=True) * cells)
    return plan_for(atoms, soft(**{"domains": {"counts": [cells] * 3, "solver": "whole"}} | tables))


def python_lines(work):
    count = 0

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(before)
    return count


@settings(max_examples=40, deadline=None)
@given(st.tuples(*[st.integers(1, 4)] * 3), st.tuples(*[st.booleans()] * 3), st.floats(0, 6), st.integers(0, 99))
def test_sums_in_boxes_count_the_atoms_near_each_box(counts, periodic, buffer, seed):
    rng, shape = np.random.default_rng(seed), np.array([17, 20, 23])
    grid = Grid(0.5 * np.eye(3) + rng.uniform(-0.1, 0.1, (3, 3)), tuple(shape), periodic)
    partition, values = Partition(grid, counts, buffer), rng.uniform(1, 5, 60)
    heights = rng.uniform(-1.0 * np.array(periodic), 1.0 + np.array(periodic), (60, 3)) * shape
    expected = []
    for domain in partition.domains:
        middles, half_widths = domain.box.bounds
        gaps = np.where(periodic, (heights - middles + shape / 2) % shape - shape / 2, heights - middles)
        expected.append(values[(abs(gaps) <= half_widths + 0.3 / grid.plane_spacings).all(axis=1)].sum())
    assert np.allclose(partition.sums_in_boxes(heights @ grid.steps, values, 0.3), expected)
    assert partition.box_shapes.tolist() == [list(domain.box.grid.shape) for domain in partition.domains]


@pytest.mark.slow
def test_python_takes_no_step_for_each_domain():
    def lines(cells):
        plan = cube(cells)
        assert plan.reduction and plan.starting_moments is not None  # these list the atoms, once
        return python_lines(lambda: (describe_plan(plan, 8, 1, 0.0), Ownership(plan, FirstOf(8))))

    lines(4)  # fills the caches
    assert lines(12) - lines(4) < 12**3 - 4**3


@pytest.mark.slow
def test_a_rank_works_only_on_the_atoms_near_it():
    def lines(cells):
        plan, ranks = cube(cells), (cells // 2,) * 3
        mesh, box = Mesh(FirstOf(np.prod(ranks)), ranks), plan.partition.domains[0].box

        def step():
            ions = plan.ions_at(plan.system.positions, mesh)
            ions.forces_from(lambda species: species.short_range, ions.charge)
            ions.correction_forces()
            return ions.near(box, ions.sites.reach)

        assert step().tolist() == plan.ions_at(plan.system.positions).near(box, plan.sites.reach).tolist()
        return python_lines(step)

    assert lines(12) < 1.1 * lines(6)


@pytest.mark.filterwarnings("ignore:The cell is too small")
@pytest.mark.parametrize("periodic", [True, False])
def test_a_rank_finds_the_atoms_near_any_box(periodic):
    atoms = chain(24)
    atoms.pbc = periodic, True, True
    plan = plan_for(atoms, soft(domains={"counts": [8, 1, 1]}, system={} if periodic else {"vacuum": 5}))
    whole, part = (plan.ions_at(plan.system.positions, Mesh(FirstOf(n), (n, 1, 1))) for n in (1, 6))
    for domain in plan.partition.domains:
        assert part.near(domain.box, 3.0).tolist() == whole.near(domain.box, 3.0).tolist() != []


@pytest.mark.slow
def test_the_limit_on_points_is_for_a_domain():
    fine = {"grid": [1296] * 3}
    plan = cube(12, dft=fine)
    assert plan.grid.size > 2**31
    with pytest.raises(dcdft.InputError, match="Use more domains"):
        cube(12, dft=fine, domains={"counts": [1, 1, 1]})
    with pytest.raises(dcdft.InputError, match="in one piece"):
        Box.covering(plan.grid)


@pytest.mark.slow
@pytest.mark.parametrize(("command", "ranks"), [("scf", 2), ("md", 3)])
def test_planned_ranks_give_the_plan_of_launched_ones(command, ranks):
    path = write_input(chain(6), domains={"counts": [3, 1, 1]})
    planned = call_json(command, path, "--dry-run", "--ranks", ranks)
    assert planned == run_json(command, path, "--dry-run", ranks=ranks)
    assert planned["memory_per_rank"] != call_json(command, path, "--dry-run")["memory_per_rank"]


def test_planned_ranks_have_one_thread_by_default(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delenv("OMP_NUM_THREADS", raising=False)
        with as_one_of(4):
            assert thread_count() == 1
        with as_one_of(1):
            assert thread_count() == core_count()


def test_planned_ranks_may_need_several_machines():
    path = write_input(chain(2))
    assert "needs --dry-run" in call("scf", path, "--ranks", 4, status=2).stderr
    call("scf", path, "--dry-run", "--ranks", 0, status=2)

    def said(memory):
        return call("scf", path, "--dry-run", "--ranks", 8, f"--set=run.memory={memory}").stderr

    each = call_json("scf", path, "--dry-run", "--ranks", 8)["memory_per_rank"] / 1e9
    assert "machine" not in said(8.5 * each)
    assert "8 ranks need 3 such machines" in said(3.5 * each) and "refuse" not in said(3.5 * each)
    assert "even if it held only one of the 8 ranks" in said(each / 2)
