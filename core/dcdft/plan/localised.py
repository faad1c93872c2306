"""Whether a system's states can be localised, and how far they are to reach."""

from dcdft.base.units import BOHR, HARTREE
from dcdft.errors import InputError
from dcdft.model.occupations import Occupier
from dcdft.model.settings import EmbedSettings, Settings
from dcdft.model.system import System
from dcdft.plan.accuracy import ACCURACIES
from dcdft.plan.sampling import is_alloy

_WIDEST_SMEARING = 0.15 / HARTREE  # to ask for more is to expect a metal
_WIDE_GAP_ELEMENTS = {"H", "He", "C", "N", "O", "F", "Ne", "Cl", "Ar", "Br", "Kr", "Xe"}
_WIDE_GAP_SHARE = 0.45  # of the atoms, from which they make a molecular or an ionic solid


def state_radius(settings: Settings, system: System, occupier: Occupier) -> float | None:
    """None if localised states are not to be tried. A run widens it if need be, and gives them up if they fail."""
    domains = settings.domains
    is_asked_for = domains.solver == "localised" or domains.state_radius is not None
    if is_asked_for and domains.solver in ("whole", "tiles"):
        raise InputError(f'domains.state_radius is for localised states, not for "{domains.solver}". Take it out.')
    if obstacle := _obstacle(settings, system, occupier):
        if is_asked_for:
            raise InputError(f"Localised states {obstacle}. Take out domains.solver and domains.state_radius.")
        return None
    expects_a_metal = is_alloy(system) or (occupier.smearing != "none" and occupier.width > _WIDEST_SMEARING)
    if not is_asked_for and (domains.solver != "auto" or domains.tiles or domains.tile_buffer or expects_a_metal):
        return None
    if domains.state_radius:
        return domains.state_radius / BOHR
    has_wide_gap = sum(symbol in _WIDE_GAP_ELEMENTS for symbol in system.symbols) >= _WIDE_GAP_SHARE * len(system)
    accuracy = ACCURACIES[settings.dft.accuracy]
    return accuracy.state_radius if has_wide_gap else accuracy.covalent_state_radius


def _obstacle(settings: Settings, system: System, occupier: Occupier) -> str | None:
    has_spin = (
        settings.dft.spin if settings.dft.spin is not None else len(occupier.electrons) > 1 or system.moments.any()
    )
    bands = [electrons if has_spin else electrons / 2 for electrons in occupier.electrons]
    if any(settings.dft.sampled_axes):
        return "work at the Γ point alone"
    if settings.embed != EmbedSettings():
        return "do not work in an embedded region"
    if any(abs(count - round(count)) > 1e-6 or count < 1 for count in bands):
        return "need whole bands of each spin; an odd number of electrons needs system.magnetization"
    return None
