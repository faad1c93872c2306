"""The functions of an atom's neighbourhood in which the learned energy is linear. Lengths are in Å.

An atom has a constant, sums of radial functions over its neighbours of each element, and the SOAP power spectrum
p_qq'l = Σ_m c_qlm c_q'lm: Bartók, Kondor and Csányi, Phys. Rev. B 87, 184115 (2013). Here c expands the neighbours'
density, and q runs over elements and radial functions. featomic gives c and its derivatives. Those of p are never
formed, since contracting with the weights first is several times as fast.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from numpy.polynomial.chebyshev import chebder, chebvander

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.base.parallel.threads import thread_count
from dcdft.model.neighbours import neighbour_pairs

# By the number of elements. The weights would otherwise grow as its cube, and the fit's matrix as its sixth power.
_RADIAL_FUNCTIONS = {1: 8, 2: 6, 3: 4, 4: 3, 5: 3, 6: 2}
MOST_ELEMENTS = max(_RADIAL_FUNCTIONS)
_PAIR_FUNCTIONS, _DEGREES = 12, 5  # the latter are l = 0 to 4
# As shares of the cutoff: an atom's Gaussian, the fading of a neighbour, and where its weight has halved.
_WIDTH, _FADING, _NEAR = 0.08, 0.25, 0.5
_NUMBERS_AT_ONCE = 2**24  # bounds the memory, whatever the number of atoms
_USUAL_NEIGHBOURS = 60


@dataclass(frozen=True, eq=False)
class Geometry:
    symbols: Sequence[str]
    positions: Array  # (atoms, 3)
    cell: Array  # (3, 3)
    periodic: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Values:
    """What K sets of weights give for one geometry."""

    energies: Array  # (K,)
    forces: Array  # (atoms, 3, K)
    virials: Array  # (3, 3, K), -∂E/∂ε
    closest: Array  # (elements, elements), the shortest distance of each kind, or the cutoff


def _orders(degree: int) -> slice:
    """Where the m of one l lie among all lm."""
    return slice(degree**2, (degree + 1) ** 2)


@dataclass(frozen=True)
class Descriptors:
    elements: tuple[str, ...]
    cutoff: float

    def to_tree(self) -> Tree:
        return {"elements": " ".join(self.elements), "cutoff": self.cutoff}

    @property
    def _radial(self) -> int:
        return _RADIAL_FUNCTIONS[len(self.elements)]

    @property
    def _channels(self) -> int:
        return self._radial * len(self.elements)

    @cached_property
    def groups(self) -> Array:
        """For each weight, the kind of its function: 0 for a constant, 1 for pairs, and 2 + l for the spectrum."""
        count, products = len(self.elements), self._channels * (self._channels + 1) // 2
        sizes = [count, count * (count + 1) // 2 * _PAIR_FUNCTIONS, *[count * products] * _DEGREES]
        return np.repeat(np.arange(len(sizes)), sizes)

    def __len__(self) -> int:
        return len(self.groups)

    def evaluate(self, geometry: Geometry, weights: Array, comm: Communicator = SERIAL) -> Values:
        """For weights (len(self), K). The unit matrix gives the rows of a fit. The ranks share out the atoms."""
        kinds = np.array([self.elements.index(symbol) for symbol in geometry.symbols])
        count, mine = len(self.elements), np.arange(len(kinds))[comm.share(len(kinds))]
        sets = weights.shape[1]
        energies = weights[self.groups == 0][kinds[mine]].sum(axis=0)
        closest = np.full((count, count), self.cutoff)
        total = Values(energies, np.zeros((len(kinds), 3, sets)), np.zeros((3, 3, sets)), closest)
        self._add_pairs(total, geometry, kinds, mine, weights[self.groups == 1])
        spectrum = weights[self.groups > 1].reshape(_DEGREES, count, -1, sets)
        atoms, at_once = (
            self._boxed(geometry),
            _NUMBERS_AT_ONCE // (3 * _USUAL_NEIGHBOURS * self._channels * _DEGREES**2),
        )
        for start in range(0, len(mine), at_once):
            expansion = self._expand(atoms, mine[start : start + at_once])
            for kind in range(count):
                self._add_spectrum(total, expansion, kind, spectrum[:, kind])
        closest = np.min(comm.gather_all(np.minimum(closest, closest.T)), axis=0)
        return Values(comm.sum(total.energies), comm.sum(total.forces), comm.sum(total.virials), closest)

    def _add_pairs(self, total: Values, geometry: Geometry, kinds: Array, mine: Array, weights: Array) -> None:
        """E = ½ Σ_ij Σ_n w_n T_n(x) (1 - r/cutoff)², with x = 2 (1 - r/cutoff)² - 1, which resolves short bonds."""
        first, second, vectors = neighbour_pairs(geometry.positions, geometry.cell, geometry.periodic, self.cutoff)
        is_mine = np.isin(first, mine)
        rows, columns = np.triu_indices(len(self.elements))
        low, high = np.sort([kinds[first], kinds[second]], axis=0)
        for one, other, own in zip(rows, columns, weights.reshape(len(rows), _PAIR_FUNCTIONS, -1), strict=True):
            chosen = is_mine & (low == one) & (high == other)
            distances = np.linalg.norm(vectors[chosen], axis=1)
            total.closest[one, other] = distances.min(initial=self.cutoff)
            rest = (1 - distances / self.cutoff)[:, None]
            polynomials = chebvander(2 * rest[:, 0] ** 2 - 1, _PAIR_FUNCTIONS - 1)
            by_x = polynomials[:, :-1] @ chebder(np.eye(_PAIR_FUNCTIONS))
            slopes = -2 * rest / self.cutoff * (polynomials + 2 * rest**2 * by_x)
            pulls = (vectors[chosen] / distances[:, None])[:, :, None] * slopes[:, None, :]  # (pairs, 3, functions)
            on_atoms = np.zeros((len(kinds), 3, _PAIR_FUNCTIONS))
            np.add.at(on_atoms, first[chosen], pulls)
            np.add.at(on_atoms, second[chosen], -pulls)
            total.energies[:] += (polynomials * rest**2).sum(axis=0) @ own / 2
            total.forces[:] += on_atoms @ own / 2
            total.virials[:] -= np.tensordot(vectors[chosen], pulls, (0, 0)) @ own / 2

    def _add_spectrum(self, total: Values, expansion: Any, kind: int, weights: Array) -> None:
        """Of the atoms of one element, for weights (l, products, K). ∂E/∂c_qlm = Σ_q' W_qq'l c_q'lm."""
        number, channels = atomic_numbers[self.elements[kind]], self._channels
        used = np.flatnonzero(weights.any(axis=(0, 1)))
        if number not in expansion.keys.column("center_type") or not len(used):
            return
        rows, columns = np.triu_indices(channels)
        upper = np.zeros((_DEGREES, channels, channels, len(used)))
        upper[:, rows, columns] = weights[:, :, used]
        matrices = (upper + upper.swapaxes(1, 2)).reshape(_DEGREES, channels, -1)
        centres, values, pairs, by_position, by_strain = self._gathered(expansion, number, len(total.forces))
        ends = np.searchsorted(pairs[0], np.arange(len(centres) + 1))
        forces, degrees = np.zeros((len(total.forces), 3, len(used))), [_orders(each) for each in range(_DEGREES)]
        for centre, own in enumerate(values):
            by_value = np.concatenate([own[orders] @ w for orders, w in zip(degrees, matrices, strict=True)])
            by_value, near = by_value.reshape(-1, len(used)), slice(ends[centre], ends[centre + 1])
            total.energies[used] += own.ravel() @ by_value / 2
            forces[pairs[1][near]] -= (by_position[near].reshape(-1, own.size) @ by_value).reshape(-1, 3, len(used))
            total.virials[:, :, used] -= by_strain[centre].reshape(3, 3, -1) @ by_value
        total.forces[:, :, used] += forces

    def _gathered(self, expansion: Any, number: int, atoms: int) -> tuple[Array, Array, Array, Array, Array]:
        """For the centres of one element: their numbers; c (centres, lm, q); the centre and the moved atom of each
        derivative (2, pairs); ∂c/∂R (pairs, 3, lm, q); and ∂c/∂ε (centres, 3, 3, lm, q)."""
        blocks = {tuple(key.values.tolist()): block for key, block in expansion.items()}
        others = [atomic_numbers[element] for element in self.elements]
        # The blocks of all l list the same atoms.
        firsts = [blocks[0, 1, number, other] for other in others]
        listed = [block.samples.values[:, 1].astype(int) for block in firsts]
        moved = [block.gradient("positions").samples.values for block in firsts]
        codes = [own[each[:, 0]] * atoms + each[:, 2] for own, each in zip(listed, moved, strict=True)]
        centres, all_codes = np.unique(np.concatenate(listed)), np.unique(np.concatenate(codes))
        shape = _DEGREES**2, len(others), self._radial
        values, by_strain = np.zeros((len(centres), *shape)), np.zeros((len(centres), 3, 3, *shape))
        by_position = np.zeros((len(all_codes), 3, *shape))
        for kind, other in enumerate(others):
            rows, pairs = np.searchsorted(centres, listed[kind]), np.searchsorted(all_codes, codes[kind])
            for degree in range(_DEGREES):
                block, orders = blocks[degree, 1, number, other], _orders(degree)
                values[rows, orders, kind] = block.values
                by_position[pairs, :, orders, kind] = block.gradient("positions").values
                by_strain[rows, :, :, orders, kind] = block.gradient("strain").values
        pairs = np.array([np.searchsorted(centres, all_codes // atoms), all_codes % atoms])
        return centres, values.reshape(len(centres), _DEGREES**2, self._channels), pairs, by_position, by_strain

    def _boxed(self, geometry: Geometry) -> Any:
        """As ASE's Atoms. featomic takes no slabs or wires, so an open axis gets a period beyond the cutoff's reach."""
        cell, is_open = geometry.cell.copy(), np.logical_not(geometry.periodic)
        if is_open.any():
            normals = np.linalg.svd(cell * ~is_open[:, None])[2][-is_open.sum() :]
            cell[is_open] = normals * (np.ptp(geometry.positions @ normals.T, axis=0) + 2 * self.cutoff)[:, None]
        atoms = Atoms(geometry.symbols, geometry.positions, cell=cell, pbc=True)
        atoms.wrap()
        return atoms

    @cached_property
    def _calculator(self) -> Any:
        os.environ.setdefault("RAYON_NUM_THREADS", str(thread_count()))  # or each rank would take every core
        from featomic import SphericalExpansion

        cutoff = self.cutoff
        scaling = {"type": "Willatt2018", "scale": _NEAR * cutoff, "rate": 1.0, "exponent": 4}
        radial = {"type": "Gto", "max_radial": self._radial - 1}
        return SphericalExpansion(
            cutoff={"radius": cutoff, "smoothing": {"type": "ShiftedCosine", "width": _FADING * cutoff}},
            density={"type": "Gaussian", "width": _WIDTH * cutoff, "center_atom_weight": 0.0, "scaling": scaling},
            basis={"type": "TensorProduct", "max_angular": _DEGREES - 1, "radial": radial},
        )

    def _expand(self, atoms: Any, centres: Array) -> Any:
        """featomic's blocks of c, by l, the centre's element and the neighbours'."""
        calculator = self._calculator
        from metatensor import Labels

        numbers = [atomic_numbers[element] for element in self.elements]
        present = np.unique(atoms.numbers[centres])
        keys = [(degree, 1, centre, other) for centre in present for other in numbers for degree in range(_DEGREES)]
        return calculator.compute(
            atoms,
            gradients=["positions", "strain"],
            selected_samples=Labels(["atom"], centres[:, None]),
            selected_keys=Labels(["o3_lambda", "o3_sigma", "center_type", "neighbor_type"], np.array(keys)),
        )
