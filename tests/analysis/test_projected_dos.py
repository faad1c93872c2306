"""The density of states by element, atom and shell."""

import re
import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import write
from click.testing import CliRunner

from dcdft.analysis import projections
from dcdft.analysis.electronic import SavedRun
from dcdft.analysis.projected_dos import ProjectedDos
from dcdft.api import plan_for
from dcdft.base.parallel.communicator import SERIAL
from dcdft.base.units import HARTREE
from dcdft.drivers.engine import Engine, solve
from dcdft.drivers.extended_states import extended_states, irreducible_states
from dcdft.errors import InputError
from dcdft_cli.main import main
from helpers import chain, run, soft, write_input

WIDTH = 0.3  # eV
pytestmark = pytest.mark.filterwarnings("ignore:The cell is too small")


def projected(atoms, tables):
    engine = Engine(plan_for(atoms, tables), SERIAL)
    solve(engine)
    return ProjectedDos.of(engine, extended_states(engine), WIDTH)


def read_table(path):
    """The columns of a text table, by name."""
    header = [line for line in Path(path).read_text().splitlines() if line.startswith("#")][-1]
    return dict(zip(re.sub(r"\[.*?\]", "", header[1:]).split(), np.loadtxt(path).T, strict=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was made for", "ignore:The highest levels are partly filled")
def test_a_free_atoms_states_are_its_shells():
    table = projected(Atoms("Si"), soft(dft={"xc": "lda"}, lcfo={"energy_cut": 1})).by_element()
    assert table.summary["electrons_Si_3s"] == pytest.approx(2, abs=0.01)
    assert table.summary["electrons_Si_3p"] == pytest.approx(2, abs=0.02)
    assert 0 < table.summary["spilling"] < 0.005


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The highest levels are partly filled")
def test_kpoints_supercells_domains_and_batches_agree(monkeypatch):
    cell = projected(chain(1), soft(dft={"kpoints": [4, 1, 1], "grid": [10, 10, 10]}))
    monkeypatch.setattr(projections, "_TABLE_VALUES", 200_000)  # a few atoms at a time
    for domains in {"counts": [1, 1, 1]}, {"counts": [4, 1, 1]}, {"counts": [4, 1, 1], "tiles": [4, 1, 1]}:
        found = projected(chain(1) * (4, 1, 1), soft(dft={"grid": [40, 10, 10]}, domains=domains))
        assert found.populations == pytest.approx(np.tile(cell.populations, 4), abs=3e-3)
        energies = np.linspace(cell.energies[0], 2, 200)
        ours, theirs = (each.by_atom([0]).columns for each in (found, cell))
        curves = [np.interp(energies, columns["energy"], columns["Si1_3p"]) for columns in (ours, theirs)]
        assert curves[0] == pytest.approx(curves[1], abs=0.03 * curves[1].max())


@pytest.mark.slow
def test_the_irreducible_channels_give_the_whole_meshs_dos():
    """Rotations permute the hydrogen atoms, and a translation swaps the spins."""
    fractions = [[0, 0, 0], [0.5, 0, 0], [0, 0.5, 0]]
    crystal = Atoms("SiH2", scaled_positions=fractions, cell=[4.4, 4.4, 3.6], pbc=True) * (1, 1, 2)
    crystal.set_initial_magnetic_moments([2, 0, 0, -2, 0, 0])
    engine = Engine(plan_for(crystal, soft(dft={"kpoints": [2, 2, 1], "smearing_width": 0.1})), SERIAL)
    solve(engine)
    channels, operations = irreducible_states(engine)
    assert operations.flips.any() and len(channels) == 3
    raw = ProjectedDos.of(engine, channels, WIDTH)
    found, whole = raw.averaged(operations), ProjectedDos.of(engine, extended_states(engine), WIDTH)
    assert abs(raw.populations - whole.populations).max() > 0.1
    assert found.populations == pytest.approx(whole.populations, abs=2e-3)
    below = int((whole.energies < 2).sum())
    assert found.by_shell[:, :below] == pytest.approx(whole.by_shell[:, :below], abs=0.01 * whole.by_shell.max())
    assert found.total[:, :below] == pytest.approx(whole.total[:, :below], abs=0.01 * whole.total.max())


@pytest.mark.slow
def test_lcfo_on_two_ranks_and_analyze_give_the_same_tables():
    run("lcfo", write_input(chain(2), system={"magnetization": 2}, domains={"counts": [2, 1, 1]}), ranks=2)
    by_element, by_atom = read_table("run.out/pdos.txt"), read_table("run.out/pdos_atoms.txt")
    assert Path("run.out/pdos.png").stat().st_size
    assert by_element["Si_3p_up"] == pytest.approx(by_atom["Si1_3p_up"] + by_atom["Si4_3p_up"], abs=1e-7)
    assert by_element["dos_down"] == pytest.approx(read_table("run.out/dos.txt")["dos_down"], abs=1e-7)
    assert (by_element["Si_up"] + by_element["H_up"] <= 1.0001 * by_element["dos_up"] + 1e-12).all()
    saved = SavedRun.read(Path("run.out"))
    table = saved.projected_dos("atom", "2-3,6", None, 0.1)
    assert table.shells == ["H2_1s", "H3_1s", "H6_1s"]
    again = np.interp(by_atom["energy"], table.columns["energy"], table.columns["H6_1s_down"])
    below = by_atom["energy"] < 2
    assert again[below] == pytest.approx(by_atom["H6_1s_down"][below], abs=0.03 * again.max())
    assert 1.8 < sum(table.summary[f"electrons_H{n}_{spin}"] for n in (2, 3, 6) for spin in ("up", "down")) < 4.2
    for atoms, complaint in ("7", "not within the 6 atoms"), ("0", "no atom's number"), ("1;2", "no atom's number"):
        with pytest.raises(InputError, match=complaint):
            saved.projected_dos("atom", atoms, None, 0.1)


@pytest.mark.slow
def test_it_matches_projwfc():
    if not (shutil.which("pw.x") and shutil.which("projwfc.x")):
        pytest.skip("needs Quantum ESPRESSO's pw.x and projwfc.x")
    crystal, mesh = bulk("AlP", "zincblende", a=5.46), [3, 2, 2]
    crystal.positions[1] += [0.1, 0.05, 0]
    files = {element: f"{element}.upf" for element in crystal.symbols}
    for element, name in files.items():
        assert CliRunner().invoke(main, ["pseudo", "generate", element, "-o", name]).exit_code == 0
    system = {"ecutwfc": 30, "nbnd": 9, "occupations": "smearing", "smearing": "fd", "degauss": 0.2 / HARTREE}
    system |= {"pseudo_dir": ".", "nosym": True}  # or else it adds the mesh's images under the lattice's symmetry
    write("pw.in", crystal, "espresso-in", input_data=system, pseudopotentials=files, kpts=mesh)
    # Its Gaussian is exp(-x²/degauss²), in rydberg.
    Path("projwfc.in").write_text(f"&projwfc\n degauss={2 * np.sqrt(2) * WIDTH / HARTREE}, DeltaE=0.05\n/\n")
    outputs = [
        subprocess.run([f"{name}.x", "-in", f"{name}.in"], capture_output=True, text=True, check=True, timeout=100)
        for name in ("pw", "projwfc")
    ]
    fermi_level = float(re.search(r"the Fermi energy is\s+(\S+)", outputs[0].stdout)[1])
    table = projected(crystal, {"pseudopotentials": files, "dft": {"kpoints": mesh, "accuracy": "high"}}).by_atom()
    charges = re.findall(r"total charge =\s*\S+, ([sp]) =\s*([\d.]+)", outputs[1].stdout)
    ours = [table.summary[f"electrons_{name}"] for name in table.shells]
    assert ours == pytest.approx([float(value) for _, value in charges], abs=3e-3)
    assert table.shells == ["Al1_3s", "Al1_3p", "P2_3s", "P2_3p"]
    for name, (atom, letter) in zip(table.shells, product("12", "sp"), strict=True):
        (path,) = Path().glob(f"*.pdos_atm#{atom}*({letter})")
        energies, theirs = np.loadtxt(path)[:, :2].T
        found = np.interp(energies - fermi_level, table.columns["energy"], table.columns[name])
        below = energies - fermi_level < 3
        assert found[below] == pytest.approx(theirs[below], abs=0.02 * theirs[below].max())
