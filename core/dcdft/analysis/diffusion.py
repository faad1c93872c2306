"""The diffusion constant from squared displacements: its error, and whether the motion is diffusive at all."""

from dataclasses import dataclass

import numpy as np

from dcdft.base.arrays import Array

_FEWEST_WALKERS = 10  # whose scatter gives a useful error
_MOST_LAGS = 500  # in a covariance matrix
_EXPONENT_SLACK, _EXPONENT_NOISE = 0.15, 2.5  # the latter in its standard deviations among ideal random walks


@dataclass(frozen=True)
class Diffusion:
    constant: float  # Å² per frame
    error: float  # one standard deviation
    exponent: float  # of the time, in the mean-square displacement, where the fit begins
    is_diffusive: bool


def fit_diffusion(squares: Array, frames: int, walkers: Array) -> Diffusion:
    """A sixth of the slope over the later three quarters of the lags, from (lags, atoms).

    The points of one curve are far from independent, but the curves of different `walkers` nearly are. These label the
    atoms, alike for those that move together. The error is from their scatter, or that of so many ideal random walks.
    """
    lags = np.arange(max(len(squares) // 4, 1), len(squares))
    constants = _slope_weights(lags) @ squares[lags] / 6
    constant, early = float(constants.mean()), lags[: max(len(lags) // 3, 2)]
    _, walkers, sizes = np.unique(walkers, return_inverse=True, return_counts=True)
    averaging, curve = float(np.linalg.norm(sizes) / sizes.sum()), squares[early].mean(axis=1)
    error = averaging * abs(constant) * _noise_of_one_walk(lags, frames - 1, logarithmic=False)
    if len(sizes) >= _FEWEST_WALKERS:
        deviations = np.bincount(walkers, constants - constant) / len(constants)
        error = float(np.sqrt(deviations @ deviations * len(sizes) / (len(sizes) - 1)))
    if not curve.all():  # nothing moves, so D = 0 is right
        return Diffusion(constant, error, 0.0, not curve.any())
    exponent = float(np.polyfit(np.log(early), np.log(curve), 1)[0])
    noise = averaging * _noise_of_one_walk(early, frames - 1, logarithmic=True)
    return Diffusion(constant, error, exponent, abs(exponent - 1) < _EXPONENT_SLACK + _EXPONENT_NOISE * noise)


def _slope_weights(lags: Array) -> Array:
    centred = lags - lags.mean()
    return centred / (centred @ centred)


def _noise_of_one_walk(lags: Array, steps: int, logarithmic: bool) -> float:
    """The relative error of its curve's slope, or of that on logarithmic axes; in three dimensions.

    The covariance of its points, for lags up to half the steps, is that of Bullerjahn, von Bülow and Hummer,
    J. Chem. Phys. 153, 024116 (2020).
    """
    lags = lags[:: -(-len(lags) // _MOST_LAGS)].astype(float)
    shorter, origins = np.minimum.outer(lags, lags), steps + 1 - lags
    weights = _slope_weights(np.log(lags)) / lags if logarithmic else _slope_weights(lags)
    covariance = 2 * shorter * (1 + 3 * np.outer(lags, lags) - shorter**2) / (steps + 1 - shorter)
    covariance += (shorter**2 - shorter**4) / np.outer(origins, origins)
    return float(np.sqrt(weights @ covariance @ weights / 9))
