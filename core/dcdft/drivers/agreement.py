"""Checks that all ranks of a script ask for the same calculation."""

from dataclasses import replace
from typing import Any

from dcdft.base.parallel.communicator import Communicator
from dcdft.errors import InputError
from dcdft.model.settings import Settings
from dcdft.model.system import System
from dcdft.plan.choices import Plan

_ROUNDING = 1e-9  # bohr; different processors may round a script's arithmetic differently


def agreed_system(comm: Communicator, system: System, settings: Settings, **others: Any) -> System:
    """With the very numbers of rank 0. Raises on all ranks if any differs by more than rounding, or in `others`."""
    if comm.size == 1:
        return system
    # Files may have other paths on other hosts, so it is their contents that are compared.
    tables = settings.model_dump(exclude={"pseudopotentials": True, "run": True, "system": {"structure"}})
    exact = {"elements": system.symbols, "periodic axes": system.periodic, "charges": system.charge}
    exact |= {"magnetizations": system.magnetization, **{f"[{name}] settings": t for name, t in tables.items()}}
    exact |= others
    rounded = {"positions": system.positions, "cells": system.cell, "initial moments": system.moments}
    first_exact, first = comm.broadcast((exact, rounded))
    different = [name for name in exact if exact[name] != first_exact.get(name)]
    different = different or [name for name in rounded if abs(rounded[name] - first[name]).max() > _ROUNDING]
    _refuse_differences(comm, different)
    return replace(system, positions=first["positions"], cell=first["cells"], moments=first["initial moments"])


def require_same_potentials(comm: Communicator, plan: Plan) -> None:
    """Of plans for the same elements."""
    if comm.size > 1:
        first = comm.broadcast(plan.pseudopotentials)
        same = all(mine.resembles(first[element]) for element, mine in plan.pseudopotentials.items())
        _refuse_differences(comm, [] if same else ["pseudopotentials"])


def _refuse_differences(comm: Communicator, mine: list[str]) -> None:
    for rank, names in enumerate(comm.gather_all(mine)):
        if names:
            raise InputError(
                f"The ranks share one calculation, but ranks 0 and {rank} have different {' and '.join(names)}. "
                "Give all the same, and seed random numbers alike. For a calculation of its own on each rank, "
                "use Calculator(comm=MPI.COMM_SELF)."
            )
