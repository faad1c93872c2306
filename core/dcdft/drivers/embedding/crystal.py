"""The host metal's perfect crystal, which makes the classical and the quantum description agree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, reference_states
from scipy import fft

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.base.units import BOHR, HARTREE
from dcdft.drivers.engine import Engine, solve
from dcdft.errors import DcdftError, InputError
from dcdft.io.inputs import settings_from_tables
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_frame
from dcdft.model.eam import Eam, EamTables
from dcdft.model.settings import Settings
from dcdft.plan.builder import make_plan
from dcdft.pseudo.atom import solve_atom
from dcdft.pseudo.bessel import MEASURE, bessel
from dcdft.pseudo.model import Pseudopotential

_DAMPING = 0.05  # electrons: keeps the fit from telling nearby wave numbers apart by wild ripples
_SHARED_KEYS = {"method", "kinetic", "reference_density", "xc", "smearing_width", "dispersion"}
_KPOINT_LENGTH = 32  # Å: k-points times the cell's length, as dense as 8³ in one cubic cell
_GRID_STRETCH = 1.03  # one grid serves all lattice constants: that of a crystal this much larger than the guess
_QUANTUM_STRAIN, _CLASSICAL_STRAIN = 0.01, 1e-3  # between the points of an energy curve
_MOST_CURVES = 60
_NEAR_MIDDLE = 1.5  # steps, of the two that a curve has to each side
_HIGHEST_WAVE_NUMBER = 4.5  # bohr⁻¹, at which the crystal's density is matched
_ALLOWED_REFLECTION = 0.5  # a perfect crystal's structure factor is either zero or its number of atoms


@dataclass(frozen=True, eq=False)
class Host:
    """An fcc or bcc metal, as the input's quantum method describes it. Lengths are in bohr."""

    pseudo: Pseudopotential
    settings: Settings
    comm: Communicator

    @property
    def state(self) -> Tree:
        """ASE's reference crystal: its "symmetry", and its lattice constant "a" in Å."""
        return host_state(self.pseudo.element)

    def atoms(self, constant: float) -> Atoms:
        from ase.build import bulk  # slow to import, and every run imports this module

        return bulk(self.pseudo.element, self.state["symmetry"], a=constant * BOHR, cubic=True)

    def engine(self, atoms: Atoms, **dft: object) -> Engine:
        """For a periodic piece of the host, by the input's method at high accuracy. `dft` overrides settings."""
        shared = self.settings.dft.model_dump(include=_SHARED_KEYS) | {"accuracy": "high"}
        if (shared | dft)["method"] == "kohn-sham":
            shared["kpoints"] = np.ceil(_KPOINT_LENGTH / atoms.cell.lengths()).astype(int).tolist()
        settings = settings_from_tables({"dft": shared | dft})
        if settings.dft.method == "kohn-sham" and (entry := self.settings.hubbard.get(self.pseudo.element)):
            settings = settings.model_copy(update={"hubbard": {self.pseudo.element: entry}})
        system = system_from_frame(frame_from_atoms(atoms), settings.system, "the host crystal")
        # An orbital-free crystal is too small to share out, and its density is needed whole.
        comm = SERIAL if settings.dft.method == "orbital-free" else self.comm
        return Engine(make_plan(settings, system, {self.pseudo.element: self.pseudo}), comm)

    def quantum_lattice(self) -> tuple[float, float]:
        """Lattice constant and bulk modulus."""
        guess = self.state["a"] / BOHR
        grid = self.engine(self.atoms(_GRID_STRETCH * guess)).plan.grid.shape

        def energy(constant: float) -> float:
            return solve(self.engine(self.atoms(constant), grid=grid)).free_energy / HARTREE

        return self._lattice(energy, _QUANTUM_STRAIN)

    def classical_lattice(self, tables: EamTables) -> tuple[float, float]:
        """Lattice constant and bulk modulus."""

        def energy(constant: float) -> float:
            atoms = self.atoms(constant)
            eam = Eam(tables, atoms.get_chemical_symbols(), atoms.cell[:] / BOHR, (True,) * 3)
            return eam(atoms.positions / BOHR)[0]

        return self._lattice(energy, _CLASSICAL_STRAIN)

    def _lattice(self, energy: Callable[[float], float], strain: float) -> tuple[float, float]:
        """The a at which a cubic cell's energy(a) is lowest, and B = E''(a)/9a there.

        From a quartic through five points, moved until its minimum lies near the middle.
        """
        constant = self.state["a"] / BOHR
        steps, fine_steps = np.arange(-2, 3), np.linspace(-2, 2, 40001)
        for _ in range(_MOST_CURVES):
            energies = [energy(constant * (1 + strain * n)) for n in steps]
            curve = np.polynomial.Polynomial(np.polyfit(steps, energies, 4)[::-1])
            lowest = fine_steps[curve(fine_steps).argmin()]
            step_length = constant * strain
            constant = constant * (1 + strain * lowest)
            if abs(lowest) < _NEAR_MIDDLE:
                curvature = curve.deriv(2)(lowest) / step_length**2
                return float(constant), float(curvature / (9 * constant))
        raise DcdftError(
            f"No stable {self.pseudo.element} crystal was found. Check the potentials, or set embed.rescale = false."
        )

    def crystal_density(self, constant: float) -> Array:
        """The spherical density on RADII whose lattice sum best matches the orbital-free crystal's (Eqs. 45 to 47).

        The crystal fixes it only at its own wave numbers. This is the smallest relative change of the free atom's that
        meets them.
        """
        q, wanted = self._form_factors(constant)
        gas = solve_atom(self.pseudo).density
        waves = bessel(0, q)  # (wave numbers, radii); the relative change is a sum of these
        transform = 4 * np.pi * waves * MEASURE
        response = transform @ (gas * waves).T
        misfit = wanted - transform @ gas
        damping = np.where(q > 0, _DAMPING, 0) * np.eye(len(response))  # none on the number of electrons
        change = np.linalg.solve(response + damping, misfit) @ waves
        return gas * np.maximum(1 + change, 0)

    def _form_factors(self, constant: float) -> tuple[Array, Array]:
        """|G| of the orbital-free crystal's reflections, and ρ(G)/S(G) at each, in electrons."""
        engine = self.engine(self.atoms(constant), method="orbital-free")
        solve(engine)
        grid = engine.plan.grid
        phases = np.broadcast_arrays(*grid.wave_vectors())
        vectors = np.stack(phases, -1) @ grid.to_index.T
        q = np.linalg.norm(vectors, axis=-1)
        structure = np.exp(-1j * vectors @ engine.positions.T).sum(axis=-1)
        seen = (abs(structure) > _ALLOWED_REFLECTION) & (q < _HIGHEST_WAVE_NUMBER)
        spectrum = fft.rfftn(engine.density.on_grid[0])[seen] * grid.dv
        return q[seen], (spectrum / structure[seen]).real


def host_state(element: str) -> Tree:
    state = reference_states[atomic_numbers[element]] or {}
    if state.get("symmetry") not in ("fcc", "bcc"):
        raise InputError(
            f"{element} is neither fcc nor bcc, so its crystal cannot be matched. Set embed.rescale = false."
        )
    return state
