"""Builds the studies' structures: python examples/make_structures.py

Liquids and glasses come from classical dynamics in LAMMPS. It needs lmp on PATH, and LAMMPS's
potentials folder in LAMMPS_POTENTIALS.
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk, graphene, make_supercell, molecule
from ase.optimize import BFGS
from ase.spacegroup import crystal
from ase.units import Bohr, fs, kB

from dcdft import Calculator

HERE = Path(__file__).parent
RECTANGLE = [[1, 0, 0], [1, 2, 0], [0, 0, 1]]  # of a hexagonal cell
CONTACT_RADII = {"H": 0.8, "O": 1.2, "Li": 1.0, "Al": 1.2}  # Å, for packing


def save(name, atoms):
    ase.io.write(HERE / name, Atoms(atoms.symbols, atoms.positions.round(5), cell=atoms.cell.round(6), pbc=atoms.pbc))


def classical(atoms, interaction, stages):
    """After stages of (first temperature, last temperature, steps of 2 fs), at fixed volume."""
    elements = sorted(set(atoms.symbols))
    lines = ["units metal", "read_data start", *interaction, "timestep 0.002", "fix move all nve"]
    for first, last, steps in stages:
        lines += [f"fix heat all langevin {first} {last} 0.3 1 zero yes", f"run {steps}"]
    with TemporaryDirectory() as folder:
        ase.io.write(Path(folder, "start"), atoms, "lammps-data", specorder=elements, masses=True)
        script = "\n".join([*lines, "write_dump all custom end x y z modify sort id", ""])
        subprocess.run(["lmp", "-screen", "none"], input=script, text=True, cwd=folder, check=True)
        return Atoms(atoms.symbols, np.loadtxt(Path(folder, "end"), skiprows=9), cell=atoms.cell, pbc=True)


def zinc_blende(formula, a, cells):
    """With the cell's faces between atomic planes."""
    atoms = bulk(formula, "diamond" if formula == "Si" else "zincblende", a, cubic=True) * cells
    atoms.translate(a / 8)
    return atoms


def rubidium():
    atoms = bulk("Rb", "bcc", 65.696 * Bohr / 6, cubic=True) * 6
    screened_ions = ["pair_style yukawa 0.55 12", "pair_coeff * * 14.4"]
    save("liquid-rubidium/rb432.xyz", classical(atoms, screened_ions, [(2000, 300, 4000), (300, 300, 3000)]))


def graphene_sheets():
    unit = make_supercell(graphene(a=9.297 * Bohr / 2, vacuum=4.8 * Bohr), RECTANGLE) * (2, 1, 1)
    unit.pbc = True
    unit.translate([unit.cell[0, 0] / 8, unit.cell[1, 1] / 12, 0])
    for cells in (1, 1, 1), (2, 2, 1), (8, 8, 1):
        save(f"graphene/c{8 * np.prod(cells)}.xyz", unit * cells)


def cadmium_selenide():
    for cells in 3, 4:
        # Zhou et al., Phys. Rev. B 88, 085309 (2013)
        interaction = ["pair_style sw", "pair_coeff * * CdTeZnSeHgS0.sw Cd Se"]
        atoms = classical(
            zinc_blende("CdSe", 11.416 * Bohr, cells), interaction, [(6000, 6000, 2000), (3000, 10, 8000)]
        )
        save(f"cadmium-selenide/glass{len(atoms)}.xyz", atoms)
    for radius, layers in (3.0, 4), (11.0, 8):
        atoms = bulk("CdSe", "wurtzite", a=4.30, c=7.01) * (12, 12, layers // 2)
        atoms.translate(-(atoms.cell[0] + atoms.cell[1]) / 2)
        axes = np.array([[0, 4.30 / np.sqrt(3)], [0, -4.30 / np.sqrt(3)]])
        # The rod's axis runs through the open channel of the hexagons.
        distances = max((np.linalg.norm(atoms.positions[:, :2] - axis, axis=1) for axis in axes), key=min)
        rod = Atoms(atoms.symbols[distances < radius], atoms.positions[distances < radius])
        save(f"cadmium-selenide/rod{len(rod)}.xyz", rod)


def alumina():
    corundum = crystal(
        "AlO", [(0, 0, 0.3522), (0.3064, 0, 0.25)], spacegroup=167, cellpar=[4.76, 4.76, 12.99, 90, 90, 120]
    )
    unit = make_supercell(corundum, RECTANGLE)
    for cells in (1, 1, 1), (4, 3, 1):
        atoms = unit * cells
        atoms.rattle(0.03, seed=1)
        save(f"alumina/alumina{len(atoms)}.xyz", atoms)


def silicon_carbide():
    for cells in (6, 1, 1), (4, 4, 4):
        atoms = zinc_blende("SiC", 4.39, cells)
        save(f"silicon-carbide/crystal{len(atoms)}.xyz", atoms)
        # Erhart and Albe, Phys. Rev. B 71, 035211 (2005)
        interaction = ["pair_style tersoff", "pair_coeff * * SiC_Erhart-Albe.tersoff C Si"]
        glass = classical(atoms, interaction, [(12000, 12000, 1500), (5000, 10, 6000)])
        save(f"silicon-carbide/glass{len(atoms)}.xyz", glass)


def phosphorus_donor():
    for cells in (4, 3, 3), (4, 4, 4):
        atoms = zinc_blende("Si", 5.43, cells)
        atoms.symbols[np.linalg.norm(atoms.positions - atoms.cell.sum(axis=0) / 2, axis=1).argmin()] = "P"
        save(f"phosphorus-donor/doped{len(atoms)}.xyz", atoms)


def nitride_layers(metals, spacing):
    """Two layers of wurtzite on the paper's lattice in the plane, relaxed in that cell."""
    a = 12.89 / 4
    atoms = make_supercell(bulk("GaN", "wurtzite", a=a, c=2 * spacing, u=0.377), RECTANGLE)
    atoms.symbols[atoms.symbols == "Ga"] = np.repeat(metals, 2)
    atoms.translate([0, 0, 0.377 * spacing])  # the faces then halve the upright bonds
    atoms.calc = Calculator(
        pseudopotentials={"library": "troullier-martins"}, dft={"kpoints": [3, 2, 2], "accuracy": "low"}
    )
    BFGS(atoms).run(0.1)
    return atoms


def nitride_superlattice():
    """The spacings add up to the paper's length. The alloy has alternate rows of In and Ga."""
    alloy, pure = nitride_layers(["In", "Ga"], 2.8358), nitride_layers(["Ga", "Ga"], 2.625)
    for across, pairs in (1, 6), (4, 12):
        atoms, upper = alloy * (across, 1, pairs), pure * (across, 1, pairs)
        upper.translate(atoms.cell[2])
        atoms += upper
        atoms.cell[2] += upper.cell[2]
        save(f"nitride-superlattice/layers{len(atoms)}.xyz", atoms)


def silica():
    """Liquids at 2.2 g/cm³, melted from ideal cristobalite."""
    unit = crystal("SiO", [(0, 0, 0), (0.125, 0.125, 0.125)], spacegroup=227, cellpar=[7.13] * 3 + [90] * 3)
    for cells in 1, 2:
        # Vashishta, Kalia, Rino and Ebbsjö, Phys. Rev. B 41, 12197 (1990)
        interaction = ["pair_style vashishta", "pair_coeff * * SiO.1990.vashishta O Si"]
        liquid = classical(unit * cells, interaction, [(9000, 9000, 2000), (5000, 3000, 5000)])
        save(f"silica-glass/liquid{len(liquid)}.xyz", liquid)


def oxides():
    """Perfect crystals, in the smallest cells that are over 4.9 Å wide and have right angles."""
    sites, cell = [(0.4697, 0, 2 / 3), (0.4135, 0.2669, 0.7857)], [4.916, 4.916, 5.405, 90, 90, 120]
    quartz = crystal("SiO", sites, spacegroup=154, cellpar=cell)
    save("hot-oxides/quartz18.xyz", make_supercell(quartz, RECTANGLE))
    # The bar also slides along its length, so that its localised states must change their homes.
    bar = Atoms(quartz.symbols, quartz.positions, cell=quartz.cell, pbc=True) * (1, 1, 4)
    thermal = np.random.default_rng(0).normal(size=(len(bar), 3)) * np.sqrt(kB * 3000 / bar.get_masses()[:, None])
    bar.set_velocities(thermal - np.average(thermal, axis=0, weights=bar.get_masses()) + [0, 0, 0.004 / fs])
    ase.io.write(HERE / "hot-oxides/bar36.xyz", bar)
    rutile = crystal("TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959, 90, 90, 90])
    save("hot-oxides/rutile24.xyz", make_supercell(rutile, [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]))


def lithium_aluminium():
    """The sites of the LiAl crystal that are nearest to a point, amid water molecules that are placed at random."""
    block = crystal("LiAl", [(0.5, 0.5, 0.5), (0, 0, 0)], spacegroup=227, cellpar=[6.37] * 3 + [90] * 3) * 4
    block.translate(-block.cell.sum(axis=0) / 2 - 6.37 * np.array([1, 2, 0]) / 8)  # a tetrahedral hole
    nearest, random = (
        np.argsort(np.linalg.norm(block.positions, axis=1).round(6), kind="stable"),
        np.random.default_rng(1),
    )
    for pairs, molecules, side in (2, 8, 7.2), (30, 182, 20.0):
        atoms = block[[i for element in ("Li", "Al") for i in nearest[block.symbols[nearest] == element][:pairs]]]
        atoms.cell = [side] * 3
        atoms.translate(side / 2)
        while len(atoms) < 2 * pairs + 3 * molecules:
            water = molecule("H2O")
            water.euler_rotate(*random.uniform(0, 360, 3))
            water.translate(random.uniform(0, side, 3))
            vectors = water.positions[:, None] - atoms.positions
            distances = np.linalg.norm(vectors - side * np.round(vectors / side), axis=2)
            closest = np.add.outer(*([CONTACT_RADII[each] for each in part.symbols] for part in (water, atoms)))
            if (distances > closest).all():
                atoms += water
        save(f"lithium-aluminium/wet{len(atoms)}.xyz", atoms)


def lithium_hydride():
    unit = bulk("LiH", "rocksalt", a=4.02, cubic=True)
    save("vacancy/crystal8.xyz", unit)
    save("vacancy/lithium2.xyz", bulk("Li", a=3.44, cubic=True))
    for cells in 2, 3:
        save(f"vacancy/vacancy{8 * cells**3 - 1}.xyz", (unit * cells)[1:])


if __name__ == "__main__":
    for build in (
        rubidium,
        graphene_sheets,
        cadmium_selenide,
        alumina,
        silicon_carbide,
        phosphorus_donor,
        nitride_superlattice,
        silica,
        oxides,
        lithium_aluminium,
        lithium_hydride,
    ):
        build()
