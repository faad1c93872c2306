"""Pulay mixing, preconditioned by a model of how the system screens."""

from collections import deque
from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.parallel.communicator import Communicator
from dcdft.grids.conjugate_gradients import conjugate_gradients
from dcdft.grids.grid import Grid
from dcdft.grids.poisson import Convolution
from dcdft.linalg.dense import for_each_chunk
from dcdft.terms.term import Density

_SEMICONDUCTOR_EPSILON = 10.0
_SCREENING_SHARE = 0.6  # of the Thomas-Fermi value; exchange and correlation undo the rest
_TAIL_DENSITY = 1e-3  # electrons per bohr³, below which screening fades
_MOST_SCREENING_STEPS = 60
_ORBITAL_VOLUME = 10.0  # bohr³: 1/∫φ⁴ of a d orbital, which puts a site's matrix in units of density
_KINETIC_SCALE = 0.2  # per hartree; it puts the kinetic energy density in units of density
# Steps that lead uphill are refused while the residual is over this share of the density, or the SCF has stalled. A
# smaller residual is partly the orbitals' own error, so its direction says little.
_UPHILL_RESIDUAL = 3e-3
_STALL_ITERATIONS, _STALL_RATIO = 4, 0.7  # it has stalled once so many iterations leave this share of the residual
_RIDGE = 1e-7  # keeps Pulay's equations solvable when past steps are nearly dependent
_RIDGE_AFTER_RECALL = 1e-3  # steps from other geometries are nearly dependent, and hold the orbitals' error too


class Screening:
    """An approximate inverse dielectric function: Kerker's, with the Thomas-Fermi k²(r) of the local density.

    A residual R sets up a potential u, with (-∇² + κ²) u + k²(u - ū) = R, and the electrons
    answer by -k²(u - ū), where ū keeps their number. So vacuum does not screen, a metal (κ = 0)
    screens fully, and an insulator levels off at ε ≈ 1 + k²/κ².
    Compare Raczkowski, Canning and Wang, Phys. Rev. B 64, 121101 (2001).
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._squares = grid.squared_wave_numbers().astype(np.float32)
        self._smallest_square = -grid.mesh.comm.largest(-self._squares[self._squares > 0].min(initial=np.inf))

    def __call__(self, residual: Array, density: Array, density_of_states: float, conducts: bool) -> Array:
        grid, density = self.grid, np.maximum(density, 0).astype(np.float32)
        # Thomas-Fermi screening outlives the density in a tail, where real electrons have a gap.
        k2 = _SCREENING_SHARE * 4 / np.pi * np.cbrt(3 * np.pi**2 * density) * density / (density + _TAIL_DENSITY)
        # At long wavelengths, a metal's screening is known exactly.
        exact = 4 * np.pi * density_of_states / grid.volume
        k2 *= max(1.0, exact / grid.mean(k2))
        insulates = not conducts and exact <= self._smallest_square
        kappa2 = insulates * grid.dot(k2, density) / grid.integrate(density) / (_SEMICONDUCTOR_EPSILON - 1)
        total = grid.integrate(k2)
        mean = total / grid.volume
        uniform_inverse = Convolution(grid, grid, 1 / (self._squares + kappa2 + mean))

        def response(u: Array) -> Array:
            return k2 * (u - grid.dot(k2, u) / total)

        def precondition(source: Array) -> tuple[Array, Array]:
            u = uniform_inverse(source)
            return u, source - mean * u + response(u)

        scale = grid.mesh.comm.largest(abs(residual).max(initial=0)) or 1.0
        source = ((residual - grid.mean(residual)) / scale).astype(np.float32)
        # The slowest modes decide stability and need a small residual, as they are screened the most.
        tolerance = min(0.01, 0.1 * (self._smallest_square + kappa2))
        target = tolerance**2 * grid.dot(source, source)
        u = conjugate_gradients(grid, precondition, source, target, _MOST_SCREENING_STEPS)[0]
        step = residual - scale * response(u)
        return step + k2 * (grid.integrate(residual - step) / total)


class PulayMixer:
    """Pulay, Chem. Phys. Lett. 73, 393 (1980), on the density and on each rank's private values together."""

    def __init__(self, grid: Grid, share: float, history: int, conducts: bool, comm: Communicator) -> None:
        """`conducts` says that charge moves freely whatever the gap, as between domains with one Fermi level."""
        self._conducts = conducts
        self._copy = comm.rank > 0 and grid.mesh.comm.size == 1  # of a density that is not spread over the ranks
        self._screening, self._share, self._comm = Screening(grid), share, comm
        # Every rank holds the sites, and the ranks' products are summed.
        self._site_scale = 1 / np.sqrt(_ORBITAL_VOLUME * grid.dv * comm.size)
        self._steps: deque[tuple[Array, Array]] = deque(maxlen=history)
        self._last: tuple[Array, Array] | None = None
        self._residuals: deque[float] = deque(maxlen=_STALL_ITERATIONS + 1)
        self._stalled = False
        self._recalls = False  # whether some steps come from other geometries

    def forget(self, keep_steps: bool = False) -> None:
        """The fixed-point map has shifted. Its slope, which past steps describe, may still hold."""
        self._last = None
        if not keep_steps:
            self._steps.clear()
            self._residuals.clear()
            self._stalled = self._recalls = False

    def responses(self, like: Density) -> list[Density]:
        """The past steps, oldest first: of each, its change of the input density, and then that of the residual."""
        return [self._parted(vector, like)[0] for step in self._steps for vector in step]

    def start_from(self, responses: list[Density]) -> None:
        """Forget all but these, which a system with no private values gave at a geometry close by."""
        self.forget()
        vectors = [self._joined(each, np.zeros(0)) for each in responses]
        self._steps.extend(zip(vectors[::2], vectors[1::2], strict=True))
        self._recalls = bool(responses)

    def __call__(
        self, density: Density, residual: Density, private: Array, private_residual: Array, density_of_states: float,
        boldness: float = 1.0,
    ) -> tuple[Density, Array]:  # fmt: skip
        """The next density and private values."""
        share = min(self._share * boldness, 1.0)
        point, error = self._joined(density, private), self._joined(residual, private_residual)
        if self._last is not None:
            self._steps.append((point - self._last[0], error - self._last[1]))
        self._last, descends = (point, error), self._must_descend(density, residual)
        first = density.on_grid.size + density.kinetic.size if self._copy else 0
        point, error = self._extrapolated(point, error, share, first, descends)
        best, best_private = self._parted(point, density)
        step, private_step = self._parted(error, density)
        # Only the total charge is screened, and not the magnetisation.
        total = step.on_grid.sum(axis=0)
        screened = self._screening(total, density.on_grid.sum(axis=0), density_of_states, self._conducts)
        # Each spin answers in proportion to its electrons, so one that has none stays empty.
        electrons = np.array([self._screening.grid.integrate(abs(of_spin)) for of_spin in density.on_grid])
        step = replace(step, on_grid=step.on_grid + np.multiply.outer(electrons / electrons.sum(), screened - total))
        return best + share * step, best_private + share * private_step

    def _must_descend(self, density: Density, residual: Density) -> bool:
        integrate, sizes = self._screening.grid.integrate, self._residuals
        sizes.append(integrate(abs(residual.on_grid)) / integrate(density.on_grid))
        self._stalled |= len(sizes) > _STALL_ITERATIONS and sizes[-1] > _STALL_RATIO * sizes[0]
        return self._stalled or sizes[-1] > _UPHILL_RESIDUAL

    def _joined(self, density: Density, private: Array) -> Array:
        fields = density.on_grid.ravel(), _KINETIC_SCALE * density.kinetic.ravel()
        return np.concatenate([*fields, self._site_scale * density.on_sites.ravel(), private])

    def _parted(self, vector: Array, like: Density) -> tuple[Density, Array]:
        ends = np.cumsum([like.on_grid.size, like.kinetic.size, like.on_sites.size])
        on_grid, kinetic, on_sites, private = np.split(vector, ends)
        kinetic = kinetic.reshape(like.kinetic.shape) / _KINETIC_SCALE
        on_sites = on_sites.reshape(like.on_sites.shape) / self._site_scale
        return Density(on_grid.reshape(like.on_grid.shape), on_sites, kinetic), private

    def _extrapolated(
        self, point: Array, error: Array, share: float, first: int, descends: bool
    ) -> tuple[Array, Array]:
        """The point of least error that past steps reach, and that error. If it `descends`, never one that is uphill.

        The energy falls along the error. Where it curves downwards, as while a moment collapses or grows, the error
        shrinks in the other direction: towards an unstable state, or a shoulder where it never reaches zero.
        This rank counts its entries from `first` on.
        """
        best, least, weights = point.copy(), error.copy(), self._weights(error, first)

        def subtract_steps(part: slice) -> None:
            for weight, (move, change) in zip(weights, self._steps, strict=True):
                best[part] -= weight * move[part]
                least[part] -= weight * change[part]

        for_each_chunk(subtract_steps, len(point), columns=1)
        uphill = descends and self._comm.total(float((best + share * least - point)[first:] @ error[first:])) < 0
        return (point, error) if uphill else (best, least)

    def _weights(self, error: Array, first: int) -> Array:
        """Of the past steps, so that they cancel most of the error."""
        if not self._steps:
            return np.zeros(0)
        changes = [change[first:] for _, change in self._steps]
        products = self._comm.sum(np.array([[a @ b for b in (*changes, error[first:])] for a in changes]))
        scale = 1 / np.sqrt(products.diagonal() + 1e-300)
        matrix = products[:, :-1] * scale * scale[:, None]
        ridge = _RIDGE_AFTER_RECALL if self._recalls else _RIDGE
        return scale * np.linalg.solve(matrix + ridge * np.eye(len(matrix)), scale * products[:, -1])
