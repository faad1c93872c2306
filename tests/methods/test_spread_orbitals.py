"""Conventional DFT with its orbitals spread over ranks gives what one rank does."""

import numpy as np
import pytest

from helpers import call_json, chain, molecule, run, run_json, skewed, write_input

WHOLE = {"counts": [1, 1, 1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "ranks", "tables"),
    [
        (chain(4), 3, {"scf": {"eigensolver": "cg"}, "dft": {"bands": 70}}),
        (chain(2), 2, {"scf": {"eigensolver": "lobpcg"}, "dft": {"bands": 24}}),
        (skewed(), 3, {"dft": {"kpoints": [3, 1, 1]}}),
        (molecule(), 2, {"dft": {"xc": "pbe0"}}),
    ],
    ids=["cg", "lobpcg", "k-points", "exact exchange"],
)
def test_spread_orbitals_change_nothing(atoms, ranks, tables):
    scf = {"tolerance": 3e-6} | tables.get("scf", {})
    dft = {"stress": bool(all(atoms.pbc))} | tables["dft"]
    path = write_input(atoms, domains=WHOLE, scf=scf, dft=dft)
    one, many = call_json("scf", path, "-o", "one"), run_json("scf", path, ranks=ranks)
    assert many["free_energy"] == pytest.approx(one["free_energy"], abs=2e-4)
    assert np.allclose(many["forces"], one["forces"], atol=1e-3)
    if all(atoms.pbc):
        assert np.allclose(many["stress"], one["stress"], atol=2e-5)


@pytest.mark.slow
def test_a_spread_history_continues_on_other_ranks():
    path = write_input(chain(2), domains=WHOLE, dft={"bands": 20}, scf={"eigensolver": "cg"}, md={"steps": 6})
    whole = call_json("md", path, "-o", "whole")
    run("md", path, "--set", "md.steps=4", ranks=3)
    resumed = run_json("md", path, "--restart", ranks=2)
    assert resumed["total_energies"] == pytest.approx(whole["total_energies"], abs=5e-4)
    assert np.allclose(resumed["positions"], whole["positions"], atol=2e-5)
    assert resumed["scf_iterations"] == whole["scf_iterations"]


@pytest.mark.slow
def test_spread_recombined_states_change_nothing():
    path = write_input(chain(5), domains={"counts": [5, 1, 1]}, scf={"tolerance": 3e-6}, dft={"stress": True})
    one, many = call_json("scf", path, "-o", "one"), run_json("scf", path, ranks=3)
    assert many["free_energy"] == pytest.approx(one["free_energy"], abs=2e-4)
    assert np.allclose(many["forces"], one["forces"], atol=1e-3)
    assert np.allclose(many["stress"], one["stress"], atol=2e-5)


@pytest.mark.slow
def test_spread_recombined_states_continue_on_other_ranks():
    path = write_input(chain(3), domains={"counts": [3, 1, 1]}, dft={"smearing_width": 0.8}, md={"steps": 4})
    whole = call_json("md", path, "-o", "whole")
    run("md", path, "--set", "md.steps=2", ranks=2)
    resumed = run_json("md", path, "--restart", ranks=3)
    assert resumed["total_energies"] == pytest.approx(whole["total_energies"], abs=2e-3)
    assert np.allclose(resumed["positions"], whole["positions"], atol=2e-4)
