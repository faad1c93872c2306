"""The work of dcdft serve. Rank 0 talks to the driver, and all ranks solve."""

import socket
import time

import numpy as np

from dcdft.base.arrays import Array, Tree
from dcdft.base.parallel.limits import machine_memory
from dcdft.base.units import BOHR
from dcdft.drivers.follower import Follower
from dcdft.drivers.replicas import Replicas, gives_stress
from dcdft.errors import DcdftError, InputError, StepFailed, warn
from dcdft.io.ipi_socket import Address, Connection, Ending, Request, try_to_connect
from dcdft.model.surface import Point
from dcdft.plan.builder import planned_for_dynamics
from dcdft.plan.choices import Plan
from dcdft.plan.memory import PROGRAM_BYTES, estimate_memory
from dcdft.result import Result
from dcdft.scf.loop import Iteration
from dcdft_cli.output.failures import Shared, together
from dcdft_cli.output.report import table
from dcdft_cli.runs.ground_state import show_iteration
from dcdft_cli.runs.job import Job

_POLL_SECONDS = 0.05  # between looks at the signals, while the driver is silent
_SERIES = ("replicas", "potential_energies", "scf_iterations", "predicted_from", "step_seconds")


def run_serve(job: Job, address: Address, wait: float) -> None:
    job.prepare(lambda: _read_plan(job))
    job.interrupts.catch()
    _Service(job, address).run(wait)


def _read_plan(job: Job) -> Plan:
    """The driver keeps the run's state, so there is no checkpoint, and a restart only takes up the folder again."""
    options = job.options
    if options.restart and not options.overwrite:
        if job.checkpoint.exists():
            raise InputError(f"{job.checkpoint}: written by another command. Choose another folder with -o.")
        plan = job.fresh_plan()
    else:
        plan = job.read_plan()
    if all(plan.whole.periodic) and not gives_stress(plan):
        warn("This calculation gives no stress, so the driver gets a virial of zero. Its pressures mean nothing.")
    return planned_for_dynamics(plan)


def _replicas_that_fit(job: Job) -> int:
    """On the machine with the least room."""
    comm, limit, machine = job.comm, job.plan.settings.run.memory, socket.gethostname()
    per_rank = (limit * 1e9 if limit else machine_memory()) / comm.gather_all(machine).count(machine)
    per_replica = estimate_memory(job.plan, comm.size) - PROGRAM_BYTES
    return max(min(comm.gather_all(int((per_rank - PROGRAM_BYTES) / per_replica))), 1)


class _Service:
    def __init__(self, job: Job, address: Address) -> None:
        self.job, self.address = job, address
        self.replicas = Replicas(job.plan, job.comm, _replicas_that_fit(job), self._on_iteration)
        self.connection: Connection | None = None  # on rank 0
        self.series: dict[str, list[float]] = {name: [] for name in _SERIES}
        self.last_result: Result | None = None

    def run(self, wait: float) -> None:
        self._connect(wait)
        try:
            while isinstance(message := self._next_message(), Request):
                self._answer(message)
        except Shared:
            self._finish("failure")
            raise
        self._finish(message.value)

    def _connect(self, wait: float) -> None:
        job, deadline = self.job, time.monotonic() + wait
        job.progress.say(f"Waiting for a driver at {self.address}")
        while True:
            with together(job.comm):
                if job.comm.rank == 0 and (link := try_to_connect(self.address)):
                    self.connection = Connection(link, self.address, len(job.plan.whole))
                elif job.comm.rank == 0 and time.monotonic() >= deadline:
                    raise DcdftError(
                        f"{self.address}: no driver has listened there for {wait:g} s. Start the driver, check that "
                        "its address is this one, or raise --wait."
                    )
            if job.comm.broadcast(self.connection is not None):
                return
            self._stop_if_asked()
            time.sleep(_POLL_SECONDS)

    def _next_message(self) -> Request | Ending:
        comm, message = self.job.comm, None
        while True:
            with together(comm):
                message = self.connection.listen(_POLL_SECONDS) if self.connection else None
            if message := comm.broadcast(message):
                return message
            self._stop_if_asked()
            if comm.rank:  # rank 0 does its waiting on the socket, and MPI's own would keep a core busy
                time.sleep(_POLL_SECONDS)

    def _answer(self, request: Request) -> None:
        started = time.monotonic()
        try:
            follower, point = self.replicas.solve(request)
        except InputError as error:
            raise Shared from error
        except StepFailed as error:
            raise Shared from type(error)(str(error).replace("Continue with --restart, or raise", "Raise"))
        extras = self._extras(follower)
        if self.connection:
            self.connection.set_answer(point.energy, point.forces, _virial(point), extras)
        self._record(request.replica, follower, time.monotonic() - started)

    def _extras(self, follower: Follower) -> Tree:
        """With run.frame_charges: charges, moments and dipole, in atomic units as i-PI expects."""
        if not self.job.plan.settings.run.frame_charges:
            return {}
        result = self.replicas.turned_back(follower.add_observables())
        dipole = None if result.dipole is None else result.dipole / BOHR
        found = {"charges": result.charges, "magnetic_moments": result.magnetic_moments, "dipole": dipole}
        return {name: values.tolist() for name, values in found.items() if values is not None}

    def _record(self, replica: int, follower: Follower, seconds: float) -> None:
        self.last_result = result = self.replicas.turned_back(follower.result)
        row = replica, result.free_energy, result.iterations, follower.predicted_from, seconds
        for name, value in zip(_SERIES, row, strict=True):
            self.series[name].append(value)
        self.job.progress.say(
            f"request {len(self.series['replicas']):6d}  replica {replica:3d}  energy {result.free_energy:15.5f} eV  "
            f"{result.iterations:2d} scf  from {follower.predicted_from} past steps  {seconds:6.2f} s"
        )

    def _on_iteration(self, step: Iteration) -> None:
        if not self.last_result:
            show_iteration(self.job, step)
        if not step.converged:
            self._stop_if_asked()

    def _stop_if_asked(self) -> None:
        """i-PI gives a request that was left unanswered to the next client."""
        if signal := self.job.poll()[0]:
            self._finish("signal")
            self.job.stop(signal, "Connect again")

    def _finish(self, ending: str) -> None:
        if self.connection:
            self.connection.close()
        parts: dict[str, float] = {}
        for follower in self.replicas.followers:
            for name, seconds in follower.engine.timer.seconds.items():
                parts[name] = parts.get(name, 0.0) + seconds
        series, count = self.series, len(self.series["replicas"])
        rows = {"driver": str(self.address), "ended by": ending, "requests": str(count)}
        if count:
            rows["replicas"] = str(len(set(series["replicas"])))
            rows["mean request"] = (
                f"{np.mean(series['scf_iterations']):.1f} iterations, {np.mean(series['step_seconds']):.2f} s"
            )
        results = self.last_result.to_dict() if self.last_result else {}
        results |= series | {"requests": count, "ended_by": ending, "converged": ending != "failure"}
        self.job.finish(results, [f"Forces served\n{table(rows)}"], parts)


def _virial(point: Point) -> Array:
    if point.stress is None:
        return np.zeros((3, 3))
    return -point.stress * abs(np.linalg.det(point.cell))
