"""Plans for structures of any sizes and compositions, which are all discretised alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import and_

import numpy as np
from scipy.linalg import null_space

from dcdft.base.arrays import Tree
from dcdft.base.units import BOHR
from dcdft.errors import InputError
from dcdft.grids.grid import Grid
from dcdft.model.settings import Settings
from dcdft.model.system import System
from dcdft.plan.accuracy import SKEWED_ORDER, accuracy_for
from dcdft.plan.builder import make_plan
from dcdft.plan.choices import Plan
from dcdft.plan.discretisation import Discretisation, fingerprint, read_discretisation
from dcdft.pseudo.library import pseudopotentials_for
from dcdft.pseudo.made_for import functional_for
from dcdft.pseudo.model import Pseudopotential


@dataclass(frozen=True, eq=False)
class Planner:
    settings: Settings
    pseudopotentials: dict[str, Pseudopotential]  # of every element in any structure
    like: Discretisation

    @classmethod
    def for_all(cls, settings: Settings, systems: Sequence[System]) -> "Planner":
        """With the discretisation of dft.match, or else the coarsest that meets dft.accuracy in every structure."""
        dft = settings.dft
        if dft.grid:
            raise InputError("dft.grid would give cells of other sizes other spacings. Set dft.spacing in its place.")
        pseudos = pseudopotentials_for(list(dict.fromkeys(e for each in systems for e in each.elements)), settings)
        if dft.match:
            return cls(settings, pseudos, read_discretisation(dft.match))
        functional, potentials = functional_for(dft.xc, pseudos), list(pseudos.values())
        needs = {accuracy_for(_fitted(settings, each, pseudos), each) for each in systems}
        spacing = dft.spacing / BOHR if dft.spacing else min(need.spacing(potentials) for need in needs)
        cubic = Grid(spacing * np.eye(3), (1, 1, 1), (True,) * 3)
        order = max(need.order(potentials, cubic, spacing) for need in needs)
        like = Discretisation(
            steps=cubic.steps,
            origin=np.zeros(3),
            order=dft.order or (SKEWED_ORDER if any(map(_is_skewed, systems)) else order),
            filter_spacing=spacing,
            xc_grid=max(need.xc_grid(potentials, spacing, functional.uses_gradient) for need in needs),
            xc=functional.name,
            potentials={element: fingerprint(pseudo) for element, pseudo in pseudos.items()},
            has_given_spacing=bool(dft.spacing),
        )
        return cls(settings, pseudos, like)

    def plan(self, system: System) -> Plan:
        pseudos = {element: self.pseudopotentials[element] for element in system.elements}
        return make_plan(_fitted(self.settings, system, self.pseudopotentials), system, pseudos, like=self.like)


def _is_skewed(system: System) -> bool:
    """Open axes get vectors at right angles to the others."""
    periods = system.cell[list(system.periodic)]
    cell = np.vstack([periods, null_space(periods).T]) if len(periods) else np.eye(3)
    return not Grid(cell, (1, 1, 1), system.periodic).orthogonal


def _fitted(settings: Settings, system: System, pseudos: dict[str, Pseudopotential]) -> Settings:
    """With the stress wherever there is one, unless the input turns it off, and no k-points along open axes."""
    dft = settings.dft
    has_stress = dft.method == "kohn-sham" and not functional_for(dft.xc, pseudos).is_hybrid
    wanted = dft.stress if "stress" in dft.model_fields_set else has_stress
    fitted: Tree = {"stress": wanted and all(system.periodic)}
    fitted["kpoint_shift"] = tuple(map(and_, dft.kpoint_shift, system.periodic))
    if dft.kpoints != "auto":
        fitted["kpoints"] = tuple(np.where(system.periodic, dft.mesh, 1).tolist())
    changed = {key: value for key, value in fitted.items() if value != getattr(dft, key)}
    return settings.model_copy(update={"dft": dft.model_copy(update=changed)})
