"""Atom-centred functions on the grid points inside their spheres, at a fixed cost per atom."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.grids.grid import Box
from dcdft.grids.radial import MAX_ANGULAR_MOMENTUM, MONOMIALS, RadialSet


@kernel()
def _sphere_points(
    centre: Array, cutoff: float, steps: Array, reach: Array, periodic: Array, shape: Array,
    targets: tuple[Array, ...], factors: tuple[Array, ...],
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    width = int(2 * reach.max()) + 2
    planes, counts = np.empty((3, width), np.int64), np.zeros(3, np.int64)
    for axis in range(3):
        total = targets[axis].size
        for plane in range(int(np.ceil(centre[axis] - reach[axis])), int(np.floor(centre[axis] + reach[axis])) + 1):
            if (periodic[axis] or 0 <= plane < total) and targets[axis][plane % total] >= 0:
                planes[axis, counts[axis]] = plane
                counts[axis] += 1
    most = counts[0] * counts[1] * counts[2]
    index, weight = np.empty(most, np.int32), np.empty(most)
    offset, image = np.empty((most, 3)), np.empty((most, 3), np.int32)
    nx, ny, nz = targets[0].size, targets[1].size, targets[2].size
    n = 0
    for i in planes[0, : counts[0]]:
        for j in planes[1, : counts[1]]:
            row = (targets[0][i % nx] * shape[1] + targets[1][j % ny]) * shape[2]
            row_weight = factors[0][i % nx] * factors[1][j % ny]
            for k in planes[2, : counts[2]]:
                square = 0.0
                for c in range(3):
                    d = (i - centre[0]) * steps[0, c] + (j - centre[1]) * steps[1, c] + (k - centre[2]) * steps[2, c]
                    offset[n, c] = d
                    square += d * d
                if square < cutoff * cutoff:
                    index[n], weight[n] = row + targets[2][k % nz], row_weight * factors[2][k % nz]
                    image[n, 0], image[n, 1], image[n, 2] = i // nx, j // ny, k // nz
                    n += 1
    return index[:n], weight[:n], offset[:n], image[:n]


@kernel(fastmath=True)
def _evaluate(
    offset: Array, weight: Array, step: float, splines: Array, radial: Array, angular: Array, slopes: bool
) -> Array:
    points, functions = len(offset), len(radial)
    result = np.empty((3 if slopes else 1, functions, points))
    if functions == 0:
        return result
    value, slope = np.empty((splines.shape[1], points)), np.empty((splines.shape[1], points))
    for n in range(points):
        r = np.sqrt(offset[n, 0] ** 2 + offset[n, 1] ** 2 + offset[n, 2] ** 2)
        interval = min(int(r / step), len(splines) - 1)
        t = r - interval * step
        for f in range(splines.shape[1]):
            a, b, c = splines[interval, f, 0], splines[interval, f, 1], splines[interval, f, 2]
            value[f, n] = weight[n] * (((a * t + b) * t + c) * t + splines[interval, f, 3])
            slope[f, n] = weight[n] * ((3 * a * t + 2 * b) * t + c) / max(r, 1e-12)
    degree = MONOMIALS[angular.shape[1] - 1, 0]
    power = np.ones((3, min(degree, MAX_ANGULAR_MOMENTUM) + 1, points))
    for axis in range(3):
        for p in range(1, degree + 1):
            for n in range(points):
                power[axis, p, n] = power[axis, p - 1, n] * offset[n, axis]
    for f in range(functions):
        shell = radial[f]
        for axis in range(len(result)):
            out = result[axis, f]
            for n in range(points):
                out[n] = 0.0
            for m in range(angular.shape[1]):
                factor = angular[f, m]
                if factor == 0:
                    continue
                px, py, pz = MONOMIALS[m, 0], MONOMIALS[m, 1], MONOMIALS[m, 2]
                if slopes:
                    for n in range(points):
                        out[n] += (
                            factor * power[0, px, n] * power[1, py, n] * power[2, pz, n]
                            * slope[shell, n] * offset[n, axis]
                        )  # fmt: skip
                    if MONOMIALS[m, axis] == 0:
                        continue
                    factor *= MONOMIALS[m, axis]
                    px, py, pz = px - (axis == 0), py - (axis == 1), pz - (axis == 2)
                for n in range(points):
                    out[n] += factor * power[0, px, n] * power[1, py, n] * power[2, pz, n] * value[shell, n]
    return result


@dataclass(frozen=True, eq=False)
class Sphere:
    """The points of a box within one atom's cutoff. In a small cell a point may appear once per image."""

    functions: RadialSet
    index: Array  # (points,) into the flattened box
    weight: Array  # (points,) the box's factors
    offset: Array  # (points, 3) point minus atom, bohr
    image: Array  # (points, 3) the periodic cell in which each point lies

    @classmethod
    def around(cls, box: Box, position: Array, functions: RadialSet) -> "Sphere":
        grid, cutoff = box.whole, float(functions.cutoff)
        geometry = grid.steps, cutoff / grid.plane_spacings, np.array(grid.periodic), np.array(box.grid.shape)
        return cls(functions, *_sphere_points(position @ grid.to_index, cutoff, *geometry, box.targets, box.factors))

    def values(self) -> Array:
        """(functions, points)."""
        return self._evaluate(slopes=False)[0]

    def gradients(self) -> Array:
        """(3, functions, points): the derivative by the point, so minus that by the atom's position."""
        return self._evaluate(slopes=True)

    def phases(self, kpoint: Array) -> Array:
        """The factors that turn values into those of the Bloch sum at `kpoint`."""
        images, labels = self.cells
        return np.exp(-2j * np.pi * (images @ kpoint))[labels]

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """The periodic cells (cells, 3) of a box around the sphere, and the number of each point's among them."""
        lowest = int(self.image.min(initial=0))
        side = int(self.image.max(initial=0)) - lowest + 1
        x, y, z = (self.image - lowest).T
        return np.indices((side,) * 3).reshape(3, -1).T + lowest, (x * side + y) * side + z

    def _evaluate(self, slopes: bool) -> Array:
        table = self.functions
        return _evaluate(self.offset, self.weight, table.step, table.splines, table.radial, table.angular, slopes)


@kernel()
def scatter_add(target: Array, index: Array, values: Array) -> None:
    """target[index] += values, where an index may repeat."""
    for n in range(len(index)):
        target[index[n]] += values[n]
