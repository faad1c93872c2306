"""Densities of states, and where in space each state lives."""

from collections.abc import Sequence

import numpy as np

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.linalg.blocks import column_blocks
from dcdft.methods.grid_orbitals import GridOrbitals

_STATES_AT_ONCE = 32


def energy_mesh(levels: Sequence[Array], width: float) -> Array:
    every = np.concatenate(list(levels))
    return np.arange(every.min() - 5 * width, every.max() + 5 * width, width / 4) if len(every) else np.zeros(0)


def broadened(energies: Array, levels: Array, weights: Array, width: float) -> Array:
    """Σ_n weights[n] × a normalised Gaussian of standard deviation `width` at levels[n], (energies, ...)."""
    total = np.zeros((len(energies), *weights.shape[1:]))
    for part in column_blocks(len(levels), 1024):
        total += np.exp(-0.5 * ((energies[:, None] - levels[part]) / width) ** 2) @ weights[part]
    return total / (np.sqrt(2 * np.pi) * width)


def density_of_states(levels: Sequence[Array], weights: Sequence[float], spins: Sequence[int], width: float) -> Table:
    """From each channel's levels (eV, from the Fermi level) and electrons per band."""
    energies = energy_mesh(levels, width)
    by_spin = np.zeros((max(spins) + 1, len(energies)))
    for values, weight, spin in zip(levels, weights, spins, strict=True):
        by_spin[spin] += broadened(energies, values, np.full(len(values), weight), width)
    columns = {"energy": energies, "dos": by_spin.sum(axis=0)}
    if len(by_spin) == 2:
        columns |= {"dos_up": by_spin[0], "dos_down": by_spin[1]}
    return Table(columns, units=dict.fromkeys(columns, "1/eV") | {"energy": "eV"})


def localisation(orbitals: GridOrbitals, axis: int, layers: int) -> tuple[Array, Array]:
    """Each state's share in each layer (states, layers), and its participation ratio 1/(V ∫|ψ|⁴), the fraction of the
    cell that it fills. Collective."""
    planes, fourth_powers = np.zeros((orbitals.shape[axis], orbitals.count)), np.zeros(orbitals.count)
    for states in column_blocks(orbitals.count, _STATES_AT_ONCE):
        for points, values in orbitals.pieces(states):
            density, plane = abs(values).astype(float) ** 2, np.unravel_index(points, orbitals.shape)[axis]
            planes[:, states] += np.transpose([np.bincount(plane, each, len(planes)) for each in density.T])
            fourth_powers[states] += (density**2).sum(axis=0)
    planes, fourth_powers = orbitals.holders.sum(planes), orbitals.holders.sum(fourth_powers)
    # A plane that straddles two layers is shared between them.
    edges, centres = np.linspace(0, len(planes), layers + 1), np.arange(len(planes))[:, None]
    membership = np.clip(np.minimum(centres + 1, edges[1:]) - np.maximum(centres, edges[:-1]), 0, 1)
    return planes.T @ membership, 1 / (np.prod(orbitals.shape) * fourth_powers)
