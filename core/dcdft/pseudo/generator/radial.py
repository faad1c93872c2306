"""The radial Kohn-Sham equation, scalar-relativistic or not, by shooting.

After Koelling and Harmon, J. Phys. C 10, 3107 (1977). With P = r R and M = 1 + α² (E - V)/2:

    dP/dx = P + 2 M r Q,    dQ/dx = -Q + [l(l + 1)/(2 M r) + r (V - E)] P,    x = ln r.

As is usual for pseudopotentials, the density is that of P alone.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from dcdft.base.arrays import Array
from dcdft.base.compiling import kernel
from dcdft.errors import ConvergenceError
from dcdft.pseudo.generator.mesh import STEP, LogMesh

_FINE_STRUCTURE = 1 / 137.035999084
_DECAY = 35.0  # e-folds beyond the turning point, from where a bound state is integrated inwards
_MOST_SHOTS = 200
_LEVEL_TOLERANCE = 1e-12  # hartree; relative for levels deeper than 1


@kernel()
def _integrate(a: Array, b: Array, p: float, q: float, first: int, last: int, out: Array) -> float:
    """Runge-Kutta from point `first` to `last`, with a = 2Mr and b at every half step. Stores P, and returns Q."""
    way = 1 if last > first else -1
    h, out[first] = way * STEP, p
    for i in range(first, last, way):
        j, k, m = 2 * i, 2 * i + way, 2 * i + 2 * way
        p1, q1 = p + a[j] * q, b[j] * p - q
        u, v = p + h / 2 * p1, q + h / 2 * q1
        p2, q2 = u + a[k] * v, b[k] * u - v
        u, v = p + h / 2 * p2, q + h / 2 * q2
        p3, q3 = u + a[k] * v, b[k] * u - v
        u, v = p + h * p3, q + h * q3
        p += h / 6 * (p1 + 2 * p2 + 2 * p3 + u + a[m] * v)
        q += h / 6 * (q1 + 2 * q2 + 2 * q3 + b[m] * u - v)
        out[i + way] = p
    return q


def _join_tail(a: Array, b: Array, decay_squares: Array, turning: int, values: Array) -> float:
    """Continue P in `values` beyond the turning point, by integrating inwards. Returns the tail's Q at that point."""
    depths = np.cumsum(np.sqrt(abs(decay_squares[turning:]))) * STEP
    last = min(turning + int(np.searchsorted(depths, _DECAY)), len(values) - 1)
    p = values[turning]
    q = _integrate(a, b, 1.0, -np.sqrt(abs(b[2 * last] / a[2 * last])), last, turning, values)
    scale = p / values[turning]
    values[turning:] *= scale
    return scale * q


def count_nodes(values: Array) -> int:
    return int(np.count_nonzero(values[1:] * values[:-1] < 0))


class RadialEquation:
    def __init__(self, mesh: LogMesh, potential: Array, relativistic: bool) -> None:
        halves = mesh.x[0] + STEP / 2 * np.arange(2 * len(mesh.x) - 1)
        self._mesh = mesh
        self._r = np.exp(halves)  # the mesh's points, and those midway between them
        self._alpha = _FINE_STRUCTURE if relativistic else 0.0
        self._potential = CubicSpline(mesh.x, potential * mesh.r)(halves) / self._r

    def _coefficients(self, ell: int, energy: float) -> tuple[Array, Array]:
        """a and b in dP/dx = P + a Q and dQ/dx = -Q + b P, at every half step."""
        a = self._r * (2 + self._alpha**2 * (energy - self._potential))
        return a, ell * (ell + 1) / a + self._r * (self._potential - energy)

    def _outwards(self, a: Array, b: Array, last: int) -> tuple[Array, float]:
        """P up to the point `last`, and Q there, from the power law r^γ that solves the equation at the first point."""
        growth = np.log(a[2] / a[0]) / STEP  # d ln a/dx
        values = np.zeros(len(self._mesh.r))
        power = growth / 2 + np.sqrt(max((1 - growth / 2) ** 2 + a[0] * b[0], 0))
        return values, _integrate(a, b, 1.0, (power - 1) / a[0], 0, last, values)

    def scattering_state(self, ell: int, energy: float, radius: float) -> Array:
        """The regular P at any energy, out to `radius`, with unit norm there."""
        values = self._outwards(*self._coefficients(ell, energy), int(np.searchsorted(self._mesh.r, radius)))[0]
        return values / np.sqrt(self._mesh.integral(values**2))

    def bound_state(self, n: int, ell: int, guess: float) -> tuple[float, Array]:
        """The level, and P with unit norm. Newton steps on the kink where the two solutions meet, within bisection."""
        low, high = -float(self._mesh.charge**2), 0.0
        energy = guess
        for _ in range(_MOST_SHOTS):
            a, b = self._coefficients(ell, energy)
            decay_squares = (a * b)[::2]  # per unit of x; negative where the electron is classically allowed
            turning = int(np.flatnonzero(decay_squares[:-4] < 0).max(initial=0))
            values, q = self._outwards(a, b, turning)
            excess_nodes = count_nodes(values) - (n - ell - 1) if turning else -1
            change = np.nan  # with the wrong number of nodes, there is only bisection
            if not excess_nodes:
                p = values[turning]
                q_inwards = _join_tail(a, b, decay_squares, turning, values)
                norm = self._mesh.integral(values**2)
                change = p * (q - q_inwards) / norm
                if abs(change) < _LEVEL_TOLERANCE * max(1, -energy):
                    return energy, values / np.sqrt(norm)
            if excess_nodes < 0 or change > 0:
                low = energy
            else:
                high = energy
            energy = energy + change if low < energy + change < high else (low + high) / 2
        raise ConvergenceError(f"The atom does not bind its {n}{'spdf'[ell]} shell. Take electrons out of --valence.")
