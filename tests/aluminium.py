"""A crystal of aluminium, and embedded-atom potentials for it."""

from importlib import resources
from pathlib import Path

from ase.build import bulk

from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.io.eam import read_eam
from dcdft.model.eam import Eam

BUILT_IN = Path(str(resources.files("dcdft.drivers.embedding") / "aluminium.eam.alloy"))
A = 4.035


def crystal(cells=5):
    atoms = bulk("Al", a=A, cubic=True) * cells
    atoms.translate(A / 4)
    return atoms


def eam_of(path, atoms):
    energy, forces = Eam(read_eam(path), atoms.get_chemical_symbols(), atoms.cell[:] / BOHR, (True,) * 3)(
        atoms.positions / BOHR
    )
    return energy * HARTREE, forces * FORCE
