"""The phonons of silicon, by phonopy with dcdft's calculator. It needs `pip install phonopy`."""

from ase import Atoms
from ase.build import bulk
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

import dcdft

cube = bulk("Si", a=5.47, cubic=True)  # its eight atoms give the frequencies at Γ and X exactly
cell = PhonopyAtoms(symbols=cube.get_chemical_symbols(), cell=cube.cell[:], positions=cube.positions)
phonons = Phonopy(cell, supercell_matrix=[1, 1, 1], primitive_matrix="F")
phonons.generate_displacements(distance=0.02)

calculator = dcdft.Calculator(
    pseudopotentials={"library": "spms"}, dft={"kpoints": [3, 3, 3], "smearing": "none"}, scf={"tolerance": 1e-5}
)
phonons.forces = [
    calculator.get_forces(Atoms(each.symbols, each.positions, cell=each.cell, pbc=True))
    for each in phonons.supercells_with_displacements
]
phonons.produce_force_constants()
phonons.symmetrize_force_constants()  # imposes the acoustic sum rule, which takes out the grid's ripple

phonons.run_qpoints([[0, 0, 0], [0.5, 0, 0.5]])
for name, terahertz in zip(("Gamma", "X"), phonons.qpoints.frequencies, strict=True):
    print(name, (33.356 * terahertz).round(1), "1/cm")
