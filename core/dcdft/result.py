"""What a ground-state calculation gives, in user units."""

from dataclasses import dataclass, field, fields

import numpy as np

from dcdft.base.arrays import Array, Tree


@dataclass(frozen=True, eq=False)
class Result:
    converged: bool
    iterations: int
    residual: float  # ∫|ρ_out - ρ_in| per electron
    free_energy: float  # E - TS, eV
    energy_terms: dict[str, float]  # eV; they add up to the free energy
    forces: Array  # (atoms, 3), eV/Å
    fermi_level: float  # eV
    eigenvalues: Array | None = None  # (spins, k-points, bands), eV
    occupations: Array | None = None  # the same shape, electrons
    stress: Array | None = None  # (3, 3), eV/Å³, with ASE's sign
    magnetization: float | None = None  # N_up - N_down
    dc_error: float | None = None  # estimate of what dividing space adds to the energy, eV per atom
    from_terms: Tree = field(default_factory=dict)  # what terms of the energy report, under keys of their own
    dc_force_error: float | None = None  # and to the forces: the root mean square of their components, eV/Å
    charges: Array | None = None  # (atoms,), Hirshfeld's, e
    magnetic_moments: Array | None = None  # (atoms,), Hirshfeld's, μB; with spin
    dipole: Array | None = None  # (3,), e·Å; its part along the open axes
    vacuum_levels: Array | None = None  # (2,), eV; below and above a neutral slab
    work_functions: Array | None = None  # (2,), eV; those levels less the Fermi level

    @property
    def gap(self) -> float | None:
        """Between the states that are more than half full and the rest, eV."""
        if self.eigenvalues is None or self.occupations is None:
            return None
        full = self.occupations > 1 / len(self.occupations)
        return float(self.eigenvalues[~full].min() - self.eigenvalues[full].max()) if 0 < full.mean() < 1 else None

    def to_dict(self) -> Tree:
        """Plain Python values, for JSON. What does not apply is left out."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "from_terms"}
        values |= self.from_terms | {"gap": self.gap}
        return {
            k: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for k, v in values.items() if v is not None
        }
