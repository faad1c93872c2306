"""The estimate of memory, and the refusals that rest on it."""

import re
import sys
import tomllib

import pytest
from ase.build import bulk
from ase.io import read

from dcdft import InputError
from dcdft.api import plan_for
from dcdft.plan.memory import estimate_memory
from dcdft.plan.memory_check import require_memory
from helpers import EXAMPLES, chain, merged, run_json, silicon, soft, write_input


def water(repeat):
    return read(EXAMPLES / "liquid-water/water8.xyz") * repeat


def refusal(plan, *ranks):
    with pytest.raises(InputError, match="This run needs about") as raised:
        require_memory(plan, *ranks)
    return str(raised.value)


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_every_change_that_is_said_to_fit_does():
    tables = soft(dft={"precision": "double", "kpoints": [1, 3, 3], "accuracy": "high"}, md={"extrapolation": 8})
    tables["domains"] = {"counts": [1, 1, 1]}
    needed = estimate_memory(plan_for(chain(60), tables).for_dynamics())
    tables["run"] = {"memory": 0.85 * needed / 1e9}
    message = refusal(plan_for(chain(60), tables).for_dynamics())
    changes = re.findall(r"set (\S+ = (?:\[.*?\]|\S+)) \(", message)
    assert "would fit" in message
    assert len(changes) >= 3
    for change in changes:
        require_memory(plan_for(chain(60), merged(tables, tomllib.loads(change))).for_dynamics())


def test_hard_potentials_and_more_machines_are_named():
    message = refusal(plan_for(water(2), {"run": {"memory": 10}, "domains": {"counts": [1, 1, 1]}}).for_dynamics())
    assert re.search(r'would fit:.*library = "spms"', message)
    assert re.search(r"would fit:.*times as many machines", message)  # since the ranks share out the orbitals


@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_ranks_that_repeat_the_orbitals_are_told_to_use_threads():
    plan = plan_for(chain(40), soft(domains={"counts": [1, 1, 1]}, run={"memory": 2}))
    require_memory(plan)
    assert "one rank with several threads" in refusal(plan, 8, 8)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the estimate is fitted to glibc's allocator")
def test_the_estimate_is_near_the_peak_of_a_trajectory():
    tables = {"dft": {"grid": [180, 30, 30]}, "domains": {"counts": [1, 1, 1]}, "scf": {"tolerance": 0.05}}
    results = run_json("md", write_input(chain(12), **tables, md={"steps": 4}))
    assert results["plan"]["memory_per_rank"] == pytest.approx(results["resources"]["peak_memory"][0], rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid")
def test_a_limit_never_raises_the_estimate():
    atoms = silicon((9, 9, 9))
    free = estimate_memory(plan_for(atoms, soft()))
    assert all(estimate_memory(plan_for(atoms, soft(run={"memory": limit}))) <= free for limit in (1, 4, 30, 256))


@pytest.mark.filterwarnings("ignore:.*was made for")
def test_the_estimate_has_the_tables_of_the_dispersion_correction():
    pytest.importorskip("dftd3", reason="needs the d3 extra")
    atoms, tables = bulk("Al", cubic=True) * 12, {"method": "orbital-free", "accuracy": "low", "xc": "pbe"}
    with_d3 = estimate_memory(plan_for(atoms, {"dft": tables | {"dispersion": "d3-bj"}}))
    assert with_d3 > estimate_memory(plan_for(atoms, {"dft": tables})) + 8 * len(atoms) ** 2
