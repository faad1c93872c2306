"""The ASE calculator."""

import os
import zlib
from collections.abc import Mapping, Set
from contextlib import suppress
from typing import Any

import numpy as np
from ase.calculators import calculator as ase_calculator
from ase.stress import full_3x3_to_voigt_6_stress

from dcdft.api import check_before_start
from dcdft.base.parallel.communicator import SERIAL, Communicator, as_communicator, world
from dcdft.base.parallel.lockstep import in_lockstep
from dcdft.calculator_states import ElectronicStates
from dcdft.drivers.agreement import agreed_system
from dcdft.drivers.engine import Engine
from dcdft.drivers.follower import Follower
from dcdft.errors import ConvergenceError, InputError, StepFailed, StepNotConverged
from dcdft.io.inputs import settings_from_tables
from dcdft.io.structure_files.ase_atoms import frame_from_atoms
from dcdft.io.structures import system_from_atoms
from dcdft.model.settings import LISTS, EmbedSettings, Settings
from dcdft.model.system import System
from dcdft.plan.accuracy import wants_stress
from dcdft.plan.builder import make_plan
from dcdft.plan.choices import Plan
from dcdft.plan.library_advice import log_once
from dcdft.result import Result

_LARGEST_STRAIN = 0.1  # from one cell to the next, beyond which the last orbitals are a poor start
_LARGEST_MOVE = 2.0  # bohr, from the positions around which the vacuum was laid out
_STRESS_NOTE = (
    "The grid and the SCF's tolerance were chosen for energies and forces, so the stress may be off by more than "
    'dft.accuracy allows. Pass dft={"stress": True} to bound its error too.'
)
_OBSERVABLES = ("charges", "magmoms", "dipole")  # in a step of an MD, these are worked out only if asked for


# Scripts may catch these under ASE's names or under dcdft's.
class SetupError(InputError, ase_calculator.CalculatorSetupError):
    pass


class NoStress(InputError, ase_calculator.PropertyNotImplementedError):
    pass


class NotConverged(StepNotConverged, ase_calculator.SCFError):
    pass


def _plain(value: Any) -> Any:
    """A deep copy in JSON's types, which ASE can compare, and write to trajectories and databases."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _stated_electrons(atoms: Any) -> list[Any]:
    """What the atoms say of the whole system's charge and moment. ASE's own comparison leaves out `info`."""
    charge = round(float(atoms.get_initial_charges().sum()), 9)
    return _plain([charge, atoms.info.get("charge"), atoms.info.get("magnetization")])


def _same_kind(old: System, new: System) -> bool:
    return old.periodic == new.periodic and np.array_equal(old.moments, new.moments)


def _keeps_its_box(engine: Engine, system: System) -> bool:
    """Whether only the atoms have moved, and along open axes not far."""
    if not _same_kind(engine.plan.system, system) or not np.array_equal(engine.plan.system.cell, system.cell):
        return False
    if all(system.periodic):
        return True
    try:
        engine.plan.check_clearance(system.positions)
    except StepFailed:
        return False
    return bool(abs(system.positions - engine.first_plan.system.positions).max() < _LARGEST_MOVE)


def _is_strained(old: System, new: System) -> bool:
    """Whether one is the same crystal as the other, in a slightly different cell."""
    if not _same_kind(old, new) or not all(new.periodic):
        return False
    return bool(abs(np.linalg.solve(old.cell, new.cell) - np.eye(3)).max() < _LARGEST_STRAIN)


def _discretisation(plan: Plan) -> list[Any]:
    """Every choice that depends on the cell and bears on the energy."""
    grid = plan.grid.shape, plan.grid.order, plan.filter_spacing, plan.xc_shape, plan.xc_points
    kpoints = [(channel.kpoint.tolist(), channel.weight) for channel in plan.channels]
    boxes = [domain.box.grid.shape for domain in plan.partition.domains]
    return [grid, kpoints, plan.method, plan.partition.counts, boxes, plan.solver, plan.tiles]


class Calculator(ElectronicStates, ase_calculator.Calculator):
    """Kohn-Sham DFT for ASE. Keywords are the input file's tables, as dictionaries.

        atoms.calc = dcdft.Calculator(dft={"xc": "pbe", "accuracy": "high"}, domains={"counts": [2, 2, 2]})

    Each cell gets the grid that a new calculator would choose for it, and starts from the last orbitals if that
    grid has not changed. Set dft.grid to keep it through an equation of state or a relaxation of the cell,
    and dft.stress to make `accuracy` bound the stress.

    `energy` is the free energy, whose derivative the forces are. `result` holds the last Result. `comm` is the
    communicator, mpi4py's or ASE's, whose ranks share the work; by default it is all ranks. `atoms`, if given, get
    this calculator attached. All those ranks must ask for the same calculations, in the same order.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress", "magmom", *_OBSERVABLES]

    def __init__(self, *, comm: Any = None, atoms: Any = None, **tables: dict[str, Any]) -> None:
        self._comm = None if comm is None else as_communicator(comm)
        self._tables: dict[str, Any] = {}  # a private copy of `parameters`, which shows up changes made in place
        self._settings = Settings()
        self._surface: Follower | None = None
        self._electrons: list[Any] = []  # as stated by the atoms that the surface was started with
        self._history = 0  # a checksum of the geometries that the surface has had
        self.result: Result | None = None
        super().__init__(atoms=atoms, **tables)
        with suppress(InputError):  # the first calculation reports it
            self._ranks.expect_calls()

    @property
    def _ranks(self) -> Communicator:
        return self._comm or world()

    def _get_name(self) -> str:
        return "dcdft"

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the settings and results, but not the orbitals, so its next geometry starts cold."""
        return self.__dict__ | {"_surface": None}

    def set(self, **tables: Any) -> dict[str, Any]:
        """Replace whole tables. Returns those that have changed."""
        wanted = _plain(dict(self.parameters) | tables)
        changed = {name: table for name, table in wanted.items() if table != self._tables.get(name)}
        if wanted != self._tables:
            try:
                settings = settings_from_tables(wanted, "Calculator")
            except InputError as error:
                raise SetupError(str(error)) from None
            for name in LISTS:
                if getattr(settings, name):
                    raise SetupError(f"Calculator: {name} act only in dcdft md and relax. Use ASE's constraints.")
            if settings.embed != EmbedSettings():
                raise SetupError("An input with [embed] runs through `dcdft embed`.")
            self._settings, self._tables = settings, _plain(wanted)
            self.reset()
        self.parameters.update({name: wanted[name] for name in tables})
        return changed

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        return _plain(self.parameters)

    def reset(self) -> None:
        super().reset()
        self._surface = self.result = None

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        if _plain(self.parameters) != self._tables or _stated_electrons(atoms) != self._electrons:
            return list(ase_calculator.all_changes)
        return super().check_state(atoms, tol)

    def calculate(
        self, atoms: Any = None, properties: Any = ("energy",), system_changes: Any = ase_calculator.all_changes
    ) -> None:
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise SetupError("The calculator has no atoms yet. Ask them instead, as in atoms.get_potential_energy().")
        self.set()  # takes up whatever was edited in `parameters`
        if self.check_state(atoms):
            self.results, self.result = {}, None
        super().calculate(atoms, properties, system_changes)
        try:
            self.result = result = self._solve(set(properties or ()))
        except InputError as error:
            raise (NoStress if isinstance(error, NoStress) else SetupError)(str(error)) from None
        except ConvergenceError as error:
            self.reset()  # the next geometry must not start from these orbitals
            raise NotConverged(str(error).replace("Continue with --restart, or raise", "Raise")) from error
        self.results = {"energy": result.free_energy, "free_energy": result.free_energy, "forces": result.forces}
        self.results["magmom"] = result.magnetization or 0.0
        if result.stress is not None:
            self.results["stress"] = full_3x3_to_voigt_6_stress(result.stress)
        if result.charges is not None:
            moments = np.zeros(len(atoms)) if result.magnetic_moments is None else result.magnetic_moments
            self.results |= {"charges": result.charges, "magmoms": moments}
        if result.dipole is not None:
            self.results["dipole"] = result.dipole
        elif "dipole" in (properties or ()):
            raise ase_calculator.PropertyNotImplementedError("A fully periodic cell has no dipole. Set pbc to False.")

    def _solve(self, properties: Set[str]) -> Result:
        atoms, stress = self.atoms.copy(), "stress" in properties
        # ASE itself applies constraints and moves the atoms, so these are none of the calculator's business.
        atoms.set_constraint()
        atoms.arrays.pop("momenta", None)
        comm, electrons = self._ranks, _stated_electrons(atoms)
        with in_lockstep(comm, exchanges=False):
            system = system_from_atoms(frame_from_atoms(atoms), self._settings.system)
        observables = not properties.isdisjoint(_OBSERVABLES)
        history = self._history if self._surface and electrons == self._electrons else None
        with in_lockstep(comm):
            system = agreed_system(comm, system, self._settings, properties=(stress, observables), calculators=history)
            self._history = zlib.crc32(system.positions.tobytes(), history or 0)
            return self._solve_system(system, electrons, stress, observables)

    def _solve_system(self, system: System, electrons: list[Any], stress: bool, observables: bool) -> Result:
        surface = self._surface if electrons == self._electrons else None
        with in_lockstep(self._ranks, exchanges=False):
            plan = self._plan_for(system, surface.engine if surface else None)
        if surface and plan is not surface.engine.plan:
            surface = None
        if stress:
            try:
                plan.check_stress("get_stress()")
            except InputError:
                raise NoStress("The stress needs a fully periodic cell, and a Kohn-Sham LDA or GGA.") from None
        if surface is None:
            self._surface = None  # frees the old orbitals before the new ones are made
            check_before_start(plan, self._ranks)
            surface = self._surface = Follower(plan, self._ranks)
            self._electrons = electrons
        if stress:
            surface.want_stress()
            if not wants_stress(self._settings) and surface.engine.comm.rank == 0:
                log_once(_STRESS_NOTE)
        surface(system.positions, system.cell)
        self._note_kpoints(surface.engine.plan)
        if surface.in_dynamics and not observables:
            return surface.result
        return surface.add_observables()

    def _plan_for(self, system: System, engine: Engine | None) -> Plan:
        """The engine's own plan, if its grid and orbitals suit this system, and else a new one."""
        if engine is None or engine.plan.system.symbols != system.symbols:
            return make_plan(self._settings, system)
        if _keeps_its_box(engine, system):
            return engine.plan
        plan = make_plan(self._settings, system, engine.plan.pseudopotentials)
        if _is_strained(engine.plan.system, system) and _discretisation(plan) == _discretisation(engine.first_plan):
            return engine.plan
        return plan

    def _finished(self, with_levels: bool = False) -> Result:
        if self.result is None:
            raise ase_calculator.PropertyNotPresent("Nothing has been calculated yet.")
        if with_levels and self.result.eigenvalues is None and self._surface:
            engine = self._surface.engine
            with in_lockstep(engine.comm if engine.plan.solver == "tiles" else SERIAL):  # only tiles have work left
                self.result = engine.with_levels(self.result)
        return self.result
