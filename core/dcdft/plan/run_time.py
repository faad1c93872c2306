"""A model of run time and memory, which chooses how to divide a system. Times are nanoseconds on one core.

Only ratios matter. The constants of conventional DFT are those of `eigensolver_choice`, and the rest come from water,
silicon, rubidium, MgO and MnO. The choice does not depend on the ranks or on the machine, so neither does any result.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.grids.grid import Grid
from dcdft.plan.band_counts import PROBES
from dcdft.plan.eigensolver_choice import FLOP, STEP_WITH_WIDE_GAP, STEP_WITHOUT_GAP, WHOLE_SCF, solver_times
from dcdft.plan.partition import Partition
from dcdft.plan.tiles import buffer_layers, cuts_domains, within_layers

UNDIVIDED: Shape = (1, 1, 1)

# Orbitals on the grid, for one band at one point.
_FINE_SPACING = 0.35  # bohr; molecular liquids, whose gaps are wide, have finer grids than this
_STEP_ON_FINE_GRID = 0.7  # over the eigensolver's own model, as such a step takes only two iterations
_PLAIN_BANDS, _PLAIN_EFFORT = 1.2, 1.5  # of plain and lean domains, over those of an undivided box
_FEWEST_BANDS = 8

# A recombined basis.
_BAND_LENGTHS = 2.0, 11.0  # bohr: limits on the edge of a cube that holds one band, which vacuum would inflate
_MARGIN = 4.9  # such edges: a core needs the states of this much more length along each axis that is cut
_LARGER_IN_DYNAMICS = 1.4
_PASSES = 45.0  # over memory in an iteration, for one function at one point
_SMALL_FLOP = 0.018  # its products are smaller than those of bands
_OWN_PRODUCTS, _ZONE_PRODUCTS = 6.5, 1.6  # of the functions with themselves, in an iteration
_CALLS = 4e5  # Python's own time in an iteration, for each neighbour of a domain
_APPLICATIONS = 16  # of the small Hamiltonian to each band in an iteration, or what costs the same
_PROJECTOR_COLUMNS = 400
_RITZ_FLOPS, _BAND_DIAGONALISATION = 12, 1.0
_TILE_DIAGONALISATION, _TILE_SETUP, _TILE_CALLS = 0.09, 50.0, 2e6  # times size³, size² and 1
_SCF_ITERATIONS, _STEP_ITERATIONS = 11, 4

# Localised states.
_GRADIENTS_IN_SCF, _GRADIENTS_IN_STEP = 28, 20  # with what costs the same; those with a short reach count for less
_SPARSE_FLOP = 0.02
_START_FLOPS = 3.6e4  # for each domain, over the cube of its functions: 25 purifications of larger blocks
_BRIDGED_PLANES = 5  # projectors join second neighbours whose functions come closer than this
_LOCALISED_STEP = 0.7  # of the work on the grid in a time step, as most enrichments move only the fullest functions
_LOCALISED_ADVANTAGE = 1.2  # they add error, and give no levels

# Potentials, mixing and forces, in an iteration.
_FIELD_POINT, _XC_POINT = 400.0, 40.0
_ORBITAL_FREE_ITERATIONS = 0.7  # over those of an SCF; they are more, and cheaper

_NARROWEST_CORE = 1.65  # such edges
_CORE_WIDTHS = 6.1, 45.0  # bohr
_TYPICAL_CORE = 10.0
_EVEN_TILES = 12  # a long row of a multiple of so many domains falls into equal tiles of any small size
_ADVANTAGE = 2.0  # dividing must gain this much, since it also adds error and the model is rough
_TILE_ADVANTAGE = 1.5  # tiles also give up the states of the whole system
_TILES_FROM = 600  # bands
USUAL_MEMORY = 10e9  # bytes; a choice that needs more counts as slower in proportion to the square

_VALUE = 4  # bytes
_BAND_COPIES, _BAND_COPIES_IN_DYNAMICS = 2.3, 5.0
_BASIS_COPIES, _BASIS_COPIES_IN_DYNAMICS = 2.0, 6.0
_SUBSPACE_MATRICES = 50  # values for each pair of bands
KEPT_OF_TILE = 0.45  # of size², until the Fermi level is known


@dataclass(frozen=True)
class Demand:
    time: float
    memory: float

    def __add__(self, other: "Demand") -> "Demand":
        return Demand(self.time + other.time, self.memory + other.memory)


@dataclass(frozen=True)
class CostModel:
    """Of one SCF from scratch, or of one step of dynamics."""

    widths: Array  # (3,) of the cell, perpendicular to its faces, bohr
    spacing: float
    bands: float
    tile_buffer: float
    overlap: float  # how far a recombined domain's functions reach beyond its core
    # Of the eigensolvers on the grid. The levels of an alkali metal lie close together, which slows both of them.
    slowness: float = 1.0
    dynamics: bool = False
    memory: float = USUAL_MEMORY
    state_radius: float | None = None  # if localised states may be used
    must_localise: bool = False
    tightens_if_localised: bool = False  # whether the basis is then as large as in dynamics
    is_tight: bool = False  # whether it is

    def for_localised_states(self) -> "CostModel":
        return replace(self, is_tight=self.tightens_if_localised)

    @property
    def _points(self) -> float:
        return float(np.prod(self.widths)) / self.spacing**3

    @property
    def _band_length(self) -> float:
        return float(np.clip(np.cbrt(np.prod(self.widths) / self.bands), *_BAND_LENGTHS))

    @property
    def _iterations(self) -> int:
        return _STEP_ITERATIONS if self.dynamics else _SCF_ITERATIONS

    def functions_per_domain(self, counts: Shape) -> float:
        margin = _MARGIN * self._band_length
        growth = 1 + sum(margin * n / width for n, width in zip(counts, self.widths, strict=True) if n > 1)
        functions = self.bands / float(np.prod(counts)) * float(growth)
        return max(functions * (_LARGER_IN_DYNAMICS if self.dynamics or self.is_tight else 1), _FEWEST_BANDS)

    def neighbours(self, counts: Shape) -> int:
        """The domains that a local potential joins to one domain, itself included."""
        return int(np.prod(np.minimum(counts, 3)))

    def domains_around_tile(self, counts: Shape, tiles: Shape) -> float:
        """In a tile and its buffer, if the cell is periodic."""
        if cuts_domains(tiles, self.dynamics):
            return self._share_within_buffer(tiles) * float(np.prod(counts))
        layers, steps = buffer_layers(self.tile_buffer, self.widths / counts), []
        for cores, count, most in zip(counts, tiles, layers, strict=True):
            own = -(-cores // count)
            beyond = np.arange(2, cores - own + 2) // 2  # 1, 1, 2, 2, ...
            steps.append(np.append(np.zeros(own), beyond[beyond <= most]))
        return float(within_layers(np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1), layers).sum())

    def _share_within_buffer(self, tiles: Shape) -> float:
        """Of the cell, in one tile and a buffer whose edges and corners are round: Steiner's formula."""
        sides = [(1 / n, self.tile_buffer / width) for n, width in zip(tiles, self.widths, strict=True) if n > 1]
        balls = (1, 2, np.pi, 4 * np.pi / 3)  # volumes of radius one
        parts = (
            balls[sum(outside)] * np.prod([side[beyond] for side, beyond in zip(sides, outside, strict=True)])
            for outside in product((0, 1), repeat=len(sides))
        )
        return min(float(sum(parts)), 1.0)

    def _orbitals(self, share: float, band_factor: float = 1.0) -> Demand:
        """Of the bands in a box that is a share of the cell."""
        points, bands = share * self._points, share * band_factor * self.bands + _FEWEST_BANDS
        effort, factor = WHOLE_SCF, 1.0
        if self.dynamics:
            is_fine = self.spacing < _FINE_SPACING
            effort, factor = (STEP_WITH_WIDE_GAP, _STEP_ON_FINE_GRID) if is_fine else (STEP_WITHOUT_GAP, 1.0)
        each = factor * self.slowness * min(solver_times(effort, bands, self.spacing, orthogonal=True).values())
        copies = _BAND_COPIES_IN_DYNAMICS if self.dynamics else _BAND_COPIES
        return Demand(points * bands * each, _VALUE * copies * points * bands)

    def _basis(self, counts: Shape) -> Demand:
        """Of the work on the grid."""
        each = self.functions_per_domain(counts)
        overlaps = np.minimum(2 * self.overlap * np.array(counts) / self.widths, 1) * (np.array(counts) > 1)
        products = _OWN_PRODUCTS + _ZONE_PRODUCTS * float(np.prod(1 + overlaps))
        columns = each if self.dynamics else each + PROBES
        iteration = self._points * columns * (_PASSES + 2 * _SMALL_FLOP * products * each)
        iteration += _CALLS * float(np.prod(counts)) * (self.neighbours(counts) + 10)
        copies = _BASIS_COPIES_IN_DYNAMICS if self.dynamics else _BASIS_COPIES
        return Demand(self._iterations * iteration, _VALUE * copies * self._points * each)

    def _states(self, counts: Shape, tiles: Shape) -> Demand:
        """Of solving in the basis."""
        each, bands = self.functions_per_domain(counts), self.bands
        if tiles == UNDIVIDED:
            values = each * float(np.prod(counts)) * bands
            columns = each * self.neighbours(counts) + _PROJECTOR_COLUMNS
            iteration = values * (2 * _APPLICATIONS * _SMALL_FLOP * columns + _RITZ_FLOPS * FLOP * bands)
            iteration += _BAND_DIAGONALISATION * bands**3
            copies = 2 + (_BASIS_COPIES_IN_DYNAMICS if self.dynamics else _BASIS_COPIES)
            return Demand(self._iterations * iteration, _VALUE * (copies * values + _SUBSPACE_MATRICES * bands**2))
        size, count = each * self.domains_around_tile(counts, tiles), float(np.prod(tiles))
        iteration = count * (_TILE_DIAGONALISATION * size**3 + _TILE_SETUP * size**2 + _TILE_CALLS)
        return Demand(_TILE_ADVANTAGE * self._iterations * iteration, _VALUE * KEPT_OF_TILE * count * size**2)

    def _domains_in_reach(self, counts: Shape, wide: bool = False) -> int:
        """Of a localised state; or with `wide`, of the matrices between states."""
        assert self.state_radius is not None
        cores = Partition(Grid(np.diag(self.widths / counts), counts, (True,) * 3), counts)
        radius = cores.one_core_beyond(self.state_radius) if wide else self.state_radius
        return len(np.unique(np.ravel_multi_index(cores.steps_within(radius).T, counts, mode="wrap")))

    def states_on_domain(self, counts: Shape) -> float:
        """The localised ones that reach it."""
        return self.bands * self._domains_in_reach(counts) / float(np.prod(counts))

    def localised(self, counts: Shape) -> Demand:
        """Of solving the basis for localised states."""
        domains, reach, wide = (
            float(np.prod(counts)),
            self._domains_in_reach(counts),
            self._domains_in_reach(counts, True),
        )
        each, states = self.functions_per_domain(counts), self.bands / domains
        is_bridged = self.widths / counts - 2 * self.overlap < _BRIDGED_PLANES * self.spacing
        coupled = float(np.prod(np.minimum(counts, np.where(is_bridged, 5, 3)))) * each
        flops = 2 * each * states * reach * (coupled + states * (2.6 * reach + 0.5 * wide)) + states**3 * wide**2
        values = each * states * (20 * reach + 3 * wide) + 8 * states**2 * wide + 4 * each * coupled
        flops = _GRADIENTS_IN_STEP * flops if self.dynamics else _GRADIENTS_IN_SCF * flops + _START_FLOPS * each**3
        return Demand(domains * _SPARSE_FLOP * flops, domains * _VALUE * values)

    def recombined(self, counts: Shape, tiles: Shape | None) -> Demand:
        """With no `tiles`, for localised states."""
        if tiles:
            return self._basis(counts) + self._states(counts, tiles)
        model = self.for_localised_states()
        basis = model._basis(counts)
        return replace(basis, time=basis.time * (_LOCALISED_STEP if self.dynamics else 1)) + model.localised(counts)

    def localises(self, counts: Shape, tiles: Shape) -> bool:
        """Whether localised states are to be taken in place of these tiles, which may be one."""
        if self.state_radius is None or self.must_localise:
            return self.must_localise
        localised, other = (self._cost(self.recombined(counts, each)) for each in (None, tiles))
        return _LOCALISED_ADVANTAGE * localised < other

    def field_time(self, xc_points: int, method: str) -> float:
        """What no choice of division changes."""
        iterations = self._iterations * (_ORBITAL_FREE_ITERATIONS if method == "orbital-free" else 1)
        return iterations * (_FIELD_POINT * self._points + _XC_POINT * xc_points)

    def _cost(self, demand: Demand) -> float:
        return demand.time * max(demand.memory / self.memory, 1) ** 2

    def best_tiles(self, counts: Shape, must_divide: bool = False) -> Shape:
        if self.bands < _TILES_FROM and not must_divide:
            return UNDIVIDED
        options = {UNDIVIDED}
        for length in np.array([0, 1, 2]) * self.tile_buffer:
            cores_per_tile = np.maximum(np.round(length * np.array(counts) / self.widths), 1).astype(int)
            options |= set(product(*({1, max(n, 1)} for n in (counts // cores_per_tile).tolist())))
        options -= {UNDIVIDED} if must_divide else set()
        return min(sorted(options), key=lambda tiles: self._cost(self.recombined(counts, tiles)))

    def demand(self, method: str, counts: Shape, buffer: float) -> Demand:
        if counts == UNDIVIDED:
            return self._orbitals(1.0)
        if method == "recombined":
            tiles = self.best_tiles(counts)
            return self.recombined(counts, None if self.localises(counts, tiles) else tiles)
        share, domains = float(np.prod(np.minimum(1 / np.array(counts) + 2 * buffer / self.widths, 1))), np.prod(counts)
        one = self._orbitals(share, _PLAIN_BANDS)
        return Demand(float(_PLAIN_EFFORT * domains * one.time), float(domains * one.memory))

    def best_counts(self, method: str, buffer: float, divisible: tuple[bool, ...], must_divide: bool) -> Shape:
        options = []
        for width, allowed in zip(self.widths, divisible, strict=True):
            cores = max(_NARROWEST_CORE * self._band_length, _CORE_WIDTHS[0]), _CORE_WIDTHS[1]
            most, fewest = (max(int(width / core), 1) if allowed else 1 for core in cores)
            spread = np.geomspace(fewest, most, 12).round().astype(int).tolist()
            options.append(sorted({1, *(n - n % _EVEN_TILES if n > 10 * _EVEN_TILES else n for n in spread)}))
        typical = tuple(
            min(row, key=lambda n: abs(width / n - _TYPICAL_CORE))
            for row, width in zip(options, self.widths, strict=True)
        )
        costs: dict[Shape, float] = {}
        # The axes are taken in turn, as trying all combinations of a large cell would take seconds.
        for best in typical, UNDIVIDED:
            for axis in 0, 1, 2, 0, 1, 2:
                row = [(*best[:axis], n, *best[axis + 1 :]) for n in options[axis]]
                costs |= {new: self._cost(self.demand(method, new, buffer)) for new in row if new not in costs}
                best = min((counts for counts in row if counts != UNDIVIDED), key=costs.__getitem__, default=best)
        whole = costs.pop(UNDIVIDED)
        best = min(costs, key=costs.__getitem__, default=UNDIVIDED)
        return best if must_divide or _ADVANTAGE * costs.get(best, np.inf) < whole else UNDIVIDED
