"""A system to time, and running it in a process of its own, so that start-up and peak memory count."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from ase.build import bulk
from ase.io import read

from dcdft.api import plan_for
from dcdft.base.arrays import Array, Shape, Tree
from dcdft.errors import DcdftError, InputError
from dcdft.io.inputs import format_tables, read_settings
from dcdft.io.structures import atoms_from_system, read_system
from dcdft.model.settings import LISTS, EmbedSettings, Settings
from dcdft.plan.builder import settle_electrons
from dcdft.plan.choices import Plan
from dcdft.plan.memory_check import require_memory
from dcdft_cli.output.failures import NOT_CONVERGED


@dataclass(frozen=True)
class BuiltIn:
    """The system of a benchmark that has no input."""

    material: str  # "silicon" or "water"
    cells: Shape  # cubes of 8 silicon atoms, or of 8 molecules
    divided: bool  # whether each cube is a domain
    accuracy: str

    def atoms(self) -> Any:
        if self.material == "water":
            return read(Path(__file__).with_name("water8.xyz"), parallel=False) * self.cells
        atoms = bulk("Si", a=5.43, cubic=True) * self.cells
        atoms.translate(5.43 / 8)  # the faces then lie between atomic planes
        atoms.rattle(0.05, seed=1)
        return atoms

    def overrides(self) -> list[str]:
        library = "spms" if self.material == "water" else "troullier-martins"
        chosen = [f"pseudopotentials.library={library}", f"dft.accuracy={self.accuracy}"]
        chosen += [f"domains.counts={list(self.cells)}"] * self.divided
        return chosen + ["md.timestep=0.5"] * (self.material == "water")


@contextmanager
def input_or_built_in(path: Path | None, overrides: Sequence[str], built_in: BuiltIn) -> Iterator[Settings]:
    """The settings of an input, or else of the built-in system."""
    if path:
        yield read_settings(path, overrides)
        return
    with TemporaryDirectory(prefix="dcdft-") as folder:
        path = Path(folder, f"{built_in.material}.xyz")
        built_in.atoms().write(path, parallel=False)
        yield read_settings(path, [*built_in.overrides(), *overrides])


def find_launcher(given: str | None, beside: str = sys.executable) -> list[str]:
    """The words before the rank count. By default the mpiexec that lies beside a program, or else any."""
    words = shlex.split(given or "mpiexec -n")
    found = words and (not given and shutil.which(words[0], path=Path(beside).parent) or shutil.which(words[0]))
    if not found:
        raise InputError(
            f"'{given or 'mpiexec'}' was not found. Install dcdft's 'mpich' extra, or name the command that starts "
            'ranks, as in --launcher "srun -n".'
        )
    return [found, *words[1:]]


@dataclass(frozen=True)
class Run:
    results: Tree
    seconds: float  # of the whole process

    def per_iteration(self, name: str) -> Array:
        """Each rank's mean. The first iteration also builds the orbitals, so it counts only if there is no other."""
        values = np.array(self.results["resources"][name], float)
        return values[:, min(1, values.shape[1] - 1) :].mean(axis=1)

    @property
    def scf_seconds(self) -> float:
        return float(np.sum(self.results["resources"]["seconds"], axis=1).max())

    def gigabytes(self, name: str = "peak_memory") -> Array:
        return np.array(self.results["resources"][name]) / 1e9


@dataclass(frozen=True)
class Case:
    atoms: Any  # ASE's
    tables: Tree

    @classmethod
    def from_settings(cls, settings: Settings) -> "Case":
        if settings.embed != EmbedSettings():
            raise InputError("dcdft bench does not take an input with [embed]. Take that table out.")
        tables = settings.model_dump(exclude_unset=True, exclude_none=True, exclude={"relax", "lcfo", *LISTS})
        system = {key: value for key, value in tables["system"].items() if key == "vacuum"}
        read = settle_electrons(settings, read_system(settings.system))[1]
        system |= {"charge": read.charge} if read.charge else {}
        system |= {} if read.magnetization is None else {"magnetization": read.magnetization}
        return cls(atoms_from_system(read), tables | {"system": system})

    def changed(self, **tables: Tree) -> "Case":
        """A value of None takes a key out."""
        merged = {name: self.tables.get(name, {}) | values for name, values in tables.items()}
        kept = {name: {k: v for k, v in values.items() if v is not None} for name, values in merged.items()}
        return replace(self, tables=self.tables | kept)

    def repeated(self, copies: int, axes: Sequence[int]) -> "Case":
        """So many copies of the cell with its domains, spread as evenly as may be over some axes."""
        if not self.atoms.pbc[list(axes)].all():
            raise InputError("The system is not periodic along an axis that it should grow along. Choose with --axis.")
        repeats, left = np.ones(3, int), copies
        while left > 1:
            factor = next(n for n in range(2, left + 1) if left % n == 0)
            repeats[min(axes, key=lambda axis: repeats[axis])] *= factor
            left //= factor
        tables = {name: dict(values) for name, values in self.tables.items()}
        tables.setdefault("domains", {}).setdefault("counts", (1, 1, 1))
        for name, key in ("domains", "counts"), ("domains", "tiles"), ("dft", "grid"):
            if key in tables.get(name, {}):
                tables[name][key] = (repeats * tables[name][key]).tolist()
        for key in tables["system"].keys() - {"vacuum"}:
            tables["system"][key] *= copies
        return Case(self.atoms * repeats, tables)

    def plan(self) -> Plan:
        """Raises whatever would keep it from running."""
        plan = plan_for(self.atoms, self.tables)
        require_memory(plan)
        return plan

    def run(
        self, launch: Sequence[str] = (), threads: int | None = None, iterations: int | None = None, job: str = "scf"
    ) -> Run:
        """`launch` are the words before the command. With `iterations`, the SCF need not converge."""
        case = self.changed(system={"structure": "case.xyz", "units": "angstrom"})
        case = case.changed(scf={"max_iterations": iterations}) if iterations else case
        environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
        # Here, and not in /tmp, so that ranks on other machines see it.
        with TemporaryDirectory(prefix=".dcdft-bench-", dir="." if os.access(".", os.W_OK) else None) as folder:
            self.atoms.write(Path(folder, "case.xyz"))
            Path(folder, "case.toml").write_text(format_tables(case.tables), encoding="utf-8")
            command = [*launch, sys.executable, "-m", "dcdft_cli", job, "case.toml", "--json"]
            start = time.monotonic()
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
            seconds = time.monotonic() - start
        if done.returncode not in (0, NOT_CONVERGED if iterations else 0):
            cause = next((line for line in done.stderr.splitlines() if line.startswith("error")), done.stderr[-400:])
            raise DcdftError(f"The run of {len(self.atoms)} atoms ended with status {done.returncode}: {cause}")
        return Run(json.loads(done.stdout), seconds)
