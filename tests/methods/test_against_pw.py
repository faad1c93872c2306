"""Spin, k-points and PBE0 against Quantum ESPRESSO's pw.x, on the same soft potentials."""

import json
import shutil

import numpy as np
import pytest
from pw_cases import CASES, STORED, solve_with_pw

from helpers import merged, solve

LIMITS = {"free_energy": 3e-3, "forces": 5e-3, "stress": 5e-4}  # eV for the cell of three atoms, eV/Å and eV/Å³


def stored(name):
    return json.loads(STORED.read_text())[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_energy_forces_and_stress_are_those_of_pw(name):
    case = CASES[name]
    tables = {"dft": {"accuracy": "high", "kpoints": case.kpoints}}
    result = solve(case.atoms, **merged(case.tables, tables))
    for quantity, expected in stored(name).items():
        assert getattr(result, quantity) == pytest.approx(np.array(expected), abs=LIMITS[quantity]), quantity


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pw.x"), reason="needs Quantum ESPRESSO's pw.x on PATH")
@pytest.mark.parametrize("name", CASES)
def test_pw_gives_the_stored_results(name, tmp_path):
    found = solve_with_pw(CASES[name], tmp_path)
    for quantity, expected in stored(name).items():
        assert np.array(found[quantity]) == pytest.approx(np.array(expected), abs=LIMITS[quantity] / 10), quantity
