"""The same system in dcdft and in Quantum ESPRESSO's pw.x, one after the other."""

import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ase.io.espresso import write_espresso_in

from dcdft.analysis.table import Table
from dcdft.base.arrays import Array
from dcdft.base.units import FORCE, HARTREE
from dcdft.errors import DcdftError, InputError
from dcdft.plan.choices import Plan
from dcdft.pseudo.library import upf_text
from dcdft.pseudo.resolution import plane_wave_cutoff
from dcdft_cli.benchmarks.cases import Case, find_launcher


def write_pw_input(folder: Path, case: Case, plan: Plan, cutoff: float) -> None:
    """pw.in, and the pseudopotentials. `cutoff` is in rydberg; whatever dcdft does not set keeps pw.x's default."""
    dft, system = plan.settings.dft, plan.settings.system
    keys = {"ecutwfc": cutoff, "conv_thr": 1e-7 * len(case.atoms), "tprnfor": True, "disk_io": "none"}
    options = keys | {"pseudo_dir": ".", "outdir": ".", "input_dft": plan.functional.espresso_name}
    options["nosym"] = not dft.symmetry
    if dft.smearing != "none":
        options |= {"occupations": "smearing", "smearing": dft.smearing, "degauss": 2 * plan.occupier.width}
    if system.charge:
        options["tot_charge"] = system.charge
    for element, pseudo in plan.pseudopotentials.items():
        (folder / f"{element}.upf").write_text(upf_text(pseudo), encoding="utf-8")
    files = {element: f"{element}.upf" for element in plan.pseudopotentials}
    mesh, offsets = dft.mesh if any(dft.sampled_axes) else None, tuple(map(int, dft.kpoint_shift))
    with (folder / "pw.in").open("w") as file:
        write_espresso_in(file, case.atoms, options, files, kpts=mesh, koffset=offsets)


def _run_pw(command: list[str], folder: Path, limit: float | None) -> tuple[str, float, bool]:
    """Its output, its time, and whether it was stopped at the limit."""
    start, stopped = time.monotonic(), False
    with (folder / "pw.out").open("w") as output:
        process = subprocess.Popen(
            [*command, "-in", "pw.in"], cwd=folder, env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.STDOUT, start_new_session=True,
        )  # fmt: skip
        try:
            process.wait(limit)
        except subprocess.TimeoutExpired:
            stopped = True
        finally:
            seconds = time.monotonic() - start
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGTERM)
                process.wait()
    return (folder / "pw.out").read_text(errors="replace"), seconds, stopped


def _energy_and_forces(output: str, atoms: int) -> tuple[float, Array]:
    """In eV and eV/Å."""
    energy = re.search(r"^!\s+total energy\s+=\s+(\S+)", output, re.M)
    forces = re.findall(r"force =\s+(\S+)\s+(\S+)\s+(\S+)$", output, re.M)[:atoms]
    if not energy or len(forces) < atoms:
        raise DcdftError(f"pw.x gave no converged result. Its output ends:\n{output[-800:]}")
    return float(energy[1]) * HARTREE / 2, np.array(forces, float) * FORCE / 2


def side_by_side(
    case: Case, cutoff: float | None, cores: int, launcher: str | None, up_to: float | None, say: Callable[[str], None]
) -> Table:
    """dcdft on so many threads, and pw.x on as many ranks. pw.x is stopped after `up_to` times dcdft's time."""
    plan, program = case.plan(), shutil.which("pw.x")
    if program is None:
        raise InputError("pw.x is not on PATH. Install Quantum ESPRESSO, or load its module.")
    dft = plan.settings.dft
    is_plain = dft.method == "kohn-sham" and plan.spins == 1 and dft.dispersion == "none" and not plan.settings.hubbard
    if not (is_plain and all(plan.system.periodic) and plan.functional.espresso_name) or plan.functional.is_hybrid:
        raise InputError(
            "The comparison takes a periodic Kohn-Sham run without spin, D3 or [hubbard], "
            "in an LDA or GGA that pw.x has. Change the input."
        )
    launch = [*find_launcher(launcher, program), str(cores)] if cores > 1 else []
    cutoff = cutoff or max(plane_wave_cutoff(p, plan.accuracy.grid_energy) for p in plan.pseudopotentials.values())
    with TemporaryDirectory(prefix="dcdft-") as name:
        folder = Path(name)
        write_pw_input(folder, case, plan, cutoff)
        ours = case.run(threads=cores)
        say(f"dcdft: {ours.results['iterations']} iterations, {ours.seconds:.1f} s. Now pw.x at {cutoff:g} Ry.")
        output, seconds, stopped = _run_pw([*launch, program], folder, up_to and up_to * ours.seconds)
    if output.count("Program PWSCF") > 1:
        raise InputError(f"{launch[0]} started separate copies of pw.x. Name that of its own MPI with --launcher.")
    summary = {"cutoff": cutoff, "speedup_at_least" if stopped else "speedup": seconds / ours.seconds}
    summary["memory_dcdft"] = ours.gigabytes().sum()
    if not stopped:
        energy, forces = _energy_and_forces(output, len(case.atoms))
        # pw.x takes out the net force.
        difference = ours.results["forces"] - np.mean(ours.results["forces"], axis=0) - forces
        summary["energy_difference"] = 1e3 * (ours.results["free_energy"] - energy) / len(case.atoms)
        summary["force_difference"] = 1e3 * abs(difference).max()
    iterations = np.array([ours.results["iterations"], output.count("estimated scf accuracy")])
    columns = {"code": np.array(["dcdft", "pw.x"]), "time": np.array([ours.seconds, seconds]), "iterations": iterations}
    units = {"time": "s", "cutoff": "Ry", "memory_dcdft": "GB"}
    return Table(columns, summary, units | {"energy_difference": "meV/atom", "force_difference": "meV/Å"})
