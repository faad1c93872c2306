"""status.json, which a run keeps up to date, and what dcdft status makes of it."""

import json
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dcdft.errors import InputError
from dcdft.io.folder_lock import is_locked
from dcdft_cli.output.progress import clock_time

Fields = dict[str, Any]
_NAME = "status.json"
_SHORTEST_INTERVAL = 0.5  # s, between two writes for the same topic


class StatusFile:
    """Writes nothing before `begin`, which rank 0 alone calls. Failing to write it is no reason to lose a run."""

    def __init__(self) -> None:
        self._path: Path | None = None
        self._may_write: Callable[[], bool] = bool
        self._fields: Fields = {}
        self._topics: dict[str, Callable[[], Fields]] = {}
        self._written: dict[str, float] = {}

    def begin(self, folder: Path, command: str, may_write: Callable[[], bool]) -> None:
        self._path, self._may_write = folder / _NAME, may_write
        self._fields = {"command": command, "host": socket.gethostname(), "process": os.getpid()}
        self.set_state("running")

    def update(self, topic: str, fields: Callable[[], Fields]) -> None:
        """`fields` is called only when the file is written, as steps may come faster than that is worth."""
        self._topics[topic], now = fields, time.monotonic()
        if now - self._written.get(topic, -_SHORTEST_INTERVAL) >= _SHORTEST_INTERVAL:
            self._written[topic] = now
            self._write()

    def set_state(self, state: str, reason: str | None = None) -> None:
        self._fields |= {"state": state, "reason": reason}
        self._write()

    def _write(self) -> None:
        if self._path is None:
            return
        fields = self._fields | {"updated": time.time()}
        for topic in self._topics.values():
            fields |= topic()
        scratch = self._path.with_suffix(".json.partial")
        with suppress(OSError):
            if self._may_write():
                try:
                    scratch.write_text(json.dumps(fields) + "\n", encoding="utf-8")
                    scratch.replace(self._path)
                finally:
                    scratch.unlink(missing_ok=True)


def _read(path: Path) -> Fields:
    try:
        fields = json.loads(path.read_bytes())
    except ValueError:
        fields = None
    if not (isinstance(fields, dict) and fields.keys() & {"updated", "dcdft_version"}):
        raise InputError(f"{path}: is damaged, or was not written by dcdft. Check the folder's name.")
    return fields


def _from_results(path: Path) -> Fields:
    """For the folder of a release that kept no status."""
    results = _read(path)
    fields: Fields = {"state": "finished" if results.get("converged") else "not converged"}
    fields["updated"] = path.stat().st_mtime
    fields |= {"step": results.get("steps"), "energy_drift": results.get("energy_drift")}
    return fields | {key: results[f"{key}s"][-1] for key in ("time", "temperature") if results.get(f"{key}s")}


def read_status(folder: Path) -> Fields:
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Give a run's output folder, such as {folder.stem}.out.")
    is_held = is_locked(folder)  # first, since a run writes its last state before it lets go
    if (folder / _NAME).exists():
        fields = _read(folder / _NAME)
    elif (folder / "results.json").exists():
        fields = _from_results(folder / "results.json")
    elif is_held:
        fields = {"updated": time.time()}
    else:
        raise InputError(f"{folder}: no run has left its status or results there. Check the folder's name.")
    if is_held:
        fields |= {"state": "running", "reason": None}
    elif is_held is not None and fields.get("state") == "running":
        fields |= {"state": "killed", "reason": "it ended without a word"}
    fields["seconds_since_update"] = max(time.time() - fields.pop("updated"), 0.0)
    return {key: value for key, value in fields.items() if value is not None}


def format_status(status: Fields) -> str:
    state, where = status["state"], f", as process {status.get('process')} on {status.get('host')}"
    if state == "running" and "host" in status:
        state += where
    elif "reason" in status:
        state += f": {status['reason']}"
    forms = {
        "step": ("step", "{}" + (f" of {status['steps']}" if "steps" in status else "")),
        "quantum_step_count": ("steps by DFT", "{}"),
        "relative_force_error": ("force field's error", "{:.1%} of the rms force"),
        "time": ("time", "{:g} fs"),
        "temperature": ("temperature", "{:.1f} K"),
        "energy": ("energy", "{:.6f} eV"),
        "energy_drift": ("conserved energy drift", "{:.4f} meV/atom/ps"),
        "pressure": ("pressure", "{:.3f} GPa"),
        "volume": ("volume", "{:.3f} A^3"),
        "max_force": ("largest force", "{:.5f} eV/A"),
        "max_stress": ("largest stress", "{:.3f} GPa"),
    }
    rows = {"state": state} | {name: form.format(status[key]) for key, (name, form) in forms.items() if key in status}
    if status.get("seconds_left"):
        rows["time left"] = clock_time(status["seconds_left"]) + ", after --restart" * (status["state"] != "running")
    if "step" not in status and "progress" in status:
        rows["progress"] = status["progress"]
    rows["last heard from"] = f"{clock_time(status['seconds_since_update'])} ago"
    return "\n".join([f"dcdft {status.get('command', 'run')}", *(f"  {name:<26}{text}" for name, text in rows.items())])
