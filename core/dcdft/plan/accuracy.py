"""What `dft.accuracy` stands for, and the grid that it calls for."""

from collections.abc import Iterable
from dataclasses import dataclass

from dcdft.base.units import BOHR, FORCE, HARTREE
from dcdft.grids.grid import Grid
from dcdft.pseudo.model import Pseudopotential
from dcdft.pseudo.resolution import SPACINGS, resolution_of

_ORDERS = (12, 16, 20, 24)


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    """In atomic units."""

    grid_energy: float  # per atom: what the grid may cost the free atom
    grid_bias: float  # per atom, from the stencil and from the filter, each: both tend to lower the energy
    grid_force: float  # the spurious force that the grid may exert on it
    scf_tolerance: float
    vacuum: float
    buffer: float  # of plain and lean DC
    basis_error: float  # per atom: the energy that a recombined basis aims to miss at most
    tile_buffer: float
    dc_error: float  # per atom: the energy error that dividing space may add

    def spacing(self, pseudos: Iterable[Pseudopotential]) -> float:
        """The coarsest that serves every element."""
        spacings = []
        for needs in map(resolution_of, pseudos):
            candidates = SPACINGS[needs.spacing(self.grid_energy, self.grid_bias, self.grid_force) >= SPACINGS][::-1]
            good = (h for h in candidates if needs.stencil_error(h, _ORDERS[-1]) <= self.grid_bias)
            spacings.append(float(next(good, SPACINGS[0])))
        return min(spacings)

    def order(self, pseudos: Iterable[Pseudopotential], grid: Grid) -> int:
        """The lowest order of finite differences that serves."""
        if not grid.orthogonal:
            return 48  # cross terms converge slowly, and skewed grids use dense matrices, so order is free
        needs, spacing = list(map(resolution_of, pseudos)), float(grid.spacings.max())
        good = (n for n in _ORDERS if all(each.stencil_error(spacing, n) <= self.grid_bias for each in needs))
        return next(good, _ORDERS[-1])

    def xc_spacing(self, pseudos: Iterable[Pseudopotential], gradients: bool) -> float:
        return min(resolution_of(pseudo).xc_spacing(gradients, 2 * self.grid_force) for pseudo in pseudos)


_MEV, _MEV_PER_ANGSTROM = 1e-3 / HARTREE, 1e-3 / FORCE
_ANGSTROM, _BOHR = 1 / BOHR, 1.0
ACCURACIES = {
    "low": Accuracy(
        grid_energy=60 * _MEV,
        grid_bias=30 * _MEV,
        grid_force=100 * _MEV_PER_ANGSTROM,
        scf_tolerance=5e-4,
        vacuum=4.0 * _ANGSTROM,
        buffer=4.0 * _BOHR,
        basis_error=25 * _MEV,
        tile_buffer=12.0 * _BOHR,
        dc_error=50 * _MEV,
    ),
    "normal": Accuracy(
        grid_energy=15 * _MEV,
        grid_bias=7.5 * _MEV,
        grid_force=15 * _MEV_PER_ANGSTROM,
        scf_tolerance=1e-4,
        vacuum=4.5 * _ANGSTROM,
        buffer=6.0 * _BOHR,
        basis_error=6 * _MEV,
        tile_buffer=18.0 * _BOHR,
        dc_error=15 * _MEV,
    ),
    "high": Accuracy(
        grid_energy=3 * _MEV,
        grid_bias=0.6 * _MEV,
        grid_force=7 * _MEV_PER_ANGSTROM,
        scf_tolerance=1e-5,
        vacuum=5.5 * _ANGSTROM,
        buffer=8.0 * _BOHR,
        basis_error=3 * _MEV,
        tile_buffer=24.0 * _BOHR,
        dc_error=10 * _MEV,
    ),
}
