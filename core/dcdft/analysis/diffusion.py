"""The diffusion constant from squared displacements: its error, and whether the motion is diffusive at all."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array

_FEWEST_WALKERS = 10  # whose scatter gives a useful error
_MOST_LAGS = 500  # in a covariance matrix
_EXPONENT_SLACK, _EXPONENT_NOISE = 0.15, 1.5  # the latter in relative errors of D; it is about three of the exponent's


@dataclass(frozen=True)
class Diffusion:
    constant: float  # Å² per frame
    error: float  # one standard deviation
    exponent: float  # of the time, in the mean-square displacement
    is_diffusive: bool


def fit_diffusion(squares: Array, frames: int, walkers: Array) -> Diffusion:
    """A sixth of the slope over the later three quarters of the lags, from (lags, atoms).

    The points of one curve are far from independent, but the curves of different `walkers` nearly are. These label the
    atoms, alike for those that move together. The error is from their scatter, or that of so many ideal random walks.
    """
    lags = np.arange(max(len(squares) // 4, 1), len(squares))
    constants = _slope_weights(lags) @ squares[lags] / 6
    constant, curve = float(constants.mean()), squares[lags].mean(axis=1)
    _, walkers, sizes = np.unique(walkers, return_inverse=True, return_counts=True)
    ideal = _error_of_one_walk(lags, frames - 1) * float(np.linalg.norm(sizes) / sizes.sum())
    error = ideal * abs(constant)
    if len(sizes) >= _FEWEST_WALKERS:
        deviations = np.bincount(walkers, constants - constant) / len(constants)
        error = float(np.sqrt(deviations @ deviations * len(sizes) / (len(sizes) - 1)))
    if not curve.all():  # nothing moves, so D = 0 is right
        return Diffusion(constant, error, 0.0, not curve.any())
    exponent = float(np.polyfit(np.log(lags), np.log(curve), 1)[0])
    return Diffusion(constant, error, exponent, abs(exponent - 1) < min(_EXPONENT_SLACK + _EXPONENT_NOISE * ideal, 0.9))


def _slope_weights(lags: Array) -> Array:
    centred = lags - lags.mean()
    return centred / (centred @ centred)


def _error_of_one_walk(lags: Array, steps: int) -> float:
    """Relative to D, in three dimensions, for lags up to half the steps.

    The covariance of the curve's points is that of Bullerjahn, von Bülow and Hummer, J. Chem. Phys. 153, 024116 (2020).
    """
    lags = lags[:: -(-len(lags) // _MOST_LAGS)].astype(float)
    shorter, origins, weights = np.minimum.outer(lags, lags), steps + 1 - lags, _slope_weights(lags)
    covariance = 2 * shorter * (1 + 3 * np.outer(lags, lags) - shorter**2) / (steps + 1 - shorter)
    covariance += (shorter**2 - shorter**4) / np.outer(origins, origins)
    return float(np.sqrt(weights @ covariance @ weights / 9))
