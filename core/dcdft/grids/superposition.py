"""Sums of spherical functions around the atoms as fields, and the forces that a field exerts through them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import njit

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.base.parallel.threads import free_threads, parallel_map
from dcdft.grids.grid import Grid
from dcdft.grids.radial import RadialSet
from dcdft.model.forces import Forces

_ATOMS_PER_THREAD = 4  # fewer do not pay for a field of the thread's own

# A sphere as rows of points along the last axis. For each row: its indices (x, y) in the block, and the range of its
# entries in `planes`; and the vector from the atom to entry 0. Then `planes`, which are the block's z, or -1 outside.
Rows = tuple[Array, Array, Array]


@kernel()
def _planes_in_reach(centre: float, reach: float, length: int, periodic: bool, block: Array) -> tuple[float, Array]:
    """Along one axis: the first plane's offset from the centre, and where each plane lies in the block, or -1."""
    first = int(np.ceil(centre - reach))
    places = np.empty(max(int(np.floor(centre + reach)) + 1 - first, 0), np.int64)
    for i in range(len(places)):
        plane = (first + i) % length if periodic else first + i
        places[i] = plane - block[0] if block[0] <= plane < block[1] else -1
    return first - centre, places


@kernel()
def _rows(
    centre: Array, cutoff: float, reach: Array, steps: Array, shape: Array, periodic: Array, block: Array
) -> Rows:
    """`centre` and `reach` are in grid steps."""
    x0, xs = _planes_in_reach(centre[0], reach[0], shape[0], periodic[0], block[0])
    y0, ys = _planes_in_reach(centre[1], reach[1], shape[1], periodic[1], block[1])
    z0, planes = _planes_in_reach(centre[2], reach[2], shape[2], periodic[2], block[2])
    places, origins = np.empty((len(xs) * len(ys), 4), np.uint64), np.empty((len(xs) * len(ys), 3))
    count, step_square = 0, steps[2, 0] ** 2 + steps[2, 1] ** 2 + steps[2, 2] ** 2
    for i in range(len(xs)):
        for j in range(len(ys)):
            square = along = 0.0
            for c in range(3):
                origins[count, c] = (x0 + i) * steps[0, c] + (y0 + j) * steps[1, c] + z0 * steps[2, c]
                square += origins[count, c] ** 2
                along += origins[count, c] * steps[2, c]
            # Where the row enters and leaves the sphere.
            middle = -along / step_square
            half_square = middle**2 + (cutoff**2 - square) / step_square
            if xs[i] >= 0 and ys[j] >= 0 and half_square > 0:
                places[count, 0], places[count, 1] = xs[i], ys[j]
                places[count, 2] = max(np.ceil(middle - np.sqrt(half_square)), 0)
                places[count, 3] = max(min(np.ceil(middle + np.sqrt(half_square)), len(planes)), 0)
                count += 1
    return places[:count], origins[:count], planes


@njit(inline="always")
def _locate(origins: Array, row: int, k: int, along: Array, step: float, intervals: int) -> tuple[float, Any, float]:
    """The distance from the atom to entry k of a row, the spline's interval there, and how far into that it lies."""
    dx, dy, dz = origins[row, 0] + k * along[0], origins[row, 1] + k * along[1], origins[row, 2] + k * along[2]
    r = np.sqrt(dx * dx + dy * dy + dz * dz)
    interval = min(int(r / step), intervals - 1)
    return r, np.uint64(interval), r - interval * step


@kernel(fastmath=True, error_model="numpy")
def _add_function(field: Array, rows: Rows, along: Array, splines: Array, step: float, scale: float) -> None:
    """field += scale · f(r). `along` is the grid's step along a row."""
    places, origins, planes = rows
    for row in range(len(places)):
        x, y = places[row, 0], places[row, 1]
        for k in range(places[row, 2], places[row, 3]):
            if planes[k] >= 0:
                _, i, t = _locate(origins, row, k, along, step, len(splines))
                value = ((splines[i, 0, 0] * t + splines[i, 0, 1]) * t + splines[i, 0, 2]) * t + splines[i, 0, 3]
                field[x, y, np.uint64(planes[k])] += scale * value


@kernel(fastmath=True, error_model="numpy")
def _overlaps(fields: Array, rows: Rows, along: Array, splines: Array, step: float) -> Array:
    """Σ_r field f, for each of (count, nx, ny, nz)."""
    places, origins, planes = rows
    totals, values = np.zeros(len(fields)), np.empty(len(planes))
    for row in range(len(places)):
        x, y = places[row, 0], places[row, 1]
        for k in range(places[row, 2], places[row, 3]):
            _, i, t = _locate(origins, row, k, along, step, len(splines))
            values[k] = ((splines[i, 0, 0] * t + splines[i, 0, 1]) * t + splines[i, 0, 2]) * t + splines[i, 0, 3]
        for n in range(len(fields)):
            total = 0.0
            for k in range(places[row, 2], places[row, 3]):
                if planes[k] >= 0:
                    total += fields[n, x, y, np.uint64(planes[k])] * values[k]
            totals[n] += total
    return totals


@kernel(fastmath=True, error_model="numpy")
def _gradient_moments(field: Array, rows: Rows, along: Array, splines: Array, step: float) -> Array:
    """Σ_r field ∇f, and then the three rows of -Σ_r field ∇f ⊗ (r - R): (4, 3)."""
    places, origins, planes = rows
    moments = np.zeros((4, 3))
    for row in range(len(places)):
        x, y = places[row, 0], places[row, 1]
        plain = linear = quadratic = 0.0  # Σ_k field f'(r)/r times 1, k and k²
        for k in range(places[row, 2], places[row, 3]):
            if planes[k] >= 0:
                r, i, t = _locate(origins, row, k, along, step, len(splines))
                slope = (3 * splines[i, 0, 0] * t + 2 * splines[i, 0, 1]) * t + splines[i, 0, 2]
                weight = field[x, y, np.uint64(planes[k])] * slope / max(r, 1e-12)
                plain, linear, quadratic = plain + weight, linear + weight * k, quadratic + weight * k * k
        for a in range(3):
            force = plain * origins[row, a] + linear * along[a]
            moments[0, a] += force
            for b in range(3):
                moments[1 + a, b] -= force * origins[row, b]
                moments[1 + a, b] -= (linear * origins[row, a] + quadratic * along[a]) * along[b]
    return moments


def _beyond_block(grid: Grid, axis: int, heights: Array) -> Array:
    """How many planes some heights along an axis lie outside this rank's block; negative within it."""
    part, period = grid.block[axis], grid.shape[axis]
    gaps = heights - (part.start + part.stop) / 2
    gaps = (gaps + period / 2) % period - period / 2 if grid.periodic[axis] else gaps
    return abs(gaps) - (part.stop - part.start) / 2


def atoms_near_block(grid: Grid, positions: Array, distance: float) -> Array:
    """The atoms, in order, that lie within `distance` of this rank's block along each axis."""
    near = np.arange(len(positions))
    for axis in range(3):
        if grid.mesh.counts[axis] > 1:
            kept = _beyond_block(grid, axis, positions @ grid.to_index[:, axis]) <= distance / grid.plane_spacings[axis]
            near, positions = near[kept], positions[kept]
    return near


def reach_beyond_block(grid: Grid, middles: Array, half_widths: Array) -> float:
    """The distance from this rank's block within which a box lies, which is given in grid steps."""
    cut = (axis for axis in range(3) if grid.mesh.counts[axis] > 1)
    reaches = ((_beyond_block(grid, a, middles[a]) + half_widths[a]) * grid.plane_spacings[a] for a in cut)
    return float(max(reaches, default=0.0))


Spheres = Iterator[tuple[int, RadialSet, Rows]]


def _spheres(grid: Grid, positions: Array, functions: list[RadialSet | None]) -> list[Spheres]:
    """The atoms that reach this rank's block, each with its function, in one part per free thread."""
    longest = max((function.cutoff for function in set(functions) if function is not None), default=0.0)
    atoms = [(a, f) for a in atoms_near_block(grid, positions, longest).tolist() if (f := functions[a]) is not None]
    centres, block = positions @ grid.to_index, np.array([(part.start, part.stop) for part in grid.block])
    geometry = grid.steps, np.array(grid.shape), np.array(grid.periodic), block

    def spheres(chosen: list[tuple[int, RadialSet]]) -> Spheres:
        for atom, function in chosen:
            cutoff = float(function.cutoff)
            yield atom, function, _rows(centres[atom], cutoff, cutoff / grid.plane_spacings, *geometry)

    # Atoms are often listed by element, and elements differ in their spheres' size, so they are dealt out in turn.
    parts = max(min(free_threads(), len(atoms) // _ATOMS_PER_THREAD), 1)
    return [spheres(atoms[part::parts]) for part in range(parts)]


def superpose(grid: Grid, positions: Array, functions: list[RadialSet | None], scales: Array | None = None) -> Array:
    """Σ_I scales[I] f_I(|r - R_I|) on this rank's block, for one spherical function (or None) per atom."""

    def part(spheres: Spheres) -> Array:
        field = np.zeros(grid.block_shape)
        for atom, function, rows in spheres:
            scale = 1.0 if scales is None else float(scales[atom])
            _add_function(field, rows, grid.steps[2], function.splines, function.step, scale)
        return field

    total, *rest = parallel_map(part, _spheres(grid, positions, functions))
    for field in rest:
        total += field
    return total


def field_overlaps(grid: Grid, positions: Array, functions: list[RadialSet | None], fields: Array) -> Array:
    """∫ field(r) f_I(|r - R_I|) dr over this rank's block of some fields, (count, atoms)."""
    fields, overlaps = np.ascontiguousarray(fields, float), np.zeros((len(fields), len(positions)))

    def part(spheres: Spheres) -> None:
        for atom, function, rows in spheres:
            overlaps[:, atom] = _overlaps(fields, rows, grid.steps[2], function.splines, function.step)

    parallel_map(part, _spheres(grid, positions, functions))
    return grid.dv * overlaps


def field_forces(grid: Grid, positions: Array, functions: list[RadialSet | None], field: Array) -> Forces:
    """-∂/∂R_I ∫ field(r) f_I(|r - R_I|) dr over this rank's block, and -∂/∂ε at fixed field·dv."""
    field = np.ascontiguousarray(field, float).reshape(grid.block_shape)

    def part(spheres: Spheres) -> Forces:
        forces = Forces.zeros(len(positions))
        for atom, function, rows in spheres:
            moments = _gradient_moments(field, rows, grid.steps[2], function.splines, function.step)
            forces.on_atoms[atom] = moments[0]
            forces.virial += moments[1:]
        return forces

    first, *rest = parallel_map(part, _spheres(grid, positions, functions))
    return grid.dv * sum(rest, first)
