"""What `dft.accuracy` stands for, and the grid that it calls for."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dcdft.base.units import BOHR, FORCE, GIGAPASCAL, HARTREE
from dcdft.grids.grid import Grid
from dcdft.model.settings import Settings
from dcdft.model.system import System
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.resolution import SPACINGS, Resolution, XcGrid, resolution_of, virial_of
from dcdft.xc.functionals import functional_named

# Remedies that cost no grid points, cheapest first.
_ORDERS = (12, 16, 20, 24)
_ORDERS_FOR_STRESS = (*_ORDERS, 28, 32)
SKEWED_ORDER = 48  # cross terms converge slowly, and skewed grids use dense matrices, so order is free
_XC_GRIDS = (XcGrid(1), XcGrid(2), XcGrid(2, 40), XcGrid(2, 60))  # a longer interpolation would pass on aliased waves

# Cells come in two classes, so that the choices hardly ever change within an equation of state.
_DENSE_BELOW, _DENSE_VOLUME = 14 / BOHR**3, 9 / BOHR**3  # per atom
_PROMOTED, _PROMOTED_IF_DENSE = 0.02, 0.5  # electrons; they scale the free atom's prediction to what crystals show
_XC_SHARE = 0.7  # of the allowed bias
_VIRIAL_SHARE = 0.2  # for the stencil, and for exchange and correlation: their errors have the same sign
_STEADY_FILTER = 1.15  # the most by which the filter's spacing may exceed the grid's
# τ has more short waves than the density. A meta-GGA gets this share of a GGA's spacing, and the stencil and the
# interpolation that a GGA would need at the full one, but no less than these. Measured; see docs/functionals.md.
_SPACING_WITH_TAU, _LEAST_ORDER_WITH_TAU, _LEAST_XC_GRID_WITH_TAU = 0.92, 16, XcGrid(2, 40)
_SPACING_WITH_TAU_AND_STRESS = 0.8


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """In atomic units."""

    grid_energy: float  # per atom: what the grid may cost the free atom
    grid_bias: float  # per atom, from the stencil and from the filter, each: both tend to lower the energy
    grid_force: float  # the spurious force that the grid may exert on it
    grid_stress: float  # the error of the stress, where that is asked for
    scf_tolerance: float
    stress_tolerance: float  # of the SCF, for a stress: unlike the energy's, its error is linear in the density's
    vacuum: float
    buffer: float  # of plain and lean DC
    basis_error: float  # per atom: the energy that a recombined basis aims to miss at most
    tile_buffer: float
    state_radius: float  # of localised states to begin with, in a molecular or an ionic solid
    covalent_state_radius: float  # and in a semiconductor, whose gap is narrower
    dc_error: float  # per atom: the energy error that dividing space may add
    dc_force_error: float  # and the root mean square that it may add to the forces' components
    # Of the supercell that a mesh of k-points stands for. The farther the density matrix reaches, the wider it must be.
    molecular_width: float
    covalent_width: float
    metallic_width: float
    # These three are set by `accuracy_for`.
    grid_virial: float = np.inf  # per atom: the allowed stress times the volume
    promoted: float = _PROMOTED  # what bonds put into an atom's first empty shell
    uses_tau: bool  # whether the functional does

    def for_large_insulator(self) -> "Accuracy":
        """Localised states spoil the forces less than the coarsest grid does, and cost more than a finer one."""
        return replace(self, grid_force=min(self.grid_force, _GRID_FORCE_IN_LARGE_INSULATOR))

    def spacing(self, pseudos: Iterable[Pseudopotential]) -> float:
        """The coarsest that serves every element."""
        return self._finer * min(self._spacing(pseudo) for pseudo in pseudos)

    @property
    def _finer(self) -> float:
        if not self.uses_tau:
            return 1.0
        return _SPACING_WITH_TAU_AND_STRESS if np.isfinite(self.grid_virial) else _SPACING_WITH_TAU

    def _spacing(self, pseudo: Pseudopotential) -> float:
        """The coarsest at which the best stencil and the best grid for exchange and correlation are enough."""
        needs, gradients = resolution_of(pseudo), not pseudo.functional.startswith("lda")
        coarsest = min(
            needs.spacing(self.grid_bias, self.grid_force),
            needs.spacing_for_orbitals(self.grid_energy, self.grid_virial, self.promoted),
        )
        for spacing in SPACINGS[coarsest >= SPACINGS][::-1].tolist():
            stencil_serves = self._stencil_serves(needs, spacing, self._orders[-1])
            if stencil_serves and self._xc_serves(needs, spacing, _XC_GRIDS[-1], gradients):
                break
        return spacing

    def order(self, pseudos: Iterable[Pseudopotential], grid: Grid, spacing: float) -> int:
        """The lowest order of finite differences that serves, up to this spacing."""
        if not grid.orthogonal:
            return SKEWED_ORDER
        needs, spacing = list(map(resolution_of, pseudos)), spacing / self._finer
        good = (order for order in self._orders if all(self._stencil_serves(each, spacing, order) for each in needs))
        return max(next(good, self._orders[-1]), _LEAST_ORDER_WITH_TAU * self.uses_tau)

    def xc_grid(self, pseudos: Iterable[Pseudopotential], spacing: float, gradients: bool) -> XcGrid:
        """The cheapest that serves."""
        needs, spacing = list(map(resolution_of, pseudos)), spacing / self._finer
        good = (grid for grid in _XC_GRIDS if all(self._xc_serves(each, spacing, grid, gradients) for each in needs))
        cheapest = next(good, _XC_GRIDS[-1])
        return max(cheapest, _LEAST_XC_GRID_WITH_TAU) if self.uses_tau else cheapest

    @property
    def _orders(self) -> tuple[int, ...]:
        return _ORDERS_FOR_STRESS if np.isfinite(self.grid_virial) else _ORDERS

    def _stencil_serves(self, needs: Resolution, spacing: float, order: int) -> bool:
        error = partial(needs.stencil_error, order=order, promoted=self.promoted)
        return self._allows(error, spacing, self.grid_bias)

    def _xc_serves(self, needs: Resolution, spacing: float, grid: XcGrid, gradients: bool) -> bool:
        if grid.factor == 1 and spacing > needs.xc_spacing(gradients, 2 * self.grid_force):
            return False
        error = partial(needs.xc_error, grid=grid, gradients=gradients)
        return self._allows(error, spacing, _XC_SHARE * self.grid_bias)

    def _allows(self, error: Callable[[float], float], spacing: float, bias: float) -> bool:
        """Whether an error of the energy, as a function of the spacing, is small enough, and its stress too."""
        if error(spacing) > bias:
            return False
        return np.isinf(self.grid_virial) or virial_of(error, spacing) <= _VIRIAL_SHARE * self.grid_virial


def wants_stress(settings: Settings) -> bool:
    return settings.dft.stress or settings.relax.cell != "fixed" or settings.md.changes_cell


def accuracy_for(settings: Settings, system: System) -> Accuracy:
    """With the limits that depend on the functional, the system's density, and whether its stress is asked for."""
    accuracy = ACCURACIES[settings.dft.accuracy]
    if settings.dft.xc and functional_named(settings.dft.xc).uses_tau:
        accuracy = replace(accuracy, uses_tau=True)
    if not all(system.periodic):
        return accuracy
    dense = abs(np.linalg.det(system.cell)) / len(system) < _DENSE_BELOW
    if dense:
        accuracy = replace(accuracy, promoted=_PROMOTED_IF_DENSE)
    if wants_stress(settings):
        accuracy = replace(accuracy, grid_virial=accuracy.grid_stress * (_DENSE_VOLUME if dense else _DENSE_BELOW))
    return accuracy


def filter_spacing(settings: Settings, grid: Grid, wanted: float) -> float:
    """The spacing to filter the pseudopotentials for: the one that was wanted, if the grid's is just below it.

    Similar cells then share one filter. Its bias cancels between them, and the stress is the energy's derivative.
    """
    spacing = float(grid.spacings.max())
    if settings.dft.method == "orbital-free":  # it has no stress, and so keeps all that its grid can hold
        return spacing
    return float(np.clip(wanted, spacing, _STEADY_FILTER * spacing))


_MEV, _MEV_PER_ANGSTROM = 1e-3 / HARTREE, 1e-3 / FORCE
_ANGSTROM, _BOHR = 1 / BOHR, 1.0
_GRID_FORCE_IN_LARGE_INSULATOR = 30 * _MEV_PER_ANGSTROM
# Each limit's unit, and then its values at low, normal and high accuracy.
_LIMITS = {
    "grid_energy": (_MEV, 60, 15, 3),
    "grid_bias": (_MEV, 30, 7.5, 0.6),
    "grid_force": (_MEV_PER_ANGSTROM, 100, 15, 7),
    "grid_stress": (GIGAPASCAL, 2.0, 0.5, 0.15),
    "scf_tolerance": (1, 5e-4, 1e-4, 1e-5),
    "stress_tolerance": (1, 1e-4, 2e-5, 1e-5),
    "vacuum": (_ANGSTROM, 4.0, 4.5, 5.5),
    "buffer": (_BOHR, 4, 6, 8),
    "basis_error": (_MEV, 25, 6, 3),
    "tile_buffer": (_BOHR, 12, 18, 24),
    "state_radius": (_ANGSTROM, 6.5, 8, 9.5),
    "covalent_state_radius": (_ANGSTROM, 12.5, 15, 17),
    "dc_error": (_MEV, 50, 15, 10),
    "dc_force_error": (_MEV_PER_ANGSTROM, 80, 20, 15),
    "molecular_width": (_ANGSTROM, 6, 8, 12),
    "covalent_width": (_ANGSTROM, 12, 16, 24),
    "metallic_width": (_ANGSTROM, 20, 30, 44),
}
ACCURACIES = {
    name: Accuracy(uses_tau=False, **{limit: values[level] * unit for limit, (unit, *values) in _LIMITS.items()})
    for level, name in enumerate(("low", "normal", "high"))
}
