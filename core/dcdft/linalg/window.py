"""The eigenstates of a large operator within an energy window, by band-pass filtered subspace iteration."""

import numpy as np

from dcdft.base.arrays import Array
from dcdft.errors import ConvergenceError
from dcdft.linalg.block_matrix import DomainOperator
from dcdft.linalg.eigensolvers import rayleigh_ritz

_PROBES = 32  # random vectors, which estimate the number of states in the window
_MAX_PASSES = 40
_PERIODS_IN_WINDOW = 4  # of the highest Chebyshev polynomial, which sets how sharp the filter's edges are
_DEGREE_LIMITS = 20, 2000
_SPARE_FACTOR, _SPARE_VECTORS = 1.4, 24  # the subspace starts this much larger than the estimate
_CROWDED = 0.85  # with more of the subspace than this inside the window, it grows by a third
_SMALLEST_GAIN = 0.3  # of a real state under the filter, which gives about ½ at the window's edges


def _band_pass(low: float, high: float) -> Array:
    """Chebyshev coefficients, with Lanczos's damping, of the function that is 1 on [low, high] within [-1, 1]."""
    first, last = np.arccos(np.clip([high, low], -1, 1))
    angle = max(last - first, 1e-9)
    terms = int(np.clip(2 * _PERIODS_IN_WINDOW * np.pi / angle, *_DEGREE_LIMITS))
    k = np.arange(1, terms)
    damping = np.sinc(k / (len(k) + 1))
    return np.append((last - first) / np.pi, 2 / np.pi * (np.sin(k * last) - np.sin(k * first)) / k * damping)


def states_in_window(
    operator: DomainOperator, window: tuple[float, float], tolerance: float, bottom: float | None = None
) -> tuple[Array, Array]:
    """Levels, and this rank's rows of the vectors (size, states). A `bottom` must lie below the whole spectrum."""
    size, column_dots = operator.size, operator.spread.column_dots
    bottom, top = operator.lower_bound() if bottom is None else bottom, operator.upper_bound()
    middle, half_width = (top + bottom) / 2, (top - bottom) / 2
    coefficients = _band_pass(*((edge - middle) / half_width for edge in window)).tolist()
    generator = np.random.default_rng(0)

    def filtered(previous: Array, _: slice) -> Array:
        current = operator.step(previous, np.empty_like(previous), 1 / half_width, middle)
        total = coefficients[0] * previous + coefficients[1] * current
        for coefficient in coefficients[2:]:
            previous, current = current, operator.step(current, previous, 2 / half_width, middle, -1.0)
            total += coefficient * current
        return total

    def noise(count: int) -> Array:
        return operator.draws(lambda rows: generator.standard_normal((rows, count)))

    probes = noise(_PROBES)
    expected = column_dots(probes, operator.transform(filtered, probes.copy())).mean()  # the filter's trace
    vectors = noise(min(int(_SPARE_FACTOR * expected) + _SPARE_VECTORS, size))
    last_count = -1
    for _ in range(_MAX_PASSES):
        levels, vectors = rayleigh_ritz(operator, operator.transform(filtered, vectors), vectors.shape[1])
        residuals = operator(vectors) - vectors * levels.astype(vectors.real.dtype)
        norms = np.sqrt(column_dots(residuals, residuals))
        inside = (levels >= window[0]) & (levels <= window[1])
        # A mix of states from both sides can have its mean inside. The filter tells it from a real one.
        gains = column_dots(vectors[:, inside], operator.transform(filtered, np.ascontiguousarray(vectors[:, inside])))
        inside[inside] = gains > _SMALLEST_GAIN
        if inside.sum() > _CROWDED * len(levels) and len(levels) < size:
            vectors = np.hstack([vectors, noise(min(len(levels) // 3, size - len(levels)))])
        elif inside.sum() == last_count and (norms[inside] < tolerance).all():
            return levels[inside], vectors[:, inside]
        last_count = inside.sum()
    raise ConvergenceError('The states in the window did not converge. Move lcfo.window, or set lcfo.solver = "dense".')
