"""A recombined basis must follow the potential and the atoms, or say by how much it does not."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk

from dcdft.api import plan_for, start_engine
from dcdft.drivers.engine import solve
from dcdft.methods.recombined.basis.enrichment import Enrichment, Resize
from helpers import call_json, needs_spms, rattled, rms

pytestmark = [needs_spms, pytest.mark.slow, pytest.mark.filterwarnings("ignore:The cell is too small")]
CASES = {
    "anion": (Atoms("OH", [[3, 3, 5.5], [3.3, 3.2, 6.4]], cell=[6, 6, 12], pbc=True), [1, 1, 2], -1),
    "semicore metal": (rattled(bulk("Cu", cubic=True) * (3, 1, 1)), [2, 1, 1], 0),
}


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_near_the_true_error_of_the_forces(case):
    atoms, counts, charge = CASES[case]

    def engine(counts, **dft):
        tables = {"system": {"charge": charge}, "domains": {"counts": counts}, "scf": {"tolerance": 2e-5}}
        tables |= {"pseudopotentials": {"library": "spms"}, "dft": {"accuracy": "low"} | dft}
        return start_engine(plan_for(atoms, tables))

    divided = engine(counts)
    result, whole = solve(divided), solve(engine([1, 1, 1], grid=divided.plan.grid.shape))
    error = rms(result.forces - whole.forces)
    assert error < 0.06
    assert error / 3 - 0.002 < result.dc_force_error < 3 * error + 0.02


def test_fast_molecules_keep_their_energy_as_they_enter_empty_domains():
    positions = [[0.9, 1.25, 2.2], [1.66, 1.25, 2.2], [3.75, 3.4, 2.2], [3.75, 4.16, 2.2]]
    pair = Atoms("H4", positions, cell=[5, 5, 18], pbc=True)
    pair.set_velocities(np.outer([-1, -1, 1, 1], [0, 0, 0.2]) / units.fs)
    pair.write("pair.xyz")
    settings = "pseudopotentials.library=spms dft.accuracy=low domains.counts=[1,1,4] md.steps=28 md.timestep=0.6"
    found = call_json("md", "pair.xyz", *(word for each in settings.split() for word in ("--set", each)))
    energies = 1e3 * np.array(found["conserved_energies"]) / len(pair)
    assert abs(energies[-8:].mean() - energies[:8].mean()) < 2  # the means take out the grid's ripple


def test_steps_stay_finite_in_a_domain_that_the_states_barely_reach():
    molecule = Atoms("H2", [[1.6, 2, 2.2], [2.4, 2, 2.2]], cell=[4, 4, 9], pbc=True)
    tables = {"pseudopotentials": {"library": "spms"}, "dft": {"accuracy": "low"}, "domains": {"counts": [1, 1, 2]}}
    engine = start_engine(plan_for(molecule, tables))
    solve(engine)
    part = engine.solver.parts[0]
    enrichment = Enrichment(part.basis, part.target(), Resize.KEEP)
    weights = np.logspace(-19, -14, 400)  # for some, the square of a step underflows and its slope does not

    def lengths(i, beyond):
        fullest = np.linalg.eigh(part.target().own_blocks(i)[0])[1][:, -1]
        return enrichment._corrections(i, beyond, np.outer(fullest, weights), np.full(len(weights), -0.4)).lengths

    assert abs(np.array(list(part.basis.each_applying(lengths).values()))).max() < 100
