"""Other programs' trajectories, and motions that a plain analysis would get wrong."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.io import write
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from dcdft.analysis import scattering
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.trajectory_files.reading import Additions, read_trajectory
from helpers import call, call_json

SKEWED = np.array([[8.1, 0, 0], [2.0, 8.1, 0], [-1.0, 1.5, 8.1]])
SIGNS = np.resize([1, -1], 32)[:, None]


def frames_with(moves, cell=None, wrap=False):
    """32 atoms of aluminium in a cube of 8.1 Å, displaced by each of `moves`."""
    frames = [bulk("Al", a=4.05, cubic=True).repeat(2) for _ in moves]
    for frame, move in zip(frames, moves, strict=True):
        frame.set_cell(frame.cell if cell is None else cell, scale_atoms=True)
        frame.positions += move
        if wrap:
            frame.wrap()
    return frames


def shaken(count, spread=0.03, **options):
    return frames_with(np.random.default_rng(1).normal(0, spread, (count, 32, 3)), **options)


def counterflow(count, step, **options):
    """msd = (n step)²"""
    return frames_with([n * SIGNS * [step, 0, 0] for n in range(count)], **options)


def write_cp2k(path, frames, interval=5.0):
    lines = []
    for n, atoms in enumerate(frames):
        lines += [f"{len(atoms):8d}", f" i = {n:8d}, time = {interval * n:12.3f}, E = {-34.1 + n:20.10f}"]
        lines += [f"{atom.symbol:>3} {atom.x:19.10f} {atom.y:19.10f} {atom.z:19.10f}" for atom in atoms]
    Path(path).write_text("\n".join(lines) + "\n")


def write_dump(path, frames, columns="id type element x y z", head=lambda n: []):
    """With the atoms in a new order in each frame, and the box's corner at (-1, -1, -1)."""
    lines, names = [], columns.split()
    for n, atoms in enumerate(frames):
        (a, _, _), (xy, b, _), (xz, yz, c) = atoms.cell
        ranges = np.add([[0, a], [0, b], [0, c]], -1.0)
        ranges[:2] += [[min(0, xy, xz, xy + xz), max(0, xy, xz, xy + xz)], [min(0, yz), max(0, yz)]]
        lines += [*head(n), "ITEM: TIMESTEP", str(100 * n), "ITEM: NUMBER OF ATOMS", "32"]
        lines += ["ITEM: BOX BOUNDS xy xz yz pp pp pp"]
        lines += [f"{low} {high} {tilt}" for (low, high), tilt in zip(ranges, (xy, xz, yz), strict=True)]
        images, fractions = np.divmod(atoms.get_scaled_positions(wrap=False), 1)
        vectors = {"{}": fractions @ atoms.cell - 1, "{}u": atoms.positions - 1, "{}s": fractions, "i{}": images}
        vectors["v{}"] = atoms.get_velocities() * units.fs
        table = {
            name.format(x): [f"{v:.8f}" for v in of[:, i]] for name, of in vectors.items() for i, x in enumerate("xyz")
        }
        table |= {"id": range(1, 33), "type": [1] * 32, "element": atoms.symbols, "mass": [26.98] * 32}
        order = np.random.default_rng(n).permutation(32)
        lines += [f"ITEM: ATOMS {columns}", *(" ".join(str(table[name][i]) for name in names) for i in order)]
    Path(path).write_text("\n".join(lines) + "\n")


WRITERS = {
    "t.xyz": write,
    "XDATCAR": lambda path, frames: write(path, frames, format="vasp-xdatcar"),
    "dump.lammpstrj": write_dump,
    "t.traj": write,
}


def analyze(*arguments, warning=None):
    done = call("analyze", *arguments)
    warnings = "".join(line for line in done.stderr.splitlines() if "not diffusive" not in line)  # none of these is
    assert warning in warnings if warning else not warnings
    return call_json("analyze", *arguments)


def neighbours(table):
    return np.interp(3.4, table["r"], table["n"])


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_atoms(name):
    frames = shaken(3, cell=SKEWED, wrap=True)
    WRITERS[name](name, frames)
    for found, atoms in zip(read_trajectory(Path(name), Additions()), frames, strict=True):
        assert found.symbols == list(atoms.symbols) and found.cell == pytest.approx(SKEWED, abs=1e-5)
        assert found.positions == pytest.approx(atoms.positions, abs=1e-5)


def test_an_xdatcar_may_change_its_cell_and_state_a_volume():
    text = "{}\n-{}\n1.0 0.0 0.0\n0.0 1.0 0.0\n0.0 0.0 1.0\nSi O\n1 1\nDirect configuration= 1\n0 0 0\n0.5-10.25 0\n"
    Path("XDATCAR").write_text(text.format("title", 64) + text.format("", 125))
    first, second = read_trajectory(Path("XDATCAR"), Additions())
    assert second.symbols == ["Si", "O"]
    assert np.allclose([first.positions[1], second.positions[1]], [[2, -41, 0], [2.5, -51.25, 0]])


@pytest.mark.parametrize("name", list(WRITERS)[:3])
@given(cut=st.integers(2, 900), zipped=st.booleans())
def test_a_file_that_breaks_off_gives_its_whole_frames(name, cut, zipped):
    frames = shaken(3, wrap=True)
    WRITERS[name](name, frames)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(gzip.compress(whole, 0)[: -cut - 8] if zipped else whole[:-cut])
    with pytest.warns(UserWarning, match="last frame is incomplete"):
        found = list(read_trajectory(Path(name), Additions()))
    assert np.allclose([frame.positions for frame in found], [atoms.positions for atoms in frames[:2]], atol=1e-5)


@pytest.mark.parametrize("name", list(WRITERS)[:3])
def test_a_fault_inside_a_file_is_named(name):
    WRITERS[name](name, shaken(3))
    lines = Path(name).read_text().splitlines()
    lines[59] = lines[59].rsplit(maxsplit=1)[0] + " ******"
    Path(name).write_text("\n".join(lines))
    assert "line 60" in call("analyze", "rdf", name, status=2).stderr


@pytest.mark.parametrize("cell", ["8.1 8.1 8.1", "8.1,8.1,8.1,90,90,90", "8.1 0 0 -8.1 8.1 0 0 0 8.1"])
def test_frames_with_no_cell_take_one_or_are_named(cell):
    write_cp2k("t.xyz", shaken(2))
    assert neighbours(analyze("rdf", "--cell", *cell.split(), "t.xyz", "--r-max", 4)) == pytest.approx(12)
    assert neighbours(analyze("rdf", "t.xyz", warning="--cell")) < 8
    assert "three lengths" in call("analyze", "rdf", "t.xyz", "--cell", 8, 8, status=2).stderr


def test_a_cell_in_only_some_frames_is_refused():
    frames = shaken(2)
    frames[1].cell, frames[1].pbc = None, False
    write("t.xyz", frames)
    assert "only some frames" in call("analyze", "rdf", "t.xyz", status=2).stderr


def test_cp2k_gives_rounded_times_and_energies_in_hartree():
    write_cp2k("t.xyz", counterflow(40, 0.1), interval=0.48378)
    table = analyze("msd", "t.xyz", "--cell", 8.1, 8.1, 8.1)
    assert table["time"][20] == pytest.approx(20 * 0.48378, abs=1e-3)
    assert table["msd"][:3] == pytest.approx([0, 0.01, 0.04])
    assert analyze("energy", "t.xyz", warning="no velocities")["potential"][1] == pytest.approx(units.Hartree)


def test_types_need_species_or_masses():
    write_dump("dump", shaken(1), "id type xs ys zs")
    assert neighbours(analyze("rdf", "dump", warning="--species")) == pytest.approx(12)
    assert next(read_trajectory(Path("dump"), Additions(species=("Al",)))).masses == pytest.approx(26.98, abs=0.01)
    assert "not an element" in call("analyze", "rdf", "dump", "--species", "Xx", status=2).stderr
    write_dump("dump", shaken(1), "id type mass x y z")
    assert set(next(read_trajectory(Path("dump"), Additions())).symbols) == {"Al"}


def test_a_dump_has_times_and_velocities_in_its_units():
    frames = counterflow(5, 0.1)
    for frame in frames:
        frame.set_velocities(SIGNS * [0.01, 0, 0] / units.fs)
    write_dump("dump", frames, "id element x y z vx vy vz", lambda n: ["ITEM: TIME", str(10 * n)])
    assert analyze("vacf", "dump", warning="--units")["time"][1] == 10_000
    assert analyze("vacf", "dump", "--units", "real")["diffusion"] == pytest.approx(0.1 * 0.01**2 * 20 / 3)
    Path("dump").write_text("ITEM: UNITS\nlj\n" + Path("dump").read_text())
    assert "'lj'" in call("analyze", "rdf", "dump", status=2).stderr


@pytest.mark.parametrize("columns", ["xu yu zu", "x y z ix iy iz", "x y z xu yu zu"])
def test_a_dump_that_counts_crossings_allows_any_step(columns):
    write_dump("dump", counterflow(5, 7.9, cell=SKEWED), f"id element {columns}")
    assert analyze("msd", "dump", "--timestep", 1)["msd"][2] == pytest.approx(15.8**2)


@pytest.mark.parametrize(
    ("step", "wrap", "options", "expected", "warning"),
    [
        (6.0, False, [], 6.0, None),
        (6.0, True, [], 2.1, "far apart"),
        (7.9, False, [], 0.2, "--unwrapped"),
        (7.9, False, ["--unwrapped"], 7.9, None),
        (1.5, True, ["--every", 4], 6.0, None),
    ],
)
def test_long_steps_are_kept_or_named(step, wrap, options, expected, warning):
    write("t.xyz", counterflow(16, step, wrap=wrap))
    assert analyze("msd", "t.xyz", "--timestep", 1, *options, warning=warning)["msd"][1] == pytest.approx(expected**2)


@pytest.mark.parametrize("wrap", [False, True])
def test_a_crystal_in_a_breathing_cell_does_not_diffuse(wrap):
    frames = shaken(80, 0.05)
    for frame, scale in zip(frames, np.random.default_rng(2).normal(1, 0.02, 80), strict=True):
        frame.set_cell(frame.cell * scale, scale_atoms=True)
        frame.wrap(pbc=wrap)
    write("t.xyz", frames)
    assert analyze("msd", "t.xyz", "--timestep", 1)["msd"][1:] == pytest.approx([6 * 0.05**2] * 40, rel=0.15)


@pytest.mark.parametrize("analysis", ["msd", "vacf", "vdos"])
@pytest.mark.parametrize("with_velocities", [False, True])
def test_a_drift_of_the_whole_changes_nothing(analysis, with_velocities):
    tables, times = [], np.arange(20)
    for drift in np.zeros(3), np.array([0.05, 0, 0.02]):
        frames = frames_with([0.1 * SIGNS * np.sin(0.5 * t) + drift * t for t in times], wrap=True)
        for frame, t in zip(frames, times, strict=True) if with_velocities else ():
            frame.set_velocities((0.05 * SIGNS * np.cos(0.5 * t) + drift) / units.fs)
        write("t.xyz", frames)
        tables.append(analyze(analysis, "t.xyz", "--timestep", 1)[analysis])
    assert tables[1] == pytest.approx(tables[0], abs=1e-6)


@pytest.mark.parametrize("name", ["t.xyz", "XDATCAR"])
def test_fixed_atoms_stay_while_the_others_flow(name):
    frames = frames_with([0.1 * n * (np.arange(32) >= 8)[:, None] * [1, 0, 0] for n in range(6)])
    for frame in frames:
        frame.symbols[:8], frame.constraints = "Si", [FixAtoms(range(8))]
    WRITERS[name](name, frames)
    table = analyze("msd", name, "--timestep", 1)
    assert max(table["msd_Si"]) == 0
    assert table["msd_moving"] == pytest.approx([0, 0.01, 0.04, 0.09], abs=1e-6)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_structure_factor_does_not_depend_on_its_blocks(periodic, monkeypatch):
    atoms = shaken(1, 0.3)[0]
    atoms.pbc = periodic
    whole = scattering.structure_factor([frame_from_atoms(atoms)], 6, 0.2).columns
    monkeypatch.setattr(scattering, "_VALUES_AT_ONCE", 200)
    assert scattering.structure_factor([frame_from_atoms(atoms)], 6, 0.2).columns["S"] == pytest.approx(whole["S"])
    if not periodic:
        debye = 1 + np.sinc(np.outer(whole["q"], pdist(atoms.positions)) / np.pi).sum(axis=1) / 16
        assert whole["S"] == pytest.approx(debye, abs=1e-5)


def test_the_structure_factor_of_a_slab_never_holds_all_pairs():
    slab = bulk("Al", cubic=True) * 11
    slab.pbc = True, True, False
    tracemalloc.start()
    scattering.structure_factor([frame_from_atoms(slab)], 1, 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * 8 * len(slab) ** 2 / 2
