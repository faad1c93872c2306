"""What a restart does when an input key has changed. The table in docs/restarts.md is made from this one."""

import json
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from dcdft.model.settings import LISTS, Settings


class Effect(Enum):
    REFUSED = auto()
    BY_CONTENT = auto()  # the key may change, but not what is read through it
    NEW_ENERGY = auto()  # the last geometry is solved again
    NEW_PATH = auto()  # the atoms go on differently
    STEERS = auto()  # when the run ends, what it writes, or how it reaches the same answer


@dataclass(frozen=True)
class Rule:
    section: str
    keys: str  # separated by spaces. ELEMENT stands for any element's symbol.
    effect: Effect
    text: str


_REFUSED = "The restart is refused."
RULES = (
    Rule("system", "structure frame units species velocities cell periodic fixed", Effect.BY_CONTENT,
         "The atoms that result must be [the same](#a-changed-structure-file), or the restart is refused."),
    Rule("system", "vacuum charge magnetization", Effect.REFUSED, _REFUSED),
    Rule("pseudopotentials", "ELEMENT directory library", Effect.BY_CONTENT,
         "The files may move. If an element gets a different potential, the restart is refused."),
    Rule("dft", "method kinetic reference_density xc accuracy spacing grid order smearing smearing_width spin kpoints "
         "kpoint_shift dispersion exchange_cutoff", Effect.REFUSED, _REFUSED),
    Rule("dft", "electric_field", Effect.REFUSED, _REFUSED),
    Rule("dft", "match", Effect.BY_CONTENT,
         "The folder may move. If it asks for another filter, order or grid for exchange and correlation, the restart "
         "is refused."),
    Rule("dft", "bands", Effect.NEW_ENERGY,
         "The last geometry is solved again from its density, with new orbitals."),
    Rule("dft", "precision poisson symmetry", Effect.NEW_ENERGY,
         "The last geometry is solved again with the new value, which holds from then on."),
    Rule("dft", "stress", Effect.NEW_ENERGY,
         "The last geometry is solved again. The grid stays, with a warning if a new run would take a finer one for "
         "the stress. The same holds when `md.ensemble` or `relax.cell` sets the cell free."),
    Rule("hubbard", "ELEMENT", Effect.REFUSED, _REFUSED),
    Rule("domains", "counts method buffer primary_buffer weights boundary xi basis_error solver state_radius "
         "tiles tile_buffer",
         Effect.REFUSED, _REFUSED),
    Rule("scf", "tolerance", Effect.NEW_ENERGY,
         "The last geometry is solved again, so a relaxation that had converged may go on."),
    Rule("scf", "max_iterations mixing history eigensolver", Effect.STEERS, "It holds from the next iteration."),
    Rule("md", "ensemble thermostat thermostat_atoms coupling_time pressure cell axes barostat_time strain_rate",
         Effect.NEW_PATH,
         "It holds from the next step. The atoms keep their velocities, and the cell its present size. A thermostat "
         "or barostat that is new starts at rest."),
    Rule("md", "timestep", Effect.NEW_PATH,
         "It holds from the next step. The prediction of the orbitals starts anew."),
    Rule("md", "steps", Effect.STEERS,
         "It counts the steps that are done. A [ramp](#temperature-ramps) with no `md.ramp_time` ends with the last."),
    Rule("md", "temperature final_temperature ramp_time", Effect.NEW_PATH,
         "The thermostat starts a new [ramp](#temperature-ramps), or holds the new temperature. In `nve`, where a new "
         "`md.temperature` could do nothing, the restart is refused."),
    Rule("md", "schedule", Effect.NEW_PATH,
         "The thermostat follows the new schedule, whose times still count from step 0."),
    Rule("md", "plumed", Effect.NEW_PATH,
         "PLUMED reads its file again on every restart, and [goes on](dynamics.md#plumed) with the bias that it has."),
    Rule("md", "learn learn_cutoff", Effect.REFUSED, _REFUSED),
    Rule("md", "learn_from", Effect.STEERS, "It is not read, since the run goes on with its own force field."),
    Rule("md", "learn_error learn_interval", Effect.NEW_PATH, "It holds from the next step. The force field stays."),
    Rule("md", "seed", Effect.NEW_PATH,
         "The random numbers of the thermostat and barostat start anew from it. The velocities are not drawn again."),
    Rule("md", "extrapolation frame_interval", Effect.STEERS,
         "It holds from the next step. The frames that are written stay."),
    Rule("relax", "optimizer cell axes pressure max_step", Effect.NEW_PATH,
         "The optimiser starts anew from the last positions and cell."),
    Rule("relax", "max_force max_stress steps", Effect.STEERS,
         "The optimiser goes on along its path, until the new limit is met."),
    Rule("neb", "final", Effect.BY_CONTENT, "The file may move. If its atoms lie elsewhere, the restart is refused."),
    Rule("neb", "images interpolation", Effect.REFUSED, _REFUSED),
    Rule("neb", "via", Effect.BY_CONTENT, "The file may move. If it gives another first path, the restart is refused."),
    Rule("neb", "climb spring optimizer max_step", Effect.NEW_PATH, "The optimiser starts anew from the last path."),
    Rule("neb", "max_force steps", Effect.STEERS, "The optimiser goes on until the new limit is met."),
    Rule("vibrations", "atoms displacement grids", Effect.NEW_PATH,
         "The displaced geometries that are still needed are kept, and the others are solved."),
    Rule("constraints", "distance angle value stiffness", Effect.NEW_PATH,
         "The atoms of the last geometry are moved to meet the new constraints. An entry with no `value` keeps the "
         "one that it had, or if it is new, takes the present one. An optimiser starts anew."),
    Rule("walls", "sphere plane stiffness atoms", Effect.NEW_PATH,
         "The new walls act from the last geometry on. An optimiser starts anew."),
    Rule("lcfo", "energy_cut orbitals overlap_cut reach solver window broadening axis layers projected_dos cubes",
         Effect.STEERS, "`dcdft lcfo` finds the states again, from the saved ground state."),
    Rule("embed", "task", Effect.BY_CONTENT, "`dcdft embed` refuses to continue one task as another."),
    Rule("embed", "potential", Effect.BY_CONTENT, "The file may move. If its tables differ, the restart is refused."),
    Rule("embed", "coupling box centre radius atoms column rescale lattice_constant bulk_modulus atomic_density "
         "confining_box", Effect.REFUSED, _REFUSED),
    Rule("run", "checkpoint_interval checkpoint_steps frame_charges wall_time", Effect.STEERS,
         "It holds from the restart, from which the times are counted too."),
    Rule("run", "memory", Effect.STEERS, "The run must fit the new limit. Its domains and tiles stay."),
)  # fmt: skip
_EFFECTS = {(rule.section, key): rule.effect for rule in RULES for key in rule.keys.split()}


@dataclass(frozen=True)
class Change:
    section: str
    key: str
    before: Any
    after: Any

    @property
    def effect(self) -> Effect:
        return _EFFECTS.get((self.section, self.key)) or _EFFECTS.get((self.section, "ELEMENT"), Effect.REFUSED)

    def __str__(self) -> str:
        before, after = ("left out" if value is None else json.dumps(value) for value in (self.before, self.after))
        return f"{self.section}.{self.key} was {before}, and is now {after}"


def _tables(settings: Settings) -> dict[str, dict[str, Any]]:
    """A list of tables becomes one table, with a list for each key that any entry has."""
    tables = settings.model_dump()
    for name, kind in LISTS.items():
        columns = {key: [entry[key] for entry in tables[name]] for key in kind.model_fields}
        tables[name] = {key: column for key, column in columns.items() if any(x not in (None, []) for x in column)}
    return tables


def changes(old: Settings, new: Settings) -> list[Change]:
    before, after = _tables(old), _tables(new)
    return [
        Change(section, key, table.get(key), after[section].get(key))
        for section, table in before.items()
        for key in sorted({*table, *after[section]})
        if table.get(key) != after[section].get(key)
    ]
