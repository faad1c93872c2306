"""Band paths, gaps, and the two Fermi levels of a fixed magnetization."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from dcdft.analysis.band_structure import _route
from dcdft.analysis.electronic import SavedRun
from dcdft.result import band_gap
from helpers import call, call_json, chain, write_input


@pytest.mark.parametrize("points", [2, 10, 60])
def test_a_band_path_keeps_its_corners_and_lengths(points):
    cell = bulk("Al", a=4.0).cell
    kpoints, distances, places = _route(cell, "GXWK,UX", points, [True] * 3)
    _, expected, labels = cell.bandpath("GXWK,UX", 200).get_linear_kpoint_axis()
    assert [name.split("_")[2] for name in places] == ["G", "X", "W", "K,U", "X"]
    assert list(places.values()) == pytest.approx(np.unique(expected.round(9))), labels
    assert len(kpoints) == max(points, 6) and set(places.values()) <= set(distances)
    steps = 2 * np.pi * np.linalg.norm(np.diff(kpoints, axis=0) @ cell.reciprocal(), axis=1)
    assert np.isclose(steps, np.diff(distances)).sum() == len(steps) - 1  # all but the jump


@pytest.mark.slow
def test_each_spin_of_a_fixed_moment_is_filled_to_its_own_level():
    call("scf", write_input(bulk("Al", a=4.0), dft={"kpoints": [3, 3, 3]}, system={"magnetization": 1}))
    for analysis in "dos", "pdos":
        table = call_json("analyze", analysis, "run.out", "--broadening", 0.03, "--plot", "dos.png")
        energies = np.array(table["energy"]) + table["fermi_level"]
        filled = {spin: 1 / (1 + np.exp((energies - table[f"fermi_level_{spin}"]) / 0.3)) for spin in ("up", "down")}
        counts = [np.trapezoid(table[f"dos_{spin}"] * share, energies) for spin, share in filled.items()]
        assert counts[0] - counts[1] == pytest.approx(1, abs=0.02)
    run = SavedRun.read(Path("run.out"))
    older = replace(run, results={key: value for key, value in run.results.items() if key != "fermi_levels"})
    assert older.fermi_levels()["fermi_level_down"] == pytest.approx(table["fermi_level_down"], abs=0.02)
    done = call("analyze", "gap", "run.out")
    assert "partly filled" in done.stderr and "gap" not in done.stdout


@pytest.mark.slow
def test_a_magnet_has_all_its_filled_bands_and_a_spin_with_no_electrons_has_no_level():
    atoms = bulk("H", "sc", a=2.6) * (3, 2, 2)
    result = call_json("scf", write_input(atoms, system={"magnetization": len(atoms) * 1.0}, dft={"accuracy": "low"}))
    table = call_json("analyze", "bands", "run.out", "--path", "GX", "--points", 2)
    filled = round(np.sum(result["occupations"][0]))
    assert min(table[f"band_{filled + 4}_up"]) > 0 > table["band_1_up"][0]
    assert "fermi_level_down" not in table and table["fermi_level_up"] == pytest.approx(table["fermi_level"], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("charge", [0, 1])
def test_one_run_has_a_gap_unless_a_level_is_half_filled(charge):
    atoms = Atoms("H2", [[0, 0, 0], [0.8, 0, 0]], cell=[4, 4, 4], pbc=True)
    result = call_json("scf", write_input(atoms, system={"charge": charge}, dft={"smearing_width": 0.02}))
    levels = result["eigenvalues"][0][0]
    assert call_json("analyze", "gap", "run.out").get("gap") == (
        None if charge else pytest.approx(levels[1] - levels[0])
    )


def test_the_gap_of_a_window_does_not_count_bands():
    levels, occupations = ([[np.array(row) for row in rows]] for rows in ([[-1, 0, 2], [-0.5, 3]], [[2, 2, 0], [2, 0]]))
    assert band_gap(levels, occupations, fixed_moment=False) == 0
    assert band_gap(levels, occupations, fixed_moment=False, from_lowest=False) == 2
    occupations[0][0][1] = 1.2
    assert band_gap(levels, occupations, fixed_moment=False, from_lowest=False) == 0


@pytest.mark.slow
@pytest.mark.parametrize("lcfo", [{}, {"solver": "iterative", "window": [-9, 1]}], ids=["all", "window"])
def test_lcfo_fills_each_spin_to_its_own_level_and_has_no_gap_in_a_half_filled_one(lcfo):
    tables = {"dft": {"accuracy": "low"}, "system": {"magnetization": 5}, "lcfo": lcfo | {"projected_dos": False}}
    domains = {"method": "lean", "counts": [2, 1, 1], "buffer": 1.5}
    found = call_json("lcfo", write_input(chain(2), domains=domains, **tables))
    assert found["all_occupied_states"] == (not lcfo) and found["gap"] == 0
    assert found["fermi_level"] == found["fermi_levels"][0] > found["fermi_levels"][1] + 1
    for levels, filled, level in zip(found["eigenvalues"], found["occupations"], found["fermi_levels"], strict=True):
        assert filled == pytest.approx(1 / (1 + np.exp((np.array(levels) - level) / 0.3)), abs=1e-6)
