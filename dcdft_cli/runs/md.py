"""The work of dcdft md."""

import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress

from dcdft.analysis.energy import drift
from dcdft.base.arrays import Tree
from dcdft.base.units import ATOMIC_TIME, BOHR, GIGAPASCAL, HARTREE
from dcdft.drivers.dynamics.md import Exploded, MdState, MolecularDynamics, check_dynamics
from dcdft.drivers.dynamics.plumed import BiasFailed, Plumed, check_plumed
from dcdft.drivers.dynamics.plumed_files import FOLDER
from dcdft.drivers.learning.force_field import ForceField
from dcdft.drivers.learning.starting import check_learning, starting_model
from dcdft.errors import InputError, warn
from dcdft.io.checkpoint import checkpoint_at, open_checkpoint
from dcdft.model.settings import MdSettings, Settings
from dcdft.model.system import System
from dcdft.plan.builder import planned_for_dynamics
from dcdft.plan.choices import Plan
from dcdft_cli.output.failures import Shared, together
from dcdft_cli.output.motion import format_cell, format_constraints
from dcdft_cli.output.progress import clock_time
from dcdft_cli.output.report import format_atoms, table
from dcdft_cli.runs.job import Job
from dcdft_cli.runs.learning import Learning
from dcdft_cli.runs.moving import SMALLEST_JUMP, Moving, check_steering, require_movable
from dcdft_cli.runs.series import Series

_CHANCE_DRIFT = 4  # times kT: random velocities seldom put more energy than this into the centre of mass
# The conserved energy has strayed too far if it has by both: eV per atom, and a share of the largest kinetic energy.
_STRAY_PER_ATOM, _STRAY_SHARE = 0.01, 0.25
_SECONDS_BETWEEN_LINES = 1.0  # of progress, for a force field's steps


def run_md(job: Job) -> None:
    model = None

    def read_plan() -> Plan:
        nonlocal model
        plan = job.read_plan()
        check_learning(plan)
        model = _first_model(job, plan) if plan.settings.md.learn else None
        md = plan.settings.md
        frees_cell = 'md.ensemble = "npt"' if md.ensemble == "npt" else "md.strain_rate" * md.changes_cell
        require_movable(plan, frees_cell)
        _check_thermostat(md)
        if frees_cell:
            plan.check_stress(frees_cell)
        velocities = plan.whole.velocities
        if velocities is not None and not velocities.any() and md.temperature:
            warn(
                "The structure's velocities are all zero, so the atoms start at rest. "
                'Set system.velocities = "none" to start at md.temperature.'
            )
        check_dynamics(plan.whole, md, check_steering(job, plan).rigid)
        if md.plumed and not job.resume_from:
            check_plumed(plan.whole, md)
        if not job.resume_from:
            _warn_of_drift(plan.whole, damped=md.thermostat_takes_momentum)
        return plan.for_dynamics() if job.resume_from else planned_for_dynamics(plan)

    job.prepare(read_plan)
    _Run(job, job.comm.broadcast(model)).run()


def _first_model(job: Job, plan: Plan) -> ForceField:
    if job.resume_from:
        with open_checkpoint(job.resume_from, verify=False) as saved:
            return ForceField.from_tree(saved["learning"]["model"])
    source = plan.settings.md.learn_from
    if source and checkpoint_at(Path(source)).resolve().parent == job.folder.resolve():
        raise InputError(f"md.learn_from: this run would replace the model in {job.folder}. Choose another with -o.")
    return starting_model(plan)


def _check_thermostat(md: MdSettings) -> None:
    if md.ensemble == "nve":
        for key in "final_temperature", "schedule", "thermostat_atoms":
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


class _Run:
    def __init__(self, job: Job, model: ForceField | None) -> None:
        self.job, self.settings = job, job.plan.settings.md
        self.state: MdState | None = None
        self.series = Series()
        self.moving = Moving(job, self._to_tree)
        if self.settings.changes_cell:
            self.moving.dft.want_stress()
        self.learning = self.moving.learning = Learning(job, self.moving.dft, model) if model else None
        self._last_line = 0.0  # when it was shown
        self._plumed: Plumed | None = None
        self._plumed_tree: Tree | None = None  # as of `state`; PLUMED itself may be a step ahead
        self._constrained_since = 0  # the first step with the present [[constraints]]

    def _to_tree(self) -> Tree:
        if self.state is None:
            return {}
        tree = {"state": self.state.to_tree(), "series": self.series.to_tree(), "plumed": self._plumed_tree}
        return tree | {"constrained_since": self._constrained_since}

    def _load(self, saved: Mapping[str, Any]) -> None:
        if "state" in saved:
            self.state = MdState.from_tree(saved["state"])
            self.series.load(saved["series"])
            self._plumed_tree = dict(saved["plumed"]) if "plumed" in saved else None
            self._constrained_since = saved.get("constrained_since", 0)

    def run(self) -> None:
        moving, md = self.moving, self.settings
        moving.resume(self._load, self._frame)
        if self.state:
            self.job.status.update("saved", self._status)
        with ExitStack() as stack:
            if md.plumed and not (self.state and self.state.step >= md.steps):
                self._start_plumed(stack)
            dynamics = self._continue(self.state) if self.state else self._dynamics()
            with moving.saving_on_failure(partial(self._finish, False)):
                self._take_steps(dynamics)
        self._warn_if_not_conserved()
        if self.learning:
            self.learning.warn_if_inaccurate(self.series, is_final=True)
        self._finish(True)

    def _start_plumed(self, stack: ExitStack) -> None:
        job = self.job
        self._plumed = stack.enter_context(
            closing(Plumed(job.plan.whole, self.settings, job.folder / FOLDER, job.comm))
        )
        with together(job.comm):
            self._plumed.start(self.state.step if self.state else 0, self._plumed_tree)

    def _dynamics(self) -> MolecularDynamics:
        steering = self.moving.steering
        steering.biases += [self._plumed] if self._plumed else []
        surface = steering.around(self.learning.learner if self.learning else self.moving.surface)
        return MolecularDynamics(self.job.plan.whole, self.settings, surface, steering.rigid)

    def _take_steps(self, dynamics: MolecularDynamics) -> None:
        moving, clock = self.moving, time.monotonic()
        try:
            unrecorded = [] if self.state else [dynamics.first_state()]
            for state in chain(unrecorded, dynamics.run(self.state or unrecorded[0])):
                self._record(state, time.monotonic() - clock)
                is_last = state.step == self.settings.steps or self._ended_by_plumed
                moving.finished(state.step, is_last, self._frame, state.step % self.settings.frame_interval == 0)
                if is_last:
                    break
                clock = time.monotonic()
        except (Exploded, BiasFailed):
            moving.surface.keep_newest(0)  # a restart must not predict from that step
            raise

    @property
    def _ended_by_plumed(self) -> bool:
        return self._plumed is not None and self._plumed.asks_to_stop

    def _continue(self, saved: MdState) -> MolecularDynamics:
        """Bring the checkpoint's state under this run's settings."""
        moving, md = self.moving, self.settings
        if saved.step > md.steps:
            warn(f"The run has done {saved.step} steps, which md.steps = {md.steps} includes. Raise it to go on.")
        if any(change.section == "constraints" for change in moving.changes):
            self._constrained_since = saved.step + 1
        if saved.step >= md.steps:
            if moving.has_new_energy:
                moving.solved_again(saved.point, is_last=True)
            return self._dynamics()
        lacks_stress = md.changes_cell and saved.point.stress is None
        point = moving.continued(saved.point, moving.has_new_energy or moving.other_build or lacks_stress, False)
        if self.learning:
            self.learning.learner.start_from(point)
        if md.timestep != moving.before.md.timestep:
            moving.surface.keep_newest(1)
        dynamics = self._dynamics()
        try:
            self.state = dynamics.continued(saved, moving.before.md, moving.steering.biased(point))
        except BiasFailed as error:
            raise Shared from error
        self._plumed_tree = self._plumed.to_tree() if self._plumed else None
        jump = (self.state.piston_energy - saved.piston_energy) / len(point.positions)
        if abs(jump) > SMALLEST_JUMP:
            warn(
                f"With the new pressure or barostat, PV and the piston's energy jump by {1e3 * jump * HARTREE:+.3g} "
                "meV/atom on this restart. The jump is kept out of the conserved energy."
            )
        return dynamics

    def _warn_if_not_conserved(self) -> None:
        series = self.series
        stray = np.ptp(series["conserved_energies"])
        kinetic = np.subtract(series["total_energies"], series["potential_energies"]).max()
        if stray > max(_STRAY_PER_ATOM * len(self.job.plan.whole), _STRAY_SHARE * kinetic):
            limit = "md.learn_error" if self.learning else "scf.tolerance"
            warn(
                f"The conserved energy has varied by {stray:.3g} eV, beside at most {kinetic:.3g} eV of kinetic "
                f"energy, so the dynamics is not accurate. Shorten md.timestep, or lower {limit}."
            )

    def _frame(self, settings: Settings) -> str:
        state = self.state
        if state is None or state.step % settings.md.frame_interval:
            return ""
        info: Tree = {"step": state.step, "time": round(state.time * ATOMIC_TIME, 9), "temperature": state.temperature}
        info["conserved_energy"] = state.conserved_energy * HARTREE
        if state.point.stress is not None:
            info["pressure"] = state.pressure / GIGAPASCAL
        if self.learning:
            info["source"] = "model" if self.series["rms_forces"][state.step] is None else "dft"
        return self.moving.format_frame(settings, state.point, state.velocities, info)

    def _record(self, state: MdState, seconds: float) -> None:
        self.state, self._plumed_tree = state, self._plumed.to_tree() if self._plumed else None
        steering, point, total = self.moving.steering, state.point, self.settings.steps
        result = None if self.moving.is_by_model else self.moving.surface.last_result()
        if result is None:
            self.moving.take_from_model(point.unbiased)
        row: Tree = {
            "times": round(state.time * ATOMIC_TIME, 9),
            "potential_energies": point.energy * HARTREE,
            "total_energies": state.total_energy * HARTREE,
            "conserved_energies": state.conserved_energy * HARTREE,
            "temperatures": state.temperature,
            "scf_iterations": result.iterations if result else 0,
            "step_seconds": seconds,
            "volumes": state.volume * BOHR**3,
            "bias_energies": point.bias_energy * HARTREE if steering.biases else None,
            "constraint_log_metrics": state.log_metric,
        }
        if state.pressure_tensor is not None:
            row["pressures"] = state.pressure / GIGAPASCAL
            row["pressure_tensors"] = full_3x3_to_voigt_6_stress(state.pressure_tensor) / GIGAPASCAL
        if len(steering.coordinates):
            row["constraint_values"], row["constraint_forces"] = steering.readings(point, state.holding_forces)
        if self.learning:
            row |= self.learning.record(state.step, point, result.residual if result else None)
        self.series.add(row)
        if self.learning and result:
            self.learning.warn_if_inaccurate(self.series, is_final=False)
        if result or state.step == total or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._show(state, row)

    def _show(self, state: MdState, row: Tree) -> None:
        point, total, self._last_line = state.point, self.settings.steps, time.monotonic()
        effort = f"{row['scf_iterations']:2d} scf" if row["scf_iterations"] else " model"
        left = clock_time(self._seconds_left)
        change = 1e3 * (row["conserved_energies"] - self.series["conserved_energies"][0]) / len(point.positions)
        line = (
            f"md {state.step:6d}/{total}  {row['times']:9.1f} fs  energy {row['potential_energies']:15.5f} eV  "
            f"{state.temperature:7.1f} K  conserved {change:+8.3f} meV/atom  {effort}  "
            f"{row['step_seconds']:6.2f} s  {left} left"
        )
        self.job.progress.step(line, f"MD, {left} left", state.step / max(total, 1))
        self.job.status.update("steps", self._status)

    @property
    def _seconds_left(self) -> float:
        steps = 0 if self._ended_by_plumed else max(self.settings.steps + 1 - len(self.series), 0)
        if self.learning:  # the few steps of DFT take much of the time
            return float(np.mean(self.series["step_seconds"][-5 * self.settings.learn_interval :])) * steps
        return float(np.median(self.series["step_seconds"][-20:])) * steps

    def _drift(self) -> dict[str, float]:
        times, energies = np.array(self.series["times"]), np.array(self.series["conserved_energies"])
        return drift(times, energies, len(self.job.plan.whole))

    def _status(self) -> Tree:
        series = self.series
        last = {"time": "times", "temperature": "temperatures", "energy": "potential_energies", "pressure": "pressures"}
        last |= {"volume": "volumes"} if self.settings.changes_cell else {}
        fields: Tree = {"step": len(series) - 1, "steps": self.settings.steps, "seconds_left": self._seconds_left}
        if self.learning:
            found = self.learning.results(series)
            fields["quantum_step_count"] = len(found["quantum_steps"])
            fields["relative_force_error"] = found.get("relative_force_error")
        return fields | {key: series[name][-1] for key, name in last.items()} | {"energy_drift": self._drift()["drift"]}

    def _paragraphs(self, state: MdState) -> list[str]:
        """On the cell, the constraints and the force field."""
        series, first = self.series, self._constrained_since
        parts = format_cell(state.point, series["volumes"][0]) if self.settings.changes_cell else []
        if (entries := self.job.plan.settings.constraints) and first <= state.step:
            values, forces = (np.mean(series[f"constraint_{name}"][first:], axis=0) for name in ("values", "forces"))
            parts.append(format_constraints(entries, values, forces, f", as means over steps {first} to {state.step}"))
        return parts + ([self.learning.paragraph(series)] if self.learning else [])

    def _finish(self, converged: bool) -> None:
        job, state, series = self.job, self.state, self.series
        results = series.to_results() | {"converged": converged, "resources": job.resources({})}
        parts = ["MD finished" + ", at PLUMED's request" * self._ended_by_plumed if converged else "MD STOPPED EARLY"]
        if state:
            found, pressures = self._drift(), [each for each in series["pressures"] if each is not None]
            results |= {"steps": state.step, "energy_drift": found["drift"], "energy_fluctuation": found["fluctuation"]}
            results["positions"] = (state.point.positions * BOHR).tolist()
            results["velocities"] = (state.velocities * BOHR / ATOMIC_TIME).tolist()
            results["cell"] = (state.point.cell * BOHR).tolist()
            results |= self.learning.results(series) if self.learning else {}
            later = slice(min(1, state.step), None)
            rows = {
                "steps": f"{state.step}, {series['times'][-1]:g} fs, {self.settings.ensemble}",
                "mean temperature": f"{np.mean(series['temperatures']):.1f} K",
                "mean pressure": f"{np.mean(pressures):.3f} GPa" if pressures else "",
                "last free energy": f"{series['potential_energies'][-1]:.6f} eV",
                "of which bias": "" if series["bias_energies"][-1] is None else f"{series['bias_energies'][-1]:.6f} eV",
                "conserved energy drift": (
                    f"{found['drift']:.4f} meV/atom/ps, scatter {found['fluctuation']:.4f} meV/atom"
                ),
                "first step": f"{series['scf_iterations'][0]} iterations, {series['step_seconds'][0]:.2f} s",
                "mean later step": (
                    f"{np.mean(series['scf_iterations'][later]):.1f} iterations, "
                    f"{np.mean(series['step_seconds'][later]):.2f} s"
                ),
            }
            parts = [parts[0] + "\n" + table(rows), *self._paragraphs(state)]
            parts += format_atoms(job.plan.whole.symbols, self.moving.results)
        self.moving.finish(results, parts)
