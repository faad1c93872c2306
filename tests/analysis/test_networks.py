"""Bonds, angles, rings, Qⁿ, scattering and profiles, for structures in which they are known exactly."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule
from ase.io import write
from ase.spacegroup import crystal
from scipy.sparse.csgraph import shortest_path

from dcdft.analysis.rings import primitive_rings
from helpers import call, call_json, chain, rattled, write_input


def quartz():
    sites = [(0.4697, 0, 2 / 3), (0.4135, 0.2669, 0.7858)]
    return crystal("SiO", sites, spacegroup=154, cellpar=[4.916, 4.916, 5.4054, 90, 90, 120])


def cristobalite():
    sites = [(0.3003, 0.3003, 0), (0.2392, 0.1044, 0.1787)]
    return crystal("SiO", sites, spacegroup=92, cellpar=[4.9717, 4.9717, 6.9223, 90, 90, 90])


def ideal_cristobalite():
    return crystal("SiO", [(0, 0, 0), (0.125, 0.125, 0.125)], spacegroup=227, cellpar=[7.4] * 3 + [90] * 3)


def analyze(what, frames, *options):
    write("t.xyz", frames)
    return call_json("analyze", what, "t.xyz", *options)


def nonzero(table, x, y):
    return {key: value for key, value in zip(table[x], table[y], strict=True) if value}


@pytest.mark.parametrize(
    ("atoms", "expected"),
    [
        (quartz(), {6: 1, 8: 5}),  # 6 and 40 of them pass through each silicon atom
        (rattled(quartz() * (3, 2, 2), 0.05), {6: 1, 8: 5}),
        (cristobalite(), {6: 2}),
        (bulk("Si"), {6: 2}),
        (graphene(vacuum=3), {6: 0.5}),
        (molecule("C60"), {5: 12 / 60, 6: 20 / 60}),
        (Atoms("Si2O2", [[-1.2, 0, 0], [1.2, 0, 0], [0, 1.1, 0], [0, -1.1, 0]]), {2: 0.5}),
        (Atoms("SiO", [[0, 0, 0], [1.6, 0, 0]], cell=[3.2, 9, 9], pbc=True), {}),  # a chain, which only seems to close
    ],
    ids=lambda value: value.get_chemical_formula() if isinstance(value, Atoms) else "",
)
def test_rings(atoms, expected):
    atoms.positions[0] += 3 * atoms.pbc @ atoms.cell
    assert nonzero(analyze("rings", [atoms, atoms]), "size", "rings") == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_rings_of_a_random_graph_are_its_cycles_without_a_shortcut(seed):
    linked = np.triu(np.random.default_rng(seed).random((16, 16)) < 0.2, 1)
    linked |= linked.T
    distances, expected, paths = shortest_path(linked), np.zeros(10, int), [[atom] for atom in range(16)]
    for size in range(2, 10):
        paths = [[*p, atom] for p in paths for atom in np.flatnonzero(linked[p[-1]]) if atom > p[0] and atom not in p]
        for ring in (p for p in paths if linked[p[0], p[-1]] and p[1] < p[-1]):
            pairs = combinations(range(size), 2)
            expected[size] += all(distances[ring[i], ring[j]] == min(j - i, size - j + i) for i, j in pairs)
    first, second = np.nonzero(linked)
    assert expected.sum() > 3
    assert primitive_rings(first, second, np.zeros((len(first), 3), int), 9).tolist() == expected.tolist()


@pytest.mark.parametrize(("build", "bridge"), [(quartz, 143.7), (cristobalite, 146.5), (ideal_cristobalite, 180)])
def test_silica_is_made_of_tetrahedra_that_share_all_corners(build, bridge):
    atoms = build()
    silicon = atoms.symbols.count("Si")
    angles = analyze("angles", atoms, "--bin", 1)
    assert [name for name in angles if name.count("-") == 2 and "_" not in name] == ["O-Si-O", "Si-O-Si"]
    assert [angles["count_O-Si-O"], angles["count_Si-O-Si"]] == [6 * silicon, 2 * silicon]
    ends = np.argsort(atoms.get_distances(-1, range(silicon), mic=True))[:2]
    assert angles["mean_Si-O-Si"] == pytest.approx(atoms.get_angle(ends[0], -1, ends[1], mic=True), abs=1e-4)
    assert [angles["mean_Si-O-Si"], angles["mean_O-Si-O"]] == pytest.approx([bridge, 109.47], abs=0.2)
    assert nonzero(angles, "angle", "Si-O-Si") == {min(int(bridge), 179) + 0.5: 1}
    counts = analyze("coordination", atoms)
    assert [nonzero(counts, "neighbours", name) for name in ("Si-O", "O-Si", "O")] == [{4: 1}, {2: 1}, {2: 1}]
    units = analyze("qn", atoms)
    assert units["Si"] == [0, 0, 0, 0, 1] and units["bridging"] == 1


def test_a_missing_silicon_atom_leaves_four_q3_units():
    atoms = ideal_cristobalite() * (2, 2, 2)
    atoms.symbols[0] = "Na"
    units = analyze("qn", atoms)
    assert nonzero(units, "n", "Si") == pytest.approx({3: 4 / 63, 4: 59 / 63})
    assert units["non_bridging"] == pytest.approx(4 / 128)
    assert analyze("rings", atoms, "--largest", 6)["rings_in_cell"] == 128 - 12
    assert analyze("qn", atoms, "--formers", "Na,Si")["Na"][4] == 1
    assert analyze("coordination", atoms, "--bond", "O-Na=0", "--bond", "Na-Si=3.3")["mean_Na"] == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("angles --bond Si-O", "like Si-O=2.0"),
        ("angles --bond Si-O=99", "from 0 to 10"),
        ("angles --bond Si-Qq=2", "not an element"),
        ("angles --bond Si-N=2", "the atoms are O, Si"),
        ("angles --bond Si-O=1", "no angles"),
        ("qn --formers O", "two kinds"),
        ("rings --formers O --bridges O", "share"),
        ("rings --bond Si-O=6", "too many bonds"),
        ("sq --length Li=2", "the atoms are O, Si"),
        ("ir --timestep 1 --temperature 300", "run.frame_charges"),
    ],
)
def test_bad_options_are_named(words, message):
    quartz().write("t.xyz")
    assert message in call("analyze", *words.split(), "t.xyz", status=2).stderr


def test_rock_salt_reflects_by_the_sum_and_the_difference_of_its_amplitudes():
    table = analyze("sq", bulk("NaCl", "rocksalt", 5.64), "--q-max", 2.4, "--bin", 0.01)
    assert table["q"] == pytest.approx(2 * np.pi / 5.64 * np.sqrt([3, 4]))
    assert table["S_Cl-Na"] == pytest.approx([-1, 3]) and table["S_Na-Na"] == pytest.approx([1, 1])
    # The two atoms' cross term is ∓2 f f′/(f + f′)². The lengths are 3.63 and 9.577 fm.
    assert table["S_neutron"] == pytest.approx(1 + np.array([-1, 1]) * 4 * 3.63 * 9.577 / 13.207**2, abs=1e-3)
    assert table["S_xray"][1] == pytest.approx(1 + 4 * 8.65 * 12.7 / 21.35**2, abs=0.005)


def test_a_molecule_scatters_by_debye_and_knows_its_isotopes():
    water = molecule("H2O")
    light = analyze("sq", water, "--length", "H=6.671")
    assert light["S_H-O"] == pytest.approx(1 + 3 * np.sinc(np.array(light["q"]) * water.get_distance(0, 1) / np.pi))
    water.set_masses([16, 2.014, 2.014])
    assert analyze("sq", water)["S_neutron"] == pytest.approx(light["S_neutron"], abs=1e-4)
    assert "all but zero" in call("analyze", "sq", "t.xyz", "--length", "H=-2.9").stderr


def test_the_sum_within_a_distance_is_the_whole_sum_for_a_gas_of_molecules():
    random, frames = np.random.default_rng(1), []
    for _ in range(8):
        centres, bonds = random.random((150, 3)) * 16, random.normal(size=(150, 3))
        ends = centres + 1.1 * bonds / np.linalg.norm(bonds, axis=1, keepdims=True)
        frames.append(Atoms("C150O150", np.vstack([centres, ends]), cell=[16] * 3, pbc=True))
    for options in [], ["--r-max", 7]:
        table = analyze("sq", frames, "--q-max", 6, "--bin", 0.4, *options)
        assert table["S_C-O"][3:] == pytest.approx(1 + 2 * np.sinc(1.1 * np.array(table["q"][3:]) / np.pi), abs=0.15)
        assert table["S_C-C"][2:] == pytest.approx([1] * 13, abs=0.25)


@pytest.mark.parametrize("periodic", [True, False])
def test_profiles_hold_the_atoms_and_charges_of_each_layer(periodic):
    cell = [[4, 0, 0], [1, 5, 0], [2 * periodic, 0, 10]]
    frames = [
        Atoms("NaCl2", [[1, 1, z], [2, 3, 6.2], [0, 0, 6.4]], cell=cell, pbc=[1, 1, periodic]) for z in (1.5, -0.5)
    ]
    for frame in frames:
        frame.arrays["charges"] = np.array([0.8, -0.3, -0.5])
    table = analyze("profile", frames, "--bin", 1)
    assert nonzero(table, "position", "density_Na") == pytest.approx({1.5: 0.025, 9.5 if periodic else -0.5: 0.025})
    assert nonzero(table, "position", "charge_Cl") == pytest.approx({6.5: -0.8 / 20})
    assert max(table["mass"]) == pytest.approx(2 * 35.45 * 1.66054 / 20, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cell is too small")
def test_a_folder_with_no_trajectory_gives_its_one_structure():
    charges = call_json("scf", write_input(chain(1)))["charges"]
    table = call_json("analyze", "profile", "run.out", "--axis", 1)
    assert np.mean(table["charge_Si"]) * chain(1).get_volume() == pytest.approx(charges[0])
    assert call_json("analyze", "coordination", "run.out", "--plot") == analyze("coordination", chain(1))
    assert Path("coordination.png").read_bytes().startswith(b"\x89PNG")
