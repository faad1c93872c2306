"""Force matching of an EAM to a quantum method: Ercolessi and Adams, Europhys. Lett. 26, 583 (1994).

With ρ(r) fixed, the energy is linear in the coefficients of φ and F, so the fit is one least-squares problem.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms

from dcdft.base.arrays import Array
from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.drivers.embedding.crystal import Host
from dcdft.drivers.engine import solve
from dcdft.model.eam import Eam, EamTables

_POINTS = 500
_POWERS = (0.5, 2, 3)  # of ρ in F


@dataclass(frozen=True, eq=False)
class Fit:
    tables: EamTables
    lattice_constant: float  # of the quantum method, bohr
    force_error: float  # rms on the configurations held back, eV/Å
    force_size: float  # rms of those forces, eV/Å


def _configurations(host: Host, constant: float, repeat: int) -> list[Atoms]:
    """Rattled crystals, compressed, stretched and sheared, with and without a vacancy."""
    generator, configurations = np.random.default_rng(0), []
    for number in range(24):
        atoms = host.atoms(constant) * repeat
        if number % 3 == 1:
            del atoms[0]
        strain = np.diag(generator.uniform(-0.025, 0.025, 3)) + generator.uniform(-0.02, 0.02) * np.eye(3)
        atoms.set_cell(atoms.cell @ (np.eye(3) + strain * (number > 1)), scale_atoms=True)
        atoms.positions += generator.normal(0, 0.008 * constant * BOHR * (number // 2 % 5), atoms.positions.shape)
        configurations.append(atoms)
    return configurations


def _terms(host: Host, constant: float) -> list[EamTables]:
    """One potential per coefficient."""
    crystal = host.atoms(constant) * 4
    distances = crystal.get_distances(0, range(1, len(crystal)), mic=True) / BOHR
    nearest = distances.min()
    cutoff = 2.32 * nearest
    r, rho = np.linspace(0, cutoff, _POINTS), np.linspace(0, 2.5, _POINTS)
    density = np.clip(1.7 * nearest - r, 0, None) ** 3
    density /= np.interp(distances, r, density).sum()
    knots = nearest * np.append(np.linspace(0.88, 1.2, 5), np.linspace(1.3, cutoff / nearest, 10))
    functions = [(0 * rho, r * np.clip(1 - r / knot, 0, None) ** 3) for knot in knots] + [
        (rho**p, 0 * r) for p in _POWERS
    ]
    names = (host.pseudo.element,), (host.state["symmetry"],)
    return [
        EamTables(*names, f[None], density[None, None], pair[None, None], 0.0, rho[1], r[1], cutoff)
        for f, pair in functions
    ]


def fit_eam(host: Host, repeat: int, say: Callable[[str], None]) -> Fit:
    """Fit on `repeat`³ cubic cells. Every fourth configuration is held back, to measure the error."""
    constant = host.quantum_lattice()[0]
    terms, rows, targets, held_back = _terms(host, constant), [], [], []
    for number, atoms in enumerate(configurations := _configurations(host, constant, repeat)):
        result = solve(host.engine(atoms))
        say(f"configuration {number + 1} of {len(configurations)}: {result.free_energy / len(atoms):.4f} eV/atom")
        symbols, cell = atoms.get_chemical_symbols(), atoms.cell[:] / BOHR
        energies, forces = zip(
            *(Eam(term, symbols, cell, (True,) * 3)(atoms.positions / BOHR) for term in terms), strict=True
        )
        # The last column is a constant per atom. The two perfect lattices, which set the vacancy's energy, count most.
        weight = 5.0 if number < 2 else 0.5
        block = np.vstack(
            [
                weight * np.array([*energies, len(atoms)]),
                np.pad(np.reshape(forces, (len(terms), -1)).T, ((0, 0), (0, 1))),
            ]
        )
        rows.append(block)
        targets.append(np.append(weight * result.free_energy / HARTREE, result.forces / FORCE))
        held_back.append(np.full(len(block), number % 4 == 3))
    matrix, target, test = np.vstack(rows), np.concatenate(targets), np.concatenate(held_back)
    coefficients = np.linalg.lstsq(matrix[~test], target[~test], rcond=None)[0]
    test &= matrix[:, -1] == 0

    def total(name: str) -> Array:
        return np.tensordot(coefficients[:-1], [getattr(term, name) for term in terms], 1)

    tables = replace(terms[0], embedding=total("embedding"), pairs=total("pairs"))
    error, size = (
        float(np.sqrt(np.mean(x**2))) * FORCE for x in (matrix[test] @ coefficients - target[test], target[test])
    )
    return Fit(tables, constant, error, size)
