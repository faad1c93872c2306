"""The exchange-correlation functionals, each as one object that says all that the rest of the code needs of it."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

from dcdft.base.arrays import Array
from dcdft.xc import lda_and_pbe


class Formula(Protocol):
    """A semilocal energy density e(n, ∇n), evaluated on some of a grid's points."""

    def __call__(self, density: Array, slopes: Array, metric: Array, potential: Array, points: slice) -> Array:
        """Return e at `points`. There, store ∂e/∂density in `potential`, and ∂e/∂slopes in `slopes`.

        density and potential are (spins, all points), and may be one array. Without spin, the one channel holds all
        electrons. slopes is (spins, 3, all points), with |∇n|² = slopes · metric · slopes; it is not used unless
        the functional `uses_gradient`. All are contiguous, in double precision.
        """


@dataclass(frozen=True)
class Functional:
    name: str  # as dft.xc spells it
    semilocal: Formula  # all but the exact exchange
    uses_gradient: bool
    potentials_for: str  # the functional whose pseudopotentials serve for this one
    espresso_name: str  # pw.x's input_dft
    d3_name: str | None = None  # of its parameters for Grimme's D3, if there are any
    exact_exchange: float = 0.0  # the share of exchange that comes from the orbitals

    @property
    def is_hybrid(self) -> bool:
        return self.exact_exchange > 0


# Perdew and Zunger, Phys. Rev. B 23, 5048 (1981).
LDA = Functional(
    name="lda",
    semilocal=partial(lda_and_pbe.evaluate, pbe=False),
    uses_gradient=False,
    potentials_for="lda",
    espresso_name="pz",
)
# Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996).
PBE = Functional(
    name="pbe",
    semilocal=partial(lda_and_pbe.evaluate, pbe=True),
    uses_gradient=True,
    potentials_for="pbe",
    espresso_name="pbe",
    d3_name="pbe",
)
# Adamo and Barone, J. Chem. Phys. 110, 6158 (1999).
PBE0 = Functional(
    name="pbe0",
    semilocal=partial(lda_and_pbe.evaluate, pbe=True, exchange_share=0.75),
    uses_gradient=True,
    potentials_for="pbe",
    espresso_name="pbe0",
    d3_name="pbe0",
    exact_exchange=0.25,
)
_BY_NAME = {functional.name: functional for functional in (LDA, PBE, PBE0)}


def functional_named(name: str) -> Functional:
    """For a value of dft.xc."""
    return _BY_NAME[name]
