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

# The potential's form. Distances are in units of the nearest neighbour's, and densities in units of the crystal's.
_POINTS = 500  # in each table
_POWERS = (0.5, 2, 3)  # of ρ in F
_HIGHEST_DENSITY = 2.5
_DENSITY_REACH = 1.7
_CUTOFF = 2.32
_NEAR_KNOTS = np.linspace(0.88, 1.2, 5)  # of the cubic spline φ, dense around the nearest neighbour
_FIRST_FAR_KNOT, _FAR_KNOTS = 1.3, 10  # the others, up to the cutoff

# The configurations. The first two are the perfect lattice, without and with a vacancy.
_CONFIGURATIONS, _PERFECT = 24, 2
_AXIAL_STRAIN, _UNIFORM_STRAIN = 0.025, 0.02  # the largest
_RATTLE_STEP, _RATTLE_LEVELS = 0.008, 5  # displacements are 0 to 4 times this share of the lattice constant
# Of an energy against a force component, bohr⁻¹. The perfect lattices set the vacancy's energy, and count most.
_PERFECT_WEIGHT, _ENERGY_WEIGHT = 5.0, 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    tables: EamTables
    lattice_constant: float  # of the quantum method, bohr
    force_error: float  # rms on the configurations held back, eV/Å
    force_size: float  # rms of those forces, eV/Å


def _configurations(host: Host, constant: float, repeat: int) -> list[Atoms]:
    """Rattled crystals, compressed and stretched along their axes, with and without a vacancy."""
    generator = np.random.default_rng(0)
    configurations = []
    for number in range(_CONFIGURATIONS):
        atoms = host.atoms(constant) * repeat
        if number % 3 == 1:
            del atoms[0]
        axial = np.diag(generator.uniform(-_AXIAL_STRAIN, _AXIAL_STRAIN, 3))
        uniform = generator.uniform(-_UNIFORM_STRAIN, _UNIFORM_STRAIN) * np.eye(3)
        strain = axial + uniform if number >= _PERFECT else 0
        atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
        rattle = _RATTLE_STEP * constant * BOHR * (number // 2 % _RATTLE_LEVELS)
        atoms.positions += generator.normal(0, rattle, atoms.positions.shape)
        configurations.append(atoms)
    return configurations


def _terms(host: Host, constant: float) -> list[EamTables]:
    """One potential per coefficient: φ = (1 - r/knot)³ within each knot, then F = ρ^p for each power."""
    crystal = host.atoms(constant) * 4
    distances = crystal.get_distances(0, range(1, len(crystal)), mic=True) / BOHR
    nearest = distances.min()
    cutoff = _CUTOFF * nearest
    r = np.linspace(0, cutoff, _POINTS)
    rho = np.linspace(0, _HIGHEST_DENSITY, _POINTS)
    density = np.clip(_DENSITY_REACH * nearest - r, 0, None) ** 3
    density /= np.interp(distances, r, density).sum()

    def potential(embedding: Array, pair: Array) -> EamTables:
        return EamTables(
            elements=(host.pseudo.element,),
            lattices=(host.state["symmetry"],),
            embedding=embedding[None],
            densities=density[None, None],
            pairs=pair[None, None],
            lowest_density=0.0,
            density_step=rho[1],
            radius_step=r[1],
            cutoff=cutoff,
        )

    knots = nearest * np.append(_NEAR_KNOTS, np.linspace(_FIRST_FAR_KNOT, cutoff / nearest, _FAR_KNOTS))
    pair_terms = [potential(0 * rho, r * np.clip(1 - r / knot, 0, None) ** 3) for knot in knots]
    embedding_terms = [potential(rho**power, 0 * r) for power in _POWERS]
    return pair_terms + embedding_terms


def _equations(terms: list[EamTables], atoms: Atoms, energy_weight: float) -> Array:
    """(1 + 3 atoms, terms + 1): each term's weighted energy, then its forces. The last term is a constant per atom."""
    symbols, cell = atoms.get_chemical_symbols(), atoms.cell[:] / BOHR
    rows = np.zeros((1 + 3 * len(atoms), len(terms) + 1))
    for column, term in enumerate(terms):
        energy, forces = Eam(term, symbols, cell, (True,) * 3)(atoms.positions / BOHR)
        rows[:, column] = np.append(energy_weight * energy, forces)
    rows[0, -1] = energy_weight * len(atoms)
    return rows


def _rms_force(components: Array) -> float:
    """In eV/Å."""
    return float(np.sqrt(np.mean(components**2))) * FORCE


def fit_eam(host: Host, repeat: int, say: Callable[[str], None]) -> Fit:
    """Fit on `repeat`³ cubic cells. Every fourth configuration is held back, to measure the error."""
    constant, _ = host.quantum_lattice()
    terms = _terms(host, constant)
    configurations = _configurations(host, constant, repeat)
    rows, targets, held_back = [], [], []
    for number, atoms in enumerate(configurations):
        result = solve(host.engine(atoms))
        say(f"configuration {number + 1} of {len(configurations)}: {result.free_energy / len(atoms):.4f} eV/atom")
        weight = _PERFECT_WEIGHT if number < _PERFECT else _ENERGY_WEIGHT
        rows.append(_equations(terms, atoms, weight))
        targets.append(np.append(weight * result.free_energy / HARTREE, result.forces / FORCE))
        held_back.append(np.full(len(rows[-1]), number % 4 == 3))
    matrix, target, test = np.vstack(rows), np.concatenate(targets), np.concatenate(held_back)
    coefficients = np.linalg.lstsq(matrix[~test], target[~test], rcond=None)[0]

    tables = replace(
        terms[0],
        embedding=np.tensordot(coefficients[:-1], [term.embedding for term in terms], 1),
        pairs=np.tensordot(coefficients[:-1], [term.pairs for term in terms], 1),
    )
    test_forces = test & (matrix[:, -1] == 0)  # only an energy depends on the constant
    errors = matrix[test_forces] @ coefficients - target[test_forces]
    return Fit(tables, constant, _rms_force(errors), _rms_force(target[test_forces]))
