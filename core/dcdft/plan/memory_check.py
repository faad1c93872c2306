"""Refuses a run that would not fit in memory, and works out which changes to the input would make it fit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from dcdft.base.arrays import Tree
from dcdft.base.parallel.limits import machine_memory
from dcdft.errors import InputError
from dcdft.linalg.alignment import REVERSIBLE_FROM
from dcdft.plan.builder import planned_again
from dcdft.plan.choices import Plan
from dcdft.plan.library_advice import gth_over_spms
from dcdft.plan.memory import PROGRAM_BYTES, estimate_memory
from dcdft.plan.sampling import is_alloy

_WORTH_NAMING = 0.8  # of the present need, for a remedy that is not enough by itself
_LOWER_ACCURACY = {"high": "normal", "normal": "low"}
_MACHINES = 2, 4, 16, 64


def _available(plan: Plan) -> float:
    return plan.settings.run.memory * 1e9 if plan.settings.run.memory else machine_memory()


def fits_in_memory(plan: Plan, ranks: int) -> bool:
    """Even if all ranks share this machine."""
    return ranks * estimate_memory(plan, ranks) <= _available(plan)


def require_memory(plan: Plan, ranks: int = 1, ranks_here: int = 1) -> None:
    """`ranks_here` of the ranks share this machine."""
    available = _available(plan)
    needed = ranks_here * estimate_memory(plan, ranks)
    if needed <= available:
        return
    remedies = list(_remedies(plan, ranks, ranks_here, available))
    enough = [(words, size) for words, size in remedies if size <= available]
    helpful = enough or [(words, size) for words, size in remedies if size < _WORTH_NAMING * needed]
    listed = "; ".join(f"{words} ({size / 1e9:.1f} GB)" for words, size in helpful)
    if enough:
        advice = f"{'Each of these' if len(enough) > 1 else 'This'} would fit: {listed}."
    elif helpful:
        advice = f"No single change is enough, but these help: {listed}."
    else:
        advice = "No setting saves much, so use a machine with more memory, or a smaller system."
    raise InputError(
        f"This run needs about {needed / 1e9:.1f} GB, but {available / 1e9:.1f} GB are available. "
        f"{advice} run.memory overrides the limit."
    )


def _remedies(plan: Plan, ranks: int, ranks_here: int, available: float) -> Iterator[tuple[str, float]]:
    """Each with the bytes that this machine would then need. Those that cost no accuracy come first."""
    if ranks_here > 1:
        yield "run one rank with several threads on each machine", estimate_memory(plan, ranks // ranks_here)
    if (ratio := gth_over_spms(plan)) > 1:
        smaller = PROGRAM_BYTES + (estimate_memory(plan, ranks) - PROGRAM_BYTES) / ratio
        yield 'set pseudopotentials.library = "spms"', ranks_here * smaller
    for factor in _MACHINES:
        if (size := ranks_here * estimate_memory(plan, factor * ranks)) <= available:
            yield f"use {factor} times as many machines", size
            break
    for words, section, values in _changes(plan):
        settings = plan.settings.model_copy(update={section: getattr(plan.settings, section).model_copy(update=values)})
        with suppress(InputError):
            changed = replace(planned_again(plan, settings, plan.dynamics), orbital_sets=plan.orbital_sets)
            yield words, ranks_here * estimate_memory(replace(changed, embedding=plan.embedding), ranks)


def _changes(plan: Plan) -> Iterator[tuple[str, str, Tree]]:
    """The words for each change that applies, its section of the input, and the new values."""
    dft, domains = plan.settings.dft, plan.settings.domains
    if dft.precision == "double":
        yield 'set dft.precision = "single"', "dft", {"precision": "single"}
    if plan.dynamics and plan.extrapolation > REVERSIBLE_FROM:
        yield f"set md.extrapolation = {REVERSIBLE_FROM}", "md", {"extrapolation": REVERSIBLE_FROM}
    if plan.method == "conventional":
        method = "lean" if plan.functional.is_hybrid else "recombined"
        words = f'set domains.method = "{method}"' + (" in place of domains.counts" if domains.counts else "")
        yield words, "domains", {"method": method, "counts": None}
    if plan.method == "recombined" and plan.solver == "whole" and not is_alloy(plan.system):
        yield 'set domains.solver = "localised", if there is a gap', "domains", {"solver": "localised", "tiles": None}
    if plan.method == "recombined" and plan.solver == "whole":
        counts = plan.partition.counts
        yield f"set domains.tiles = {list(counts)}", "domains", {"counts": counts, "tiles": counts, "solver": "auto"}
    if domains.buffer or domains.tile_buffer:
        yield "leave the buffers at their defaults", "domains", {"buffer": None, "tile_buffer": None}
    if dft.spacing or dft.grid:
        yield "leave out dft.spacing and dft.grid", "dft", {"spacing": None, "grid": None}
    if dft.kpoints != (1, 1, 1):
        fewer = tuple(-(-count // 2) for count in dft.mesh)
        yield f"set dft.kpoints = {list(fewer)}", "dft", {"kpoints": fewer}
    if lower := _LOWER_ACCURACY.get(dft.accuracy):
        yield f'set dft.accuracy = "{lower}"', "dft", {"accuracy": lower}
