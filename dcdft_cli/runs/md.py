"""The work of dcdft md."""

import time
from collections.abc import Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dcdft.analysis.energy import drift
from dcdft.base.arrays import Tree
from dcdft.base.units import ATOMIC_TIME, BOHR, GIGAPASCAL, HARTREE
from dcdft.drivers.dynamics.md import Exploded, MdState, MolecularDynamics
from dcdft.drivers.dynamics.steering import Steering
from dcdft.errors import InputError, warn
from dcdft.model.settings import MdSettings, Settings
from dcdft.model.system import System
from dcdft.plan.builder import planned_for_dynamics
from dcdft.plan.choices import Plan
from dcdft_cli.output.report import format_atoms, table
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.moving import SMALLEST_JUMP, Moving, require_movable

_ENERGIES = "potential_energies", "total_energies", "conserved_energies"
_SERIES = "times", *_ENERGIES, "temperatures", "scf_iterations", "step_seconds", "volumes"
_CHANCE_DRIFT = 4  # times kT: random velocities seldom put more energy than this into the centre of mass
# The conserved energy has strayed too far if it has by both: eV per atom, and a share of the largest kinetic energy.
_STRAY_PER_ATOM, _STRAY_SHARE = 0.01, 0.25


def run_md(job: Job) -> None:
    def read_plan() -> Plan:
        plan = job.read_plan()
        md = plan.settings.md
        require_movable(plan, 'md.ensemble = "npt"' if md.ensemble == "npt" else "")
        _check_thermostat(md)
        if md.ensemble == "npt":
            plan.check_stress('md.ensemble = "npt"')
        velocities = plan.whole.velocities
        if velocities is not None and not velocities.any() and md.temperature:
            warn(
                "The structure's velocities are all zero, so the atoms start at rest. "
                'Set system.velocities = "none" to start at md.temperature.'
            )
        steering = Steering(plan.whole, plan.settings)
        if not job.resume_from:
            steering.check_start()
            _warn_of_drift(plan.whole, damped=md.ensemble != "nve" and md.thermostat == "langevin")
        return plan.for_dynamics() if job.resume_from else planned_for_dynamics(plan)

    job.prepare(read_plan)
    _Run(job).run()


def _check_thermostat(md: MdSettings) -> None:
    if md.ensemble == "nve":
        for key in "final_temperature", "schedule":
            if getattr(md, key) not in (None, []):
                raise InputError(f'md.{key} needs a thermostat. Set md.ensemble = "nvt".')
        return
    if md.schedule and (md.final_temperature is not None or md.ramp_time):
        raise InputError("md.schedule takes the place of md.final_temperature and md.ramp_time. Leave those out.")
    needed = sum(stage.time for stage in md.schedule) / md.timestep
    if needed > md.steps + 0.5 and "steps" not in md.model_fields_set:
        warn(f"md.schedule takes {needed:.0f} steps, but the run ends after {md.steps}. Set md.steps.")
    if md.thermostat != "nose-hoover":
        return
    if 0 in (md.temperature, md.final_temperature, *(stage.temperature for stage in md.schedule)):
        raise InputError(
            'A Nosé-Hoover chain cannot hold 0 K. Raise the temperature, or set md.thermostat = "langevin".'
        )
    if md.coupling_time < 3 * md.timestep:
        raise InputError("A Nosé-Hoover chain is unstable with md.coupling_time under 3 time steps. Raise it.")


def _warn_of_drift(system: System, damped: bool) -> None:
    if system.velocities is None or len(system) == 1 or system.degrees_of_freedom < 3 * len(system):
        return
    common = system.masses @ system.velocities / system.masses.sum()
    kt = system.masses @ ((system.velocities - common) ** 2).sum(axis=1) / (3 * len(system) - 3)
    if system.masses.sum() * common @ common / 2 > _CHANCE_DRIFT * kt:
        fate = "counts in the temperature until the thermostat has damped it" if damped else "stays, and is not heat"
        speed = np.linalg.norm(common) * BOHR / ATOMIC_TIME
        warn(f"The structure's velocities move its centre of mass at {speed:.2g} Å/fs. That motion {fate}.")


def _clock_time(seconds: float) -> str:
    days, rest = divmod(round(seconds), 86400)
    return f"{days:.4g} d " * (days > 0) + f"{rest // 3600}:{rest // 60 % 60:02d}:{rest % 60:02d}"


class _Run:
    def __init__(self, job: Job) -> None:
        self.job, self.settings = job, job.plan.settings.md
        self.state: MdState | None = None
        self.series: dict[str, list[float]] = {name: [] for name in _SERIES}
        self.moving = Moving(job, self._to_tree)

    def _to_tree(self) -> Tree:
        series = {name: np.array(values) for name, values in self.series.items()}
        return {"state": self.state.to_tree(), "series": series} if self.state else {}

    def _load(self, saved: Mapping[str, Any]) -> None:
        if "state" in saved:
            self.state = MdState.from_tree(saved["state"])
            self.series = {name: saved["series"][name].tolist() for name in _SERIES}

    def run(self) -> None:
        moving, total = self.moving, self.settings.steps
        if self.settings.ensemble == "npt":
            moving.surface.want_stress()
        moving.resume(self._load, self._frame)
        dynamics = MolecularDynamics(self.job.plan.whole, self.settings, moving.steering.around(moving.surface))
        if self.state:
            self._continue(dynamics, self.state)
        with moving.saving_on_failure(partial(self._finish, False)):
            clock = time.monotonic()
            unrecorded = [] if self.state else [dynamics.first_state()]
            try:
                for state in chain(unrecorded, dynamics.run(self.state or unrecorded[0])):
                    self._record(state, time.monotonic() - clock)
                    has_frame = state.step % self.settings.frame_interval == 0
                    moving.finished(state.step, state.step == total, self._frame, has_frame)
                    clock = time.monotonic()
            except Exploded:
                moving.surface.keep_newest(0)  # a restart must not predict from that step
                raise
        self._warn_if_not_conserved()
        self._finish(True)

    def _continue(self, dynamics: MolecularDynamics, saved: MdState) -> None:
        """Bring the checkpoint's state under this run's settings."""
        moving, md, point = self.moving, self.settings, saved.point
        goes_on = saved.step < md.steps
        if saved.step > md.steps:
            warn(f"The run has done {saved.step} steps, which md.steps = {md.steps} includes. Raise it to go on.")
        lacks_stress = md.ensemble == "npt" and point.stress is None
        if moving.has_new_energy or (goes_on and (moving.other_build or lacks_stress)):
            point = moving.solved_again(point, is_last=not goes_on)
        if md.timestep != moving.before.md.timestep:
            moving.surface.keep_newest(1)
        self.state = dynamics.continued(saved, moving.before.md, moving.steering.biased(point))
        jump = (self.state.piston_energy - saved.piston_energy) / len(point.positions)
        if goes_on and abs(jump) > SMALLEST_JUMP:
            warn(
                f"With the new pressure or barostat, PV and the piston's energy jump by {1e3 * jump * HARTREE:+.3g} "
                "meV/atom on this restart. The jump is kept out of the conserved energy."
            )

    def _warn_if_not_conserved(self) -> None:
        series = self.series
        stray = np.ptp(series["conserved_energies"])
        kinetic = np.subtract(series["total_energies"], series["potential_energies"]).max()
        if stray > max(_STRAY_PER_ATOM * len(self.job.plan.whole), _STRAY_SHARE * kinetic):
            warn(
                f"The conserved energy has varied by {stray:.3g} eV, beside at most {kinetic:.3g} eV of kinetic "
                "energy, so the dynamics is not accurate. Shorten md.timestep, or lower scf.tolerance."
            )

    def _frame(self, settings: Settings) -> str:
        state = self.state
        if state is None or state.step % settings.md.frame_interval:
            return ""
        info = {"step": state.step, "time": round(state.time * ATOMIC_TIME, 9), "temperature": state.temperature}
        info["conserved_energy"] = state.conserved_energy * HARTREE
        if state.point.stress is not None:
            info["pressure"] = state.pressure / GIGAPASCAL
        return self.moving.format_frame(settings, state.point, state.velocities, info)

    def _record(self, state: MdState, seconds: float) -> None:
        self.state, iterations, total = state, self.moving.surface.last_result().iterations, self.settings.steps
        energies = (HARTREE * e for e in (state.point.energy, state.total_energy, state.conserved_energy))
        elapsed = round(state.time * ATOMIC_TIME, 9)
        row = elapsed, *energies, state.temperature, iterations, seconds, state.volume * BOHR**3
        for name, value in zip(_SERIES, row, strict=True):
            self.series[name].append(value)
        left = _clock_time(float(np.median(self.series["step_seconds"][-20:])) * (total - state.step))
        change = 1e3 * (row[3] - self.series["conserved_energies"][0]) / len(state.point.positions)
        line = (
            f"md {state.step:6d}/{total}  {row[0]:9.1f} fs  energy {row[1]:15.5f} eV  {state.temperature:7.1f} K  "
            f"conserved {change:+8.3f} meV/atom  {iterations:2d} scf  {seconds:6.2f} s  {left} left"
        )
        self.job.progress.step(line, f"MD, {left} left", state.step / max(total, 1))

    def _finish(self, converged: bool) -> None:
        job, state, series = self.job, self.state, self.series
        results = series | {"converged": converged, "resources": job.resources({})}
        parts = ["MD finished" if converged else "MD STOPPED EARLY"]
        if state:
            found = drift(np.array(series["times"]), np.array(series["conserved_energies"]), len(state.point.positions))
            results |= {"steps": state.step, "energy_drift": found["drift"], "energy_fluctuation": found["fluctuation"]}
            results["positions"] = (state.point.positions * BOHR).tolist()
            results["velocities"] = (state.velocities * BOHR / ATOMIC_TIME).tolist()
            results["cell"] = (state.point.cell * BOHR).tolist()
            later = slice(min(1, state.step), None)
            rows = {
                "steps": f"{state.step}, {series['times'][-1]:g} fs, {self.settings.ensemble}",
                "mean temperature": f"{np.mean(series['temperatures']):.1f} K",
                "last free energy": f"{series['potential_energies'][-1]:.6f} eV",
                "conserved energy drift": (
                    f"{found['drift']:.4f} meV/atom/ps, scatter {found['fluctuation']:.4f} meV/atom"
                ),
                "first step": f"{series['scf_iterations'][0]} iterations, {series['step_seconds'][0]:.2f} s",
                "mean later step": (
                    f"{np.mean(series['scf_iterations'][later]):.1f} iterations, "
                    f"{np.mean(series['step_seconds'][later]):.2f} s"
                ),
            }
            parts = [parts[0] + "\n" + table(rows), *format_atoms(job.plan.whole.symbols, self.moving.results)]
        self.moving.finish(results, parts)
