"""A Bayesian linear model of the energy, in eV and Å.

With rows X and data y from all frames, noise s and prior variances v, the weights have the precision
A = XᵀX/s² + 1/v and the mean A⁻¹Xᵀy/s². Only XᵀX, Xᵀy and yᵀy are kept, so the model does not grow with its data.
s and v maximise the evidence: MacKay, Neural Comput. 4, 415 (1992).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.communicator import SERIAL, Communicator
from dcdft.drivers.learning.descriptors import Descriptors, Geometry

_COMMITTEE = 16  # sets of weights drawn from the posterior, whose spread is the uncertainty
# Å. An error in a frame's energy or virial counts like that of one force times this length and √atoms.
_ENERGY_LENGTH, _VIRIAL_LENGTH = 0.2, 1.0
_CONSTANT_PRIOR = 30.0**2  # eV²
# Limits of v and s. Without them, a perfect crystal would teach that all forces are certainly zero, and frames that
# are nearly alike would pass for proof of large weights.
_PRIORS, _LEAST_NOISE = (0.1**2, 20.0**2), 2e-3
_EVIDENCE_STEPS = 2  # after each frame, from the values before it
_UPPER = np.triu_indices(3)


@dataclass(frozen=True, eq=False)
class Prediction:
    energy: float
    forces: Array  # (atoms, 3)
    virial: Array  # (3, 3), -∂E/∂ε
    spreads: Array  # (atoms,) the standard deviation of a force's component that more data would remove
    closest: Array  # as in Values


@dataclass(frozen=True, eq=False)
class ForceField:
    descriptors: Descriptors
    gram: Array  # XᵀX
    overlaps: Array  # Xᵀy
    weights: Array  # (functions, 1 + committee): the mean, and the members' deviations from it
    priors: Array  # v of each group of functions
    closest: Array  # (elements, elements), the shortest distances in the data
    squares: float = 0.0  # yᵀy
    rows: int = 0
    frames: int = 0
    noise: float = 0.1  # s, in eV/Å: what the functions cannot fit
    baseline: float = 0.0  # per atom. It is taken out of the energies, which would drown the rest of yᵀy.

    @classmethod
    def untrained(cls, descriptors: Descriptors) -> "ForceField":
        size, elements = len(descriptors), len(descriptors.elements)
        priors = np.array([_CONSTANT_PRIOR] + [1.0] * descriptors.groups[-1])
        closest = np.full((elements, elements), descriptors.cutoff)
        return cls(
            descriptors, np.zeros((size, size)), np.zeros(size), np.zeros((size, 1 + _COMMITTEE)), priors, closest
        )

    def to_tree(self) -> Tree:
        return vars(self) | {"descriptors": self.descriptors.to_tree()}

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "ForceField":
        saved = tree["descriptors"]
        return replace(cls(**tree), descriptors=Descriptors(tuple(saved["elements"].split()), saved["cutoff"]))

    def predict(self, geometry: Geometry, comm: Communicator = SERIAL) -> Prediction:
        """Collective."""
        found = self.descriptors.evaluate(geometry, self.weights, comm)
        energy, virial = found.energies[0] + self.baseline * len(geometry.symbols), found.virials[..., 0]
        spreads = np.sqrt((found.forces[..., 1:] ** 2).mean(axis=(1, 2)))
        return Prediction(float(energy), found.forces[..., 0].copy(), (virial + virial.T) / 2, spreads, found.closest)

    def taught(
        self, geometry: Geometry, energy: float, forces: Array, virial: Array | None, comm: Communicator = SERIAL
    ) -> "ForceField":
        """The model that has seen this frame too. Collective."""
        atoms, size = len(geometry.symbols), len(self.descriptors)
        found = self.descriptors.evaluate(geometry, np.eye(size), comm)
        baseline = self.baseline if self.frames else energy / atoms
        parts: list[tuple[Array, Array | float, float]] = [
            (found.forces, forces, 1.0),
            (found.energies, energy - baseline * atoms, _ENERGY_LENGTH * atoms**0.5),
        ]
        if virial is not None:
            parts.append((found.virials[_UPPER], virial[_UPPER], _VIRIAL_LENGTH * atoms**0.5))
        rows = np.vstack([own.reshape(-1, size) / scale for own, _, scale in parts])
        data = np.hstack([np.ravel(own) / scale for _, own, scale in parts])
        model = replace(
            self,
            gram=self.gram + rows.T @ rows,
            overlaps=self.overlaps + data @ rows,
            closest=np.minimum(self.closest, found.closest),
            squares=self.squares + float(data @ data),
            rows=self.rows + len(data),
            frames=self.frames + 1,
            baseline=baseline,
        )
        # Processors may round differently, and the ranks must agree on when to call DFT.
        weights, priors, noise = comm.broadcast(model._fit() if comm.rank == 0 else (self.weights, self.priors, 0.0))
        return replace(model, weights=weights, priors=priors, noise=noise)

    def _fit(self) -> tuple[Array, Array, float]:
        """The weights, priors and noise."""
        groups, priors, noise = self.descriptors.groups, self.priors, self.noise
        for _ in range(_EVIDENCE_STEPS):
            mean, root = self._posterior(priors, noise)
            settled = np.bincount(groups, 1 - (root**2).sum(axis=1) / priors[groups])  # weights that the data fix
            priors = np.clip(np.bincount(groups, mean**2) / np.maximum(settled, 1e-6), *_PRIORS)
            priors[0] = _CONSTANT_PRIOR
            misfit = self.squares - 2 * mean @ self.overlaps + mean @ self.gram @ mean
            noise = max(float(np.sqrt(max(misfit, 0) / max(self.rows - settled.sum(), 1))), _LEAST_NOISE)
        mean, root = self._posterior(priors, noise)
        draws = np.random.default_rng(self.frames).standard_normal((len(mean), _COMMITTEE))
        return np.column_stack([mean, root @ draws]), priors, noise

    def _posterior(self, priors: Array, noise: float) -> tuple[Array, Array]:
        """The mean, and R with R Rᵀ = A⁻¹."""
        # The functions are nearly dependent, so rounding could otherwise leave a negative eigenvalue.
        diagonal = noise**2 / priors[self.descriptors.groups] + 1e-11 * self.gram.diagonal()
        root = dtrtri(cholesky(self.gram + np.diag(diagonal), check_finite=False))[0]
        return root @ (self.overlaps @ root), noise * root
