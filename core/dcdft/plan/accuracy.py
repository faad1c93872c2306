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

# Remedies that cost no grid points, cheapest first.
_ORDERS = (12, 16, 20, 24)
_ORDERS_FOR_STRESS = (*_ORDERS, 28, 32)
_XC_GRIDS = (XcGrid(1), XcGrid(2), XcGrid(2, 40), XcGrid(2, 60))  # a longer interpolation would pass on aliased waves

# Cells come in two classes, so that the choices hardly ever change within an equation of state.
_DENSE_BELOW, _DENSE_VOLUME = 14 / BOHR**3, 9 / BOHR**3  # per atom
_PROMOTED, _PROMOTED_IF_DENSE = 0.02, 0.5  # electrons; they scale the free atom's prediction to what crystals show
_XC_SHARE = 0.7  # of the allowed bias
_VIRIAL_SHARE = 0.2  # for the stencil, and for exchange and correlation: their errors have the same sign
_STEADY_FILTER = 1.15  # the most by which the filter's spacing may exceed the grid's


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
    dc_error: float  # per atom: the energy error that dividing space may add
    dc_force_error: float  # and the root mean square that it may add to the forces' components
    # These two are set by `accuracy_for`.
    grid_virial: float = np.inf  # per atom: the allowed stress times the volume
    promoted: float = _PROMOTED  # what bonds put into an atom's first empty shell

    def for_gapped_tiles(self) -> "Accuracy":
        """Such tiles add less to the forces than the coarsest grid and basis do, and cost more than finer ones."""
        return replace(
            self,
            grid_force=min(self.grid_force, _GRID_FORCE_IN_GAPPED_TILES),
            basis_error=min(self.basis_error, _BASIS_ERROR_IN_GAPPED_TILES),
        )

    def spacing(self, pseudos: Iterable[Pseudopotential]) -> float:
        """The coarsest that serves every element."""
        return min(self._spacing(pseudo) for pseudo in pseudos)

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
            return 48  # cross terms converge slowly, and skewed grids use dense matrices, so order is free
        needs = list(map(resolution_of, pseudos))
        good = (order for order in self._orders if all(self._stencil_serves(each, spacing, order) for each in needs))
        return next(good, self._orders[-1])

    def xc_grid(self, pseudos: Iterable[Pseudopotential], spacing: float, gradients: bool) -> XcGrid:
        """The cheapest that serves."""
        needs = list(map(resolution_of, pseudos))
        good = (grid for grid in _XC_GRIDS if all(self._xc_serves(each, spacing, grid, gradients) for each in needs))
        return next(good, _XC_GRIDS[-1])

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
    return settings.dft.stress or settings.relax.cell != "fixed" or settings.md.ensemble == "npt"


def accuracy_for(settings: Settings, system: System) -> Accuracy:
    """With the limits that depend on how dense the system is, and on whether its stress is asked for."""
    accuracy = ACCURACIES[settings.dft.accuracy]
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
_GRID_FORCE_IN_GAPPED_TILES, _BASIS_ERROR_IN_GAPPED_TILES = 30 * _MEV_PER_ANGSTROM, 12 * _MEV
ACCURACIES = {
    "low": Accuracy(
        grid_energy=60 * _MEV,
        grid_bias=30 * _MEV,
        grid_force=100 * _MEV_PER_ANGSTROM,
        grid_stress=2.0 * GIGAPASCAL,
        scf_tolerance=5e-4,
        stress_tolerance=1e-4,
        vacuum=4.0 * _ANGSTROM,
        buffer=4.0 * _BOHR,
        basis_error=25 * _MEV,
        tile_buffer=12.0 * _BOHR,
        dc_error=50 * _MEV,
        dc_force_error=80 * _MEV_PER_ANGSTROM,
    ),
    "normal": Accuracy(
        grid_energy=15 * _MEV,
        grid_bias=7.5 * _MEV,
        grid_force=15 * _MEV_PER_ANGSTROM,
        grid_stress=0.5 * GIGAPASCAL,
        scf_tolerance=1e-4,
        stress_tolerance=2e-5,
        vacuum=4.5 * _ANGSTROM,
        buffer=6.0 * _BOHR,
        basis_error=6 * _MEV,
        tile_buffer=18.0 * _BOHR,
        dc_error=15 * _MEV,
        dc_force_error=20 * _MEV_PER_ANGSTROM,
    ),
    "high": Accuracy(
        grid_energy=3 * _MEV,
        grid_bias=0.6 * _MEV,
        grid_force=7 * _MEV_PER_ANGSTROM,
        grid_stress=0.15 * GIGAPASCAL,
        scf_tolerance=1e-5,
        stress_tolerance=1e-5,
        vacuum=5.5 * _ANGSTROM,
        buffer=8.0 * _BOHR,
        basis_error=3 * _MEV,
        tile_buffer=24.0 * _BOHR,
        dc_error=10 * _MEV,
        dc_force_error=15 * _MEV_PER_ANGSTROM,
    ),
}
