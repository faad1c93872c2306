"""The calculator's levels and k-points, in the form that ASE's `bandgap` and `DOS` ask for."""

from abc import ABC, abstractmethod

import numpy as np
from ase.calculators.calculator import PropertyNotPresent
from ase.dft.kpoints import monkhorst_pack

from dcdft.base.arrays import Array, Shape
from dcdft.plan.choices import Plan
from dcdft.result import Result

_INSIDE_GAP = 1e-6  # eV


class ElectronicStates(ABC):
    """Energies are in eV, and k-points in units of the reciprocal vectors."""

    _mesh: Shape
    _offset: Array  # of the mesh from Γ
    _kpoints: Array  # (k-points, 3), with one of each pair k, -k
    _weights: Array  # (k-points,)

    @abstractmethod
    def _finished(self, with_levels: bool = False) -> Result:
        """The last result. Raises PropertyNotPresent if there is none."""

    def _note_kpoints(self, plan: Plan) -> None:
        channels = [channel for channel in plan.channels if channel.spin == 0]
        weights = np.array([channel.weight for channel in channels])
        self._mesh, self._weights = plan.settings.dft.mesh, weights / weights.sum()
        self._offset = np.divide(plan.settings.dft.kpoint_shift, self._mesh) / 2
        self._kpoints = np.array([channel.kpoint for channel in channels])

    def _levels(self) -> tuple[Array, Array]:
        """Eigenvalues and occupations, each (spins, k-points, bands)."""
        result = self._finished(with_levels=True)
        if result.eigenvalues is None or result.occupations is None:
            raise PropertyNotPresent(
                "Orbital-free DFT, plain and lean DC, and large runs in tiles have no states of the whole system."
            )
        return result.eigenvalues, result.occupations

    def get_fermi_level(self) -> float:
        """ASE counts the levels strictly below it as full, so it is kept inside the gap.

        With no smearing it would lie on the highest full level, and a fixed moment has one for each spin.
        """
        result = self._finished()
        if result.eigenvalues is None or result.occupations is None or (result.gap or 0) < 2 * _INSIDE_GAP:
            return result.fermi_level
        full = result.occupations > 1 / len(result.occupations)
        edges = result.eigenvalues[full].max() + _INSIDE_GAP, result.eigenvalues[~full].min() - _INSIDE_GAP
        return float(np.clip(result.fermi_level, *edges))

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Array:
        return self._levels()[0][spin, kpt].copy()

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Array:
        """Electrons in each band: up to 2, or 1 with spin. The k-point's weight is not in them."""
        return self._levels()[1][spin, kpt].copy()

    def get_number_of_bands(self) -> int:
        return self._levels()[0].shape[2]

    def get_spin_polarized(self) -> bool:
        return self._finished().magnetization is not None

    def get_number_of_spins(self) -> int:
        return 2 if self.get_spin_polarized() else 1

    def get_ibz_k_points(self) -> Array:
        self._finished()
        return self._kpoints.copy()

    def get_k_point_weights(self) -> Array:
        """They add up to one."""
        self._finished()
        return self._weights.copy()

    def get_bz_k_points(self) -> Array:
        """The whole mesh in ASE's order, (points, 3)."""
        self._finished()
        mesh = np.array(self._mesh)
        # ASE's own mesh passes through Γ along the axes with an odd count.
        return monkhorst_pack(mesh) + abs((mesh % 2 == 0) / (2 * mesh) - self._offset)

    def get_bz_to_ibz_map(self) -> Array:
        """For each point k of the whole mesh, the number of k or -k among `get_ibz_k_points`."""
        whole = self.get_bz_k_points()
        numbers = np.full(self._mesh, -1)

        def on_mesh(kpoints: Array) -> tuple[Array, ...]:
            return tuple((np.rint((kpoints - self._offset) * self._mesh).astype(int) % self._mesh).T)

        numbers[on_mesh(-self._kpoints)] = numbers[on_mesh(self._kpoints)] = np.arange(len(self._kpoints))
        return numbers[on_mesh(whole)]
