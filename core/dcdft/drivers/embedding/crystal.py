"""The host metal's perfect crystal, which makes the classical and the quantum description agree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, reference_states
from scipy import fft

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import Communicator
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.engine import Engine, solve
from dcdft.errors import DcdftError, InputError
from dcdft.io.inputs import settings_from_tables
from dcdft.io.structures import frame_from_atoms, system_from_frame
from dcdft.model.eam import Eam, EamTables
from dcdft.model.settings import Settings
from dcdft.plan.builder import make_plan
from dcdft.pseudo.atom import solve_atom
from dcdft.pseudo.bessel import MEASURE, bessel
from dcdft.pseudo.model import Pseudopotential

_DAMPING = 0.05  # electrons: keeps the fit from telling nearby wave numbers apart by wild ripples
_SHARED_KEYS = {"method", "kinetic", "reference_density", "xc", "smearing_width", "dispersion"}


@dataclass(frozen=True, eq=False)
class Host:
    """An fcc or bcc metal, as the input's quantum method describes it. Lengths are in bohr."""

    pseudo: Pseudopotential
    settings: Settings
    comm: Communicator

    @property
    def state(self) -> Tree:
        return host_state(self.pseudo.element)

    def atoms(self, constant: float) -> Atoms:
        from ase.build import bulk  # slow to import, and every run imports this module

        return bulk(self.pseudo.element, self.state["symmetry"], a=constant * BOHR, cubic=True)

    def engine(self, atoms: Atoms, **dft: object) -> Engine:
        shared = self.settings.dft.model_dump(include=_SHARED_KEYS) | {"accuracy": "high"}
        if (shared | dft)["method"] == "kohn-sham":  # as dense as 8³ in one cubic cell
            shared["kpoints"] = np.ceil(32 / atoms.cell.lengths()).astype(int).tolist()
        settings = settings_from_tables({"dft": shared | dft})
        system = system_from_frame(frame_from_atoms(atoms), settings.system, "the host crystal")
        return Engine(make_plan(settings, system, {self.pseudo.element: self.pseudo}), self.comm)

    def quantum_lattice(self) -> tuple[float, float]:
        """Lattice constant and bulk modulus."""
        guess = self.state["a"] / BOHR
        grid = self.engine(self.atoms(1.03 * guess)).plan.grid.shape
        return self._lattice(lambda a: solve(self.engine(self.atoms(a), grid=grid)).free_energy / HARTREE)

    def classical_lattice(self, tables: EamTables) -> tuple[float, float]:
        def energy(constant: float) -> float:
            atoms = self.atoms(constant)
            eam = Eam(tables, atoms.get_chemical_symbols(), atoms.cell[:] / BOHR, (True,) * 3)
            return eam(atoms.positions / BOHR)[0]

        return self._lattice(energy, 1e-3)

    def _lattice(self, energy: Callable[[float], float], strain: float = 0.01) -> tuple[float, float]:
        """From a quartic through five points, moved until its minimum lies near the middle."""
        constant, steps = self.state["a"] / BOHR, np.arange(-2, 3)
        for _ in range(60):
            curve = np.polynomial.Polynomial(
                np.polyfit(steps, [energy(constant * (1 + strain * n)) for n in steps], 4)[::-1]
            )
            fine = np.linspace(-2, 2, 40001)
            lowest = fine[curve(fine).argmin()]
            scale, constant = constant * strain, constant * (1 + strain * lowest)
            if abs(lowest) < 1.5:
                return float(constant), float(curve.deriv(2)(lowest) / scale**2 / (9 * constant))
        raise DcdftError(
            f"No stable {self.pseudo.element} crystal was found. Check the potentials, or set embed.rescale = false."
        )

    def crystal_density(self, constant: float) -> Array:
        """The spherical density on RADII whose lattice sum best matches the orbital-free crystal's (Eqs. 45 to 47).

        The crystal fixes it only at its own wave numbers. This is the smallest relative change of the free atom's that
        meets them.
        """
        engine = self.engine(self.atoms(constant), method="orbital-free")
        solve(engine)
        grid = engine.plan.grid
        phases = np.broadcast_arrays(*grid.wave_vectors())
        vectors = np.stack(phases, -1) @ grid.to_index.T
        structure, q = np.exp(-1j * vectors @ engine.positions.T).sum(axis=-1), np.linalg.norm(vectors, axis=-1)
        seen = (abs(structure) > 0.5) & (q < 4.5)
        wanted = (fft.rfftn(engine.density.on_grid[0])[seen] * grid.dv / structure[seen]).real
        gas, waves = solve_atom(self.pseudo).density, bessel(0, q[seen])
        transform = 4 * np.pi * waves * MEASURE
        response, misfit = transform @ (gas * waves).T, wanted - transform @ gas
        damping = np.where(q[seen] > 0, _DAMPING, 0) * np.eye(len(response))
        change = np.linalg.solve(response + damping, misfit) @ waves
        return gas * np.maximum(1 + change, 0)


def host_state(element: str) -> Tree:
    state = reference_states[atomic_numbers[element]] or {}
    if state.get("symmetry") not in ("fcc", "bcc"):
        raise InputError(
            f"{element} is neither fcc nor bcc, so its crystal cannot be matched. Set embed.rescale = false."
        )
    return state
