"""Results do not depend on ranks or threads."""

import os

import numpy as np
import pytest

from helpers import call_json, chain, molecule, run, run_json, write_input

TILES = {"counts": [6, 1, 1], "tiles": [3, 1, 1], "tile_buffer": 4.5}
STABLE = {"smearing_width": 0.4}  # with less, the open shells of three tiles are unstable, and rounding decides


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "ranks", "tables"),
    [
        (chain(4), 3, {"domains": {"method": "lean", "counts": [4, 1, 1]}}),
        (chain(3), 3, {"domains": {"method": "lean", "counts": [2, 1, 1]}, "dft": {"poisson": "multigrid"}}),
        (chain(4), 3, {"domains": {"counts": [2, 1, 1]}}),
        (chain(4), 2, {"domains": {"counts": [1, 1, 1]}, "dft": {"bands": 40}}),
        (chain(6), 2, {"domains": TILES}),
        (chain(4), 4, {"domains": {"counts": [3, 1, 1], "tiles": [3, 1, 1], "tile_buffer": 4.0}, "dft": STABLE}),
        (molecule(), 3, {"domains": {"counts": [2, 2, 2]}, "system": {"magnetization": 2}}),
    ],
    ids=["lean", "lean teams", "recombined teams", "conventional", "tiles", "tile teams", "open, spin"],
)
def test_ranks_change_nothing(atoms, ranks, tables):
    path = write_input(atoms, **tables, scf={"tolerance": 3e-6})
    options = "--set", f"dft.stress={str(all(atoms.pbc)).lower()}"
    one, many = call_json("scf", path, "-o", "one", *options), run_json("scf", path, *options, ranks=ranks)
    assert many["plan"]["ranks"] == ranks
    assert many["free_energy"] == pytest.approx(one["free_energy"], abs=2e-4)
    assert many["dc_error" if "dc_error" in one else "fermi_level"] == pytest.approx(
        one.get("dc_error", one["fermi_level"]), abs=2e-4
    )
    assert np.allclose(many["forces"], one["forces"], atol=1e-3)
    if all(atoms.pbc):
        assert np.allclose(many["stress"], one["stress"], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[1, 1, 1], [4, 1, 1]])
def test_threads_change_nothing(counts):
    path = write_input(chain(4), domains={"counts": counts}, scf={"tolerance": 3e-6}, dft={"bands": 40})
    one, three = (run_json("scf", path, "-o", n, env=os.environ | {"OMP_NUM_THREADS": n}) for n in "13")
    assert three["plan"]["threads"] == 3
    assert np.allclose(three["forces"], one["forces"], atol=1e-3)


@pytest.mark.slow
def test_dynamics_in_tiles_continues_on_other_ranks():
    domains = {"counts": [4, 1, 1], "tiles": [4, 1, 1], "tile_buffer": 4.5}
    path = write_input(chain(4), domains=domains, dft={"smearing_width": 0.8}, md={"steps": 4})
    whole = call_json("md", path, "-o", "whole")
    run("md", path, "--set", "md.steps=2", ranks=2)
    resumed = run_json("md", path, "--restart")
    assert resumed["total_energies"] == pytest.approx(whole["total_energies"], abs=2e-3)
    assert np.allclose(resumed["positions"], whole["positions"], atol=2e-4)
