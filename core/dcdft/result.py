"""What a ground-state calculation gives, in user units."""

from dataclasses import dataclass, field, fields

import numpy as np

from dcdft.base.arrays import Array, Tree

_LEFT_OVER = 0.05  # electrons that may lie outside whole bands, in a system with a gap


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
    fermi_levels: Array | None = None  # (2,), eV; of each spin, if the moment is fixed; -∞ for one with no electrons

    @property
    def gap(self) -> float | None:
        """Between the full and the empty states, eV. It is zero if a band or a level is partly filled."""
        if self.eigenvalues is None or self.occupations is None:
            return None
        capacity = 2 / len(self.occupations)
        full = self.occupations > capacity / 2
        if not 0 < full.mean() < 1:
            return None
        crosses_a_band = np.ptp(full.sum(axis=2), axis=1).any()
        left_over = (self.occupations - capacity * full).sum(axis=2).mean(axis=1)  # by spin
        if crosses_a_band or np.abs(left_over.sum() if self.fermi_levels is None else left_over).max() > _LEFT_OVER:
            return 0.0
        return max(float(self.eigenvalues[~full].min() - self.eigenvalues[full].max()), 0.0)

    def to_dict(self) -> Tree:
        """Plain Python values, for JSON. What does not apply is left out."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "from_terms"}
        values |= self.from_terms | {"gap": self.gap}
        if self.fermi_levels is not None:
            values["fermi_levels"] = [level if np.isfinite(level) else None for level in self.fermi_levels.tolist()]
        return {
            k: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for k, v in values.items() if v is not None
        }
