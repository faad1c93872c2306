"""dcdft label, and the readers of those who train on its frames."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.io import read, write

from helpers import call, call_json, molecule, overrides, rattled, run_json, write_input

MACE_READER = """
import json, sys
from mace.data.utils import KeySpecification, load_from_xyz
_, frames = load_from_xyz(sys.argv[1], key_specification=KeySpecification.from_defaults())
found = [{key: each.properties[key] for key in ("energy", "forces", "stress")} for each in frames]
print(json.dumps(found, default=lambda array: array.tolist()))
"""


def labelling(frames, **tables):
    path = write_input(frames[0], **tables)
    write("run.xyz", frames)
    return ["label", path, *overrides("dft.accuracy=low")]


def mixed():
    """A crystal, a frame like it, another cell, and a molecule."""
    crystal = bulk("Al", cubic=True)
    crystal.info["config_type"] = "crystal"
    return [crystal, molecule(), rattled(crystal.copy(), 0.05), rattled(bulk("Al", orthorhombic=True))]


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("label")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        call(*labelling(mixed(), dft={"kpoints": [2, 2, 2]}))
    return folder / "run.out/labelled.xyz"


def test_each_label_is_that_of_a_matched_scf(labelled):
    frames = read(labelled, ":")
    assert [each.info["frame"] for each in frames] == [0, 1, 2, 3] and frames[0].info["config_type"] == "crystal"
    assert "stress" not in frames[1].calc.results
    for number in 1, 2, 3:
        atoms, frame = mixed()[number], frames[number]
        dft = {"accuracy": "low", "match": str(labelled.parent), "stress": bool(atoms.pbc.all())}
        alone = call_json("scf", write_input(atoms, f"f{number}", dft=dft | {"kpoints": (1 + atoms.pbc).tolist()}))
        assert np.allclose(frame.positions, atoms.positions) and np.allclose(frame.cell, atoms.cell)
        assert frame.get_potential_energy() == pytest.approx(alone["free_energy"], abs=2e-3)
        assert np.allclose(frame.get_forces(), alone["forces"], atol=5e-3)
        assert not dft["stress"] or np.allclose(frame.get_stress(voigt=False), alone["stress"], atol=1e-4)
        assert frame.info["method"] == "conventional" and 0 < frame.info["residual"] < 5e-4


@pytest.mark.filterwarnings("ignore:Skipping unknown per-atom property")
def test_dpdata_reads_the_labels(labelled):
    systems = pytest.importorskip("dpdata").MultiSystems.from_file(str(labelled), "extxyz")
    crystals, rattled_crystal = systems[next(name for name in systems.systems if "Al4" in name)], read(labelled, 2)
    assert systems.get_nframes() == 4
    assert crystals["energies"][1] == pytest.approx(rattled_crystal.get_potential_energy())
    assert np.allclose(crystals["forces"][1], rattled_crystal.get_forces())
    assert np.allclose(crystals["virials"][1], -rattled_crystal.get_volume() * rattled_crystal.get_stress(voigt=False))


def test_mace_reads_the_labels(labelled):
    python = os.environ.get("DCDFT_MACE_PYTHON") or pytest.skip("DCDFT_MACE_PYTHON must name a Python with mace-torch")
    printed = subprocess.run([python, "-c", MACE_READER, labelled], capture_output=True, text=True, check=True).stdout
    for found, frame in zip(json.loads(printed.splitlines()[-1]), read(labelled, ":"), strict=True):
        assert found["energy"] == frame.get_potential_energy() and np.allclose(found["forces"], frame.get_forces())
        if frame.pbc.all():
            assert np.allclose(np.reshape(found["stress"], (3, 3)), frame.get_stress(voigt=False))


def test_orbitals_are_reused_between_similar_frames():
    first = rattled(bulk("Al", cubic=True))
    second = first.copy()
    second.positions[0] += second.cell[0] + 0.002
    iterations = call_json(*labelling([first, second]))["scf_iterations"]
    assert iterations[1] < iterations[0]
    assert np.allclose(read("run.out/labelled.xyz").positions, second.positions)


def aluminium(count):
    frames = [rattled(bulk("Al", cubic=True) * (1 + seed % 2, 1, 1), seed=seed) for seed in range(count)]
    write("al.xyz", frames)
    return frames, ["label", "al.xyz", *overrides("dft.method=orbital-free", "dft.accuracy=low")]


def test_failed_frames_are_left_out_and_a_restart_tries_only_those():
    frames, run = aluminium(4)
    expected = call_json(*run, "-o", "whole")["energies"]
    assert call_json(*run, "-o", "none", "--set=scf.max_iterations=1", status=3)["failed_frames"] == [0, 1, 2, 3]
    assert call_json(*run, "-o", "none", "--restart")["energies"] == pytest.approx(expected, abs=1e-3)
    broken = frames[1].copy()
    broken.positions[1] = broken.positions[0] + 0.01
    write("al.xyz", [frames[0], broken, *frames[2:]])
    found = call_json(*run, status=3)
    assert found["failed_frames"] == [1] and "overlap" in found["failures"][0] and found["energies"][1] is None
    assert [each.info["frame"] for each in read("al.out/labelled.xyz", ":")] == [0, 2, 3]
    write("al.xyz", frames)
    assert "of which 1 are to be solved" in call(*run, "--restart").stderr
    assert [each.get_potential_energy() for each in read("al.out/labelled.xyz", ":")] == pytest.approx(
        expected, abs=1e-3
    )
    write("al.xyz", [frames[2], frames[1], frames[0], frames[3]])
    assert "frame 0 has changed" in call(*run, "--restart", status=2).stderr


@pytest.mark.slow
def test_a_stopped_run_goes_on_in_teams():
    _, run = aluminium(3)
    expected = call_json(*run, "-o", "whole")["energies"]
    call(*run, "--set=run.wall_time=0.001", status=142)
    assert run_json(*run, "--restart", ranks=2)["energies"] == pytest.approx(expected, abs=1e-3)
    assert len(read(Path("al.out/labelled.xyz"), ":")) == 3


def test_one_grid_for_all_cells_is_refused():
    assert "Set dft.spacing" in call(*aluminium(2)[1], "--set=dft.grid=[12,12,12]", status=2).stderr
