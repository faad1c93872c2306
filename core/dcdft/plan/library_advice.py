"""Which library of pseudopotentials suits a run."""

import logging
from functools import cache

from dcdft.model.settings import Settings
from dcdft.plan.choices import Plan
from dcdft.pseudo import spms
from dcdft.pseudo.library import named_files

# Time grows a little more slowly than the orbitals' size, and a tiny run is mostly start-up.
_NOTABLE_RATIO = 4.0
_NOTABLE_SIZE = 2e5  # grid points × electrons × k-points and spins


def _leaves_library_open(settings: Settings) -> bool:
    """Whether the run takes the default library without having asked for it."""
    return settings.dft.method == "kohn-sham" and not {"library", "directory"} & settings.pseudopotentials.keys()


def preferring_spms(settings: Settings, elements: list[str]) -> tuple[Settings, str]:
    """Settings for a new input: with SPMS potentials if the choice is open. If they cannot serve, also the reason."""
    table = settings.pseudopotentials
    left = [element for element in elements if element not in table]
    if not left or not _leaves_library_open(settings):
        return settings, ""
    if obstacle := spms.obstacle(left, named_files(elements, table, settings.dft.xc)[1]):
        return settings, obstacle.cause
    return settings.model_copy(update={"pseudopotentials": table | {"library": "spms"}}), ""


def gth_over_spms(plan: Plan) -> float:
    """How many times as large a run's orbitals are with its GTH potentials as with SPMS's; 1 if those cannot serve.

    The size is grid points × electrons, which sets both time and memory.
    """
    settings, pseudos = plan.settings, plan.pseudopotentials
    table = settings.pseudopotentials
    left = [element for element in pseudos if element not in table]
    uses_gth = settings.dft.method == "kohn-sham" and table.get("library", "gth") == "gth" and "directory" not in table
    grid_is_given = settings.dft.spacing or settings.dft.grid or plan.like
    spms_serves = plan.functional.potentials_for != "lda" and spms.needs().keys() >= set(left)
    if grid_is_given or not (uses_gth and left and spms_serves):
        return 1.0
    spacings = [spms.needs()[element][settings.dft.accuracy] for element in left]
    spacings += [plan.accuracy.spacing([pseudo]) for element, pseudo in pseudos.items() if element not in left]
    added = {element: spms.needs()[element]["valence"] - pseudos[element].valence for element in left}
    electrons = plan.electrons + sum(added.get(symbol, 0) for symbol in plan.system.symbols)
    return (min(spacings) / plan.accuracy.spacing(pseudos.values())) ** 3 * plan.electrons / electrons


def gth_note(plan: Plan) -> str:
    """A note for a run that is several times dearer for its default potentials; otherwise nothing."""
    ratio = gth_over_spms(plan) if _leaves_library_open(plan.settings) else 1.0
    if ratio < _NOTABLE_RATIO or plan.grid.size * plan.electrons * len(plan.channels) < _NOTABLE_SIZE:
        return ""
    return (
        f"The built-in GTH potentials need a fine grid, which makes this run's orbitals {ratio:.0f} times as large as "
        'with soft potentials, and the run several times dearer. Set pseudopotentials.library = "spms" to save that, '
        'or "gth" to keep these without this note.' + ("" if spms.installed_files() else f" {spms.HOW_TO_INSTALL}.")
    )


@cache
def log_once(note: str) -> None:
    """For Python scripts. It is no DcdftWarning, since the result is as accurate as was asked for."""
    if note:
        logging.getLogger("dcdft").warning("note: %s", note)
