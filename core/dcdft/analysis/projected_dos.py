"""The density of states, split by element, atom and shell."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from dcdft.analysis.fermi_levels import SPIN_SUFFIXES, named_fermi_levels
from dcdft.analysis.occupied_states import fill_states
from dcdft.analysis.projections import Shell, overlap_bytes, shell_weights, shells_of
from dcdft.analysis.spectra import broadened, energy_mesh
from dcdft.analysis.table import SplitDos
from dcdft.base.arrays import Array
from dcdft.base.parallel.limits import machine_memory
from dcdft.base.units import HARTREE
from dcdft.drivers.engine import Engine
from dcdft.drivers.extended_states import States
from dcdft.errors import InputError
from dcdft.plan.choices import Plan
from dcdft.symmetry.operations import Operations

# The cost of orthogonalising them grows with the cube of their number.
MOST_ORBITALS_BY_DEFAULT = 6000


def wants_projected_dos(plan: Plan) -> bool:
    """By lcfo.projected_dos, or else by the system's size."""
    requested = plan.settings.lcfo.projected_dos
    if requested is None:
        return sum(shell.orbitals for shell in shells_of(plan)) <= MOST_ORBITALS_BY_DEFAULT
    return requested


def check_projection_memory(plan: Plan) -> None:
    limit = plan.settings.run.memory
    needed, available = overlap_bytes(plan), limit * 1e9 if limit else machine_memory()
    if needed > available:
        raise InputError(
            f"The projected DOS needs about {needed / 1e9:.1f} GB, but {available / 1e9:.1f} GB are available. "
            "Use a larger machine, or the DOS by layer of 'dcdft lcfo', with lcfo.projected_dos = false."
        )


@dataclass(frozen=True, eq=False)
class ProjectedDos:
    shells: list[Shell]
    energies: Array  # eV, from the Fermi level
    total: Array  # (spins, energies), states per eV
    by_shell: Array  # (spins, energies, shells)
    populations: Array | None  # (spins, shells), electrons; None if only a window of states is known
    electrons: float  # in the states that were projected
    fermi_level: float  # eV
    spin_fermi_levels: dict[str, float]  # eV, by name; only with a fixed magnetization
    complete_up_to: float  # eV from the Fermi level; above it, some channels lack states

    @classmethod
    def of(cls, engine: Engine, channels: list[States], width: float) -> "ProjectedDos":
        """Of an engine's extended states, with Gaussians of standard deviation `width` (eV). Collective."""
        plan, shells = engine.plan, shells_of(engine.plan)
        fermi_levels, occupations = fill_states(engine, channels)
        fermi_level = float(fermi_levels.max())
        levels = [(states.levels - fermi_level) * HARTREE for states in channels]
        energies = energy_mesh(levels, width)
        total, by_shell = np.zeros((plan.spins, len(energies))), np.zeros((plan.spins, len(energies), len(shells)))
        populations, electrons = np.zeros((plan.spins, len(shells))), 0.0
        for states, values, filled, weights in zip(
            channels, levels, occupations, shell_weights(engine, channels), strict=True
        ):
            spin, capacity = states.channel.spin, states.channel.weight
            total[spin] += broadened(energies, values, np.full(len(values), capacity), width)
            by_shell[spin] += broadened(energies, values, capacity * weights, width)
            populations[spin] += capacity * filled @ weights
            electrons += capacity * filled.sum()
        complete = all(states.complete for states in channels)
        return cls(
            shells=shells,
            energies=energies,
            total=total,
            by_shell=by_shell,
            populations=populations if complete else None,
            electrons=electrons,
            fermi_level=fermi_level * HARTREE,
            spin_fermi_levels=named_fermi_levels(plan, (fermi_levels * HARTREE).tolist()),
            complete_up_to=min((values[-1] for values in levels if len(values)), default=0.0),
        )

    def averaged(self, operations: Operations) -> "ProjectedDos":
        """Over equivalent atoms and spins. That turns a sum over the irreducible channels into the sum over all."""
        spins, atoms = len(self.total), operations.atom_maps.shape[1]
        equivalent: dict[tuple[int, str], list[tuple[int, int]]] = {}  # pairs of a spin and a shell's number
        for spin in range(spins):
            images = (spin ^ operations.flips)[:, None] * atoms + operations.atom_maps
            first_images = images.min(axis=0)  # the same for all that the operations map onto each other
            for number, shell in enumerate(self.shells):
                equivalent.setdefault((first_images[shell.atom], shell.label), []).append((spin, number))

        def average(values: Array) -> Array:
            """Of (spins, ..., shells)."""
            result = np.empty_like(values)
            for pairs in equivalent.values():
                of_spin, of_shell = np.transpose(pairs)
                result[of_spin, ..., of_shell] = values[of_spin, ..., of_shell].mean(axis=0)
            return result

        total = np.tile(self.total.mean(axis=0), (spins, 1)) if operations.flips.any() else self.total
        populations = None if self.populations is None else average(self.populations)
        return replace(self, total=total, by_shell=average(self.by_shell), populations=populations)

    def by_element(self, atoms: Collection[int] | None = None) -> SplitDos:
        """Columns such as Ni and Ni_3d, summed over all atoms or over some (counted from 0)."""
        return self._table(lambda shell: shell.element, atoms)

    def by_atom(self, atoms: Collection[int] | None = None) -> SplitDos:
        """Columns such as Ni1 and Ni1_3d."""
        return self._table(lambda shell: f"{shell.element}{shell.atom + 1}", atoms)

    def _table(self, owner_of: Callable[[Shell], str], atoms: Collection[int] | None) -> SplitDos:
        members: dict[str, list[int]] = {}  # the shells in each column
        for number, shell in enumerate(self.shells):
            if atoms is None or shell.atom in atoms:
                for name in owner_of(shell), f"{owner_of(shell)}_{shell.label}":
                    members.setdefault(name, []).append(number)
        suffixes = list(enumerate(SPIN_SUFFIXES[len(self.total)]))
        columns = {f"dos{suffix}": self.total[spin] for spin, suffix in suffixes}
        summary = {"fermi_level": self.fermi_level, **self.spin_fermi_levels, "complete_up_to": self.complete_up_to}
        if self.populations is not None:
            summary["spilling"] = 1 - self.populations.sum() / self.electrons
        for name, numbers in members.items():
            for spin, suffix in suffixes:
                columns[name + suffix] = self.by_shell[spin][:, numbers].sum(axis=1)
                if self.populations is not None:
                    summary[f"electrons_{name}{suffix}"] = self.populations[spin, numbers].sum()
        units = dict.fromkeys(columns, "1/eV") | dict.fromkeys(["energy", "fermi_level", "complete_up_to"], "eV")
        units |= dict.fromkeys(self.spin_fermi_levels, "eV")
        shown = [name for name in members if "_" in name]
        return SplitDos({"energy": self.energies} | columns, summary, units, shown)
