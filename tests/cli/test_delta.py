import json
from pathlib import Path

import numpy as np
import pytest
from ase.eos import birchmurnaghan

from dcdft_cli.benchmarks.delta import EquationOfState, primitive_crystal
from helpers import run, run_json


def test_the_fit_recovers_a_birch_murnaghan_curve():
    volumes = np.linspace(19, 22, 5)
    energies = birchmurnaghan(volumes, -100, 0.55, 4.6, 20.4)
    assert EquationOfState.fitted(volumes, energies) == pytest.approx((20.4, 0.55, 4.6), rel=1e-6)
    assert np.isnan(EquationOfState.fitted(volumes, volumes**-2 + volumes ** (-2 / 3)).volume)


def test_primitive_cells_keep_the_magnetic_order():
    assert primitive_crystal("Fe").get_initial_magnetic_moments() == pytest.approx([2.3])
    assert sorted(primitive_crystal("Cr").get_initial_magnetic_moments()) == pytest.approx([-1.5, 1.5])
    assert len(primitive_crystal("Si")) == 2


@pytest.mark.slow
def test_silicon_is_near_wien2k_and_a_second_run_computes_nothing():
    arguments = "bench", "delta", "si", "--volumes", 4, "--record", "energies.json", "--set", "dft.kpoints=[5,5,5]"
    table = run_json(*arguments, "--set", "dft.accuracy=normal")
    assert table["volume"] == pytest.approx(table["wien2k_volume"], rel=0.02)
    assert table["modulus"] == pytest.approx(table["wien2k_modulus"], rel=0.1)
    assert len(json.loads(Path("energies.json").read_text())) == 4
    again = run(*arguments, "--set", "dft.accuracy=normal", "--json")
    assert "eV/atom" not in again.stderr
    assert json.loads(again.stdout) == table


@pytest.mark.slow
def test_bad_input_is_refused_before_any_work():
    assert "no crystal of 'La'" in run("bench", "delta", "Al", "La", status=2).stderr
    Path("other.json").write_text("[1, 2]")
    assert "no record" in run("bench", "delta", "Al", "--record", "other.json", status=2).stderr
