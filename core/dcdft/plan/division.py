"""Chooses how to divide a system: its domains, their buffers, and its tiles."""

from collections import Counter
from dataclasses import replace

import numpy as np

from dcdft.base.arrays import Array, Shape
from dcdft.base.units import BOHR
from dcdft.errors import InputError
from dcdft.model.settings import Settings
from dcdft.model.system import System
from dcdft.plan.accuracy import ACCURACIES
from dcdft.plan.band_counts import MOST_CRYSTAL_BANDS
from dcdft.plan.choices import Plan
from dcdft.plan.run_time import UNDIVIDED, USUAL_MEMORY, CostModel
from dcdft.pseudo.atom import USUAL_ENERGY_SCALE, energy_scale
from dcdft.pseudo.model import Pseudopotential

_NARROWEST_BUFFER = 2.0  # bohr
_NARROWEST_TILE_BUFFER = 3 / BOHR
_BANDS_PER_ELECTRON = 0.55  # with the empty ones
# In bohr, at every accuracy: enrichment makes up for the buffer, and accuracy sets the size of the basis.
_RECOMBINED_BUFFER, _RECOMBINED_OVERLAP = 3.6, 2.2
_OVERLAP_PLANES = 5  # are enough for a smooth fold, and on a fine grid more would only cost time


def cost_model(
    settings: Settings, system: System, pseudos: dict[str, Pseudopotential], cell: Array, spacing: float,
    tile_buffer: float, dynamics: bool, state_radius: float | None,
) -> CostModel:  # fmt: skip
    atoms: Counter[Pseudopotential] = Counter()
    for symbol, count in Counter(system.symbols).items():
        atoms[pseudos[symbol]] += count
    return CostModel(
        widths=1 / np.linalg.norm(np.linalg.inv(cell), axis=0),
        spacing=spacing,
        bands=_BANDS_PER_ELECTRON * sum(count * pseudo.valence for pseudo, count in atoms.items()),
        tile_buffer=tile_buffer,
        state_radius=state_radius,
        must_localise=settings.domains.solver == "localised" or settings.domains.state_radius is not None,
        tightens_if_localised=settings.dft.accuracy != "low",
        overlap=_recombined_overlap(_RECOMBINED_BUFFER, spacing),
        slowness=USUAL_ENERGY_SCALE / energy_scale(atoms),
        dynamics=dynamics,
        memory=min(1e9 * (settings.run.memory or np.inf), USUAL_MEMORY),
    )


def model_of(plan: Plan) -> CostModel:
    radius = plan.state_radius if plan.solver == "localised" else None
    spacing = float(np.cbrt(plan.grid.dv))
    system, pseudos = plan.system, plan.pseudopotentials
    model = cost_model(plan.settings, system, pseudos, plan.grid.cell, spacing, plan.tile_buffer, plan.dynamics, radius)
    return model.for_localised_states() if radius else model


def core_seconds_per_step(plan: Plan) -> float:
    """The forecast for one step of dynamics, or else for one SCF from scratch, summed over the processor cores."""
    model, counts = model_of(plan), plan.partition.counts
    if plan.method == "orbital-free":
        electrons = 0.0
    elif plan.method == "recombined":
        electrons = model.recombined(counts, None if plan.solver == "localised" else plan.tiles).time
    else:
        electrons = model.demand(plan.method, counts, plan.partition.buffer).time
    channels = sum(2.5 if channel.kpoint.any() else 1 for channel in plan.reduction.solved.values())
    return 1e-9 * (channels * electrons + plan.spins * model.field_time(plan.xc_grid.size, plan.method))


def automatic_counts(settings: Settings, method: str, model: CostModel) -> Shape:
    """Plain and lean DC are far less accurate than `accuracy` promises, so they divide only if named."""
    named = settings.domains.asks_to_divide
    if (method != "recombined" and not named) or settings.dft.method == "orbital-free":
        return 1, 1, 1
    if any(settings.dft.sampled_axes) and not named and model.bands <= 2 * MOST_CRYSTAL_BANDS:
        return 1, 1, 1  # the model knows neither symmetry nor the eigensolver for k-points, which need one domain
    divisible = tuple(not sampled for sampled in settings.dft.sampled_axes)
    return model.best_counts(method, buffers_for(settings, method, model.spacing)[0], divisible, must_divide=named)


def solver_and_tiles(settings: Settings, method: str, counts: Shape, model: CostModel) -> tuple[str, Shape]:
    """How a recombined basis is solved; any other method counts as solved whole."""
    solver, tiles = settings.domains.solver, settings.domains.tiles
    if method != "recombined":
        key = "tiles" if tiles not in (None, UNDIVIDED) else "solver" if solver not in ("auto", "whole") else None
        key = "state_radius" if settings.domains.state_radius else key
        if key and method != "conventional":
            raise InputError(f'domains.{key} is for recombined DC, not for "{method}". Take it out of the input.')
        return "whole", UNDIVIDED
    if tiles and solver in ("whole", "tiles") and (solver == "tiles") == (tiles == UNDIVIDED):
        raise InputError(
            f'domains.tiles = {list(tiles)} contradicts domains.solver = "{solver}". Take one of them out.'
        )
    if tiles and any(np.greater(tiles, counts)):
        raise InputError(
            f"domains.tiles = {list(tiles)} cannot be made of {list(counts)} domains. Lower it, or set domains.counts."
        )
    if model.tile_buffer < _NARROWEST_TILE_BUFFER:
        raise InputError(
            f"domains.tile_buffer = {model.tile_buffer * BOHR:.2f} Å would cut through bonds and projectors. "
            f"Use {_NARROWEST_TILE_BUFFER * BOHR:.0f} Å or more, or leave it out."
        )
    chosen = tiles or (UNDIVIDED if solver == "whole" else model.best_tiles(counts, must_divide=solver == "tiles"))
    if model.localises(counts, chosen):
        return "localised", chosen
    return "whole" if chosen == UNDIVIDED else "tiles", chosen


def buffers_for(settings: Settings, method: str, spacing: float) -> tuple[float, float]:
    """The whole buffer, and its primary part."""
    if method in ("conventional", "orbital-free"):
        return 0.0, 0.0
    domains = settings.domains
    default = _RECOMBINED_BUFFER if method == "recombined" else ACCURACIES[settings.dft.accuracy].buffer
    buffer = default if domains.buffer is None else domains.buffer / BOHR
    primary = _recombined_overlap(buffer, spacing) if method == "recombined" else buffer / 2
    primary = primary if domains.primary_buffer is None else domains.primary_buffer / BOHR
    if primary > buffer + 1e-9:
        raise InputError("domains.primary_buffer is wider than domains.buffer, which includes it. Lower it.")
    if buffer < _NARROWEST_BUFFER:
        raise InputError(
            f"domains.buffer = {buffer * BOHR:.2f} Å is narrower than a pseudopotential's projectors. "
            f"Use {_NARROWEST_BUFFER:g} bohr ({_NARROWEST_BUFFER * BOHR:.2f} Å) or more, or leave it out."
        )
    return buffer, primary if domains.weights == "cubic" or method == "recombined" else 0.0


def as_recombined(plan: Plan) -> Plan:
    """The same domains, joined by a basis that is solved whole."""
    if plan.method in ("plain", "lean"):
        overlap = _recombined_overlap(plan.partition.buffer, plan.filter_spacing)
        partition = replace(plan.partition, primary_buffer=overlap)
        plan = replace(plan, method="recombined", partition=partition)
    return replace(plan, tiles=UNDIVIDED, solver="whole")


def _recombined_overlap(buffer: float, spacing: float) -> float:
    """How far a recombined domain's functions reach beyond its core, by default."""
    return min(0.75 * buffer, _RECOMBINED_OVERLAP, _OVERLAP_PLANES * spacing)
