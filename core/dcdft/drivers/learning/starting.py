"""Whether a run can learn, and the model that it starts with."""

from importlib.util import find_spec
from pathlib import Path

from dcdft.drivers.learning.descriptors import MOST_ELEMENTS, Descriptors
from dcdft.drivers.learning.force_field import ForceField
from dcdft.drivers.restart import saved_plan
from dcdft.errors import InputError
from dcdft.io.checkpoint import checkpoint_at, open_checkpoint
from dcdft.model.settings import Settings
from dcdft.plan.choices import Plan

_TARGETS = {"low": 0.15, "normal": 0.10, "high": 0.05}  # the force error over the rms force, by dft.accuracy
_CUTOFF = 5.0  # Å


def target_error(settings: Settings) -> float:
    return settings.md.learn_error or _TARGETS[settings.dft.accuracy]


def check_learning(plan: Plan) -> None:
    settings = plan.settings
    if not settings.md.learn:
        for key in "learn_from", "learn_error", "learn_cutoff":
            if getattr(settings.md, key) is not None:
                raise InputError(f"md.{key} acts only with md.learn = true. Set that, or leave it out.")
        return
    if find_spec("featomic") is None:
        raise InputError("md.learn needs the featomic package. Install dcdft with its 'learn' extra.")
    obstacles = {
        "[embed], since the model cannot tell quantum atoms from classical ones": plan.embedding is not None,
        "dft.electric_field, since the model knows no direction in space": any(settings.dft.electric_field or ()),
        "run.frame_charges, since the model has no electrons": settings.run.frame_charges,
        f"more than {MOST_ELEMENTS} elements": len(plan.whole.elements) > MOST_ELEMENTS,
    }
    for obstacle, is_there in obstacles.items():
        if is_there:
            raise InputError(f"md.learn does not work with {obstacle}. Leave out one of the two.")


def starting_model(plan: Plan) -> ForceField:
    md = plan.settings.md
    if md.learn_from is None:
        return ForceField.untrained(Descriptors(tuple(sorted(plan.whole.elements)), md.learn_cutoff or _CUTOFF))
    path = checkpoint_at(Path(md.learn_from))
    with open_checkpoint(path) as saved:
        if "learning" not in saved:
            raise InputError(f"md.learn_from: {path} holds no model. Name a run that had md.learn = true.")
        model, other = ForceField.from_tree(saved["learning"]["model"]), saved_plan(saved["plan"])
    descriptors = model.descriptors
    if unknown := [element for element in plan.whole.elements if element not in descriptors.elements]:
        raise InputError(f"md.learn_from: the model in {path} does not know {' or '.join(unknown)}. Leave it out.")
    if md.learn_cutoff not in (None, descriptors.cutoff):
        raise InputError(
            f"md.learn_from: the model in {path} has a cutoff of {descriptors.cutoff:g} Å. Leave out md.learn_cutoff."
        )
    if differences := _differences(other, plan):
        raise InputError(
            f"md.learn_from: the model in {path} was fitted with another {' and '.join(differences)}, so its data and "
            "this run's would disagree. Use the same, or leave md.learn_from out."
        )
    return model


def _differences(other: Plan, plan: Plan) -> list[str]:
    """In the theory. The grid, k-points and domains only approximate it, and must change with the cell."""
    keys = "method", "kinetic", "dispersion"
    found = [f"dft.{key}" for key in keys if getattr(other.settings.dft, key) != getattr(plan.settings.dft, key)]
    found += ["functional"] * (other.functional.name != plan.functional.name)
    for element, pseudo in plan.pseudopotentials.items():
        if element in other.pseudopotentials:
            found += [f"pseudopotential for {element}"] * (not other.pseudopotentials[element].resembles(pseudo))
            found += [f"U for {element}"] * (other.settings.hubbard.get(element) != plan.settings.hubbard.get(element))
    return found
