"""From an input to its plan, for every command and for scripts."""

from typing import Any

from dcdft.drivers.embedding.regions import plan_embedding
from dcdft.io.structures import frame_from_atoms, read_frame, system_from_atoms, system_from_file, warn_of_remarks
from dcdft.model.settings import EmbedSettings, Settings
from dcdft.plan.builder import make_plan
from dcdft.plan.choices import Plan


def plan_from_input(settings: Settings, atoms: Any = None) -> Plan:
    """For ASE's Atoms, or else for the input's structure file. With a quantum region, it is the plan of that region."""
    if atoms is None:
        frame = read_frame(settings.system)
        system = system_from_file(frame, settings.system)
        warn_of_remarks(frame, settings)
    else:
        frame = frame_from_atoms(atoms)
        system = system_from_atoms(frame, settings.system)
    return plan_embedding(settings, system, frame) if settings.embed != EmbedSettings() else make_plan(settings, system)
