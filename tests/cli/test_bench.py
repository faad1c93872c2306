from pathlib import Path

import numpy as np
import pytest

from dcdft_cli.benchmarks.cases import BuiltIn
from dcdft_cli.benchmarks.scaling import crossover, exponent
from helpers import chain, launcher, molecule, run, run_json, solve, write_input

SIZES = np.array([10, 30, 100, 300, 1000])


def test_the_exponent_is_that_of_the_last_tenfold_range():
    assert exponent(SIZES, np.maximum(SIZES, 100) ** 1.5) == pytest.approx(1.5)
    assert exponent(SIZES, np.array([100, 900, np.nan, np.nan, np.nan])) == pytest.approx(2)


@pytest.mark.parametrize("size", [4, 50, 5000])
def test_the_crossover_is_where_two_power_laws_meet(size):
    assert crossover(SIZES, SIZES / size, (SIZES / size) ** 3) == pytest.approx(size)
    assert np.isnan(crossover(SIZES, SIZES**2.0, SIZES))


@pytest.mark.slow
def test_buffers_and_domains_are_compared_with_conventional_dft():
    path = write_input(chain(4), domains={"counts": [4, 1, 1], "buffer": 1.6})
    table = run_json("bench", "buffer", path, "--method", "lean", "--buffer", 1.6, "--buffer", 5, "--plot", "b.png")
    assert abs(table["energy_lean"][1]) < 0.05 < abs(table["energy_lean"][0])
    assert Path("b.png").stat().st_size
    sizes = run_json("bench", "domains", path, "--method", "lean", "--core", 3.3, "--core", 6)
    assert sizes["core"] == pytest.approx([3.2, 6.4])
    assert sizes["energy_lean"][0] == pytest.approx(table["energy_lean"][0], abs=0.01)


@pytest.mark.slow
def test_kernels_are_set_against_blas_and_memory():
    """Rate times time must give the work, which is known whatever the machine's speed."""
    table = run_json("bench", "kernels", write_input(chain(2), dft={"grid": [16, 9, 8]}), "--plot", "k.png")
    time, speed, flow, of_blas, of_memory = (
        dict(zip(table["kernel"], table[column], strict=True))
        for column in ("time", "speed", "flow", "of_blas", "of_memory")
    )
    numbers, giga_times_milli = 16 * 9 * 8 * table["bands"], 1e6  # in the orbitals; the columns' units
    assert giga_times_milli * speed["overlaps"] * time["overlaps"] == pytest.approx(2 * numbers * table["bands"])
    assert giga_times_milli * flow["density"] * time["density"] == pytest.approx(np.float32().nbytes * numbers)
    assert of_blas["stencil"] == pytest.approx(100 * speed["stencil"] / speed["blas"])
    assert of_memory["stencil"] == pytest.approx(100 * flow["stencil"] / flow["memory"])
    assert Path("k.png").stat().st_size


@pytest.mark.slow
def test_size_repeats_the_cell_and_leaves_nothing_behind():
    options = ["--copies", 2, "--copies", 3, "--method", "lean", "--conventional-up-to", 6, "--iterations", 2]
    table = run_json("bench", "size", write_input(chain(1)), *options)
    assert table["atoms"] == [6, 9]
    assert table["memory_conventional"][0] > 0.05
    assert table["memory_conventional"][1] is table["crossover_lean"] is None
    assert sorted(path.name for path in Path().iterdir()) == ["run.toml", "run.xyz"]
    assert "not periodic" in run("bench", "size", write_input(molecule()), status=2).stderr


@pytest.mark.slow
def test_a_ranks_traffic_does_not_grow_with_the_system():
    launcher(2)
    path = write_input(chain(4), domains={"counts": [4, 1, 1], "tiles": [2, 1, 1], "tile_buffer": 4.0})
    table = run_json("bench", "weak", path, "--ranks", 3, "--ranks", 6, "--iterations", 3)
    assert table["atoms"] == [36, 72]
    assert 0 < table["sent"][1] < 1.2 * table["sent"][0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_md_times_the_later_steps_of_each_size():
    table = run_json("bench", "md", write_input(chain(1)), "--copies", 1, "--copies", 2, "--steps", 4)
    assert table["atoms"] == [3, 6]
    assert 1 <= table["iterations"][0] < solve(chain(1)).iterations  # the first step starts from free atoms
    assert min(table["memory"]) > 0.05
    assert table["time_exponent"] == pytest.approx(np.log2(table["step"][1] / table["step"][0]))


def test_the_built_in_water_is_a_liquid_of_whole_molecules():
    atoms = BuiltIn("water", (2, 2, 1), False, "normal").atoms()
    assert atoms.get_masses().sum() * 1.6605 / atoms.get_volume() == pytest.approx(1.0, abs=0.01)
    bonds = atoms.get_all_distances(mic=True)[atoms.numbers == 8][:, atoms.numbers == 1] < 1.2
    assert bonds.sum(axis=1).tolist() == [2] * 32
