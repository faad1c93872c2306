"""A run's output folder: who holds it, what is in it, and what may be replaced."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from dcdft.drivers.dynamics.plumed_files import FOLDER, LOG
from dcdft.errors import DcdftError, InputError, warn
from dcdft.io.folder_lock import locked

_RESULTS = ("results.json", "report.txt", "checkpoint.h5", "checkpoint.previous.h5", "trajectory.xyz", "relaxed.xyz")
_BESIDE_RESULTS = ("trajectory.cut.xyz", "regions.png", "saddle.xyz", "path.png", "modes.xyz", "animation.xyz",
                   "spectrum.png", "training.xyz", "training.cut.xyz", "labelled.xyz")  # fmt: skip
_STATES = ("levels.txt", "dos.txt", "dos.png", "ldos.txt", "ldos.png", "pdos.txt", "pdos_atoms.txt", "pdos.png")


class OutputFolder:
    """Only rank 0 locks it and writes to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = ExitStack()
        self._still_held: Callable[[], bool] | None = None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path}: cannot write there ({error.strerror}). Choose another with -o.") from error

    def exists(self) -> bool:
        with self._writing():
            return self.path.is_dir()

    @property
    def is_locked(self) -> bool:
        return self._still_held is not None

    def lock(self) -> None:
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
            if not os.access(self.path, os.W_OK):
                raise PermissionError(13, "Permission denied")
            self._still_held = self._lock.enter_context(locked(self.path))

    def unlock(self) -> None:
        self._lock.close()

    def is_still_held(self) -> bool:
        """A folder of this name may by now be another run's."""
        return self._still_held is not None and self._still_held()

    def require_held(self) -> None:
        """Before each write."""
        if self.is_locked and not self.is_still_held():
            raise DcdftError(
                f"{self.path}: the output folder, or its lock, was removed or moved during the run, which stops here. "
                "If it was moved, continue from its checkpoint with -o and --restart."
            )

    def _present(self, names: Iterable[str]) -> list[Path]:
        return [self.path / name for name in names if (self.path / name).exists()]

    def results(self) -> list[Path]:
        """The files of an earlier run."""
        found = self._present(_RESULTS)
        return found and found + self._present(_BESIDE_RESULTS) + self._biases()

    def _biases(self) -> list[Path]:
        """PLUMED's files. Without its log, a folder of that name is the user's own."""
        found = (self.path / FOLDER).rglob("*") if self._present([f"{FOLDER}/{LOG}"]) else ()
        return [path for path in found if not path.is_dir()]

    def states(self) -> list[Path]:
        """The files of an earlier dcdft lcfo. Without its levels, files of such names are the user's own."""
        return [*self._present(_STATES), *self.path.glob("orbital_*.cube")] if self._present(_STATES[:1]) else []

    def refuse_to_overwrite(self) -> None:
        if found := self.results():
            raise InputError(
                f"{self.path} holds an earlier run ({found[0].name}). Continue it with --restart, "
                "replace it with --overwrite, or choose another folder with -o."
            )

    def remove(self, files: list[Path], inputs: Iterable[Path]) -> None:
        """All of them, or none if the run reads one."""
        read = set(map(os.path.realpath, inputs))
        for path in files:
            if os.path.realpath(path) in read:
                raise InputError(
                    f"{path}: this run reads the file, and --overwrite would delete it. "
                    "Copy it out of the folder, or choose another folder with -o."
                )
        if self.path / "results.json" in files and self._present(["lcfo/levels.txt"]):
            warn(f"{self.path / 'lcfo'} stays, but holds the states of the earlier run that is being replaced.")
        with self._writing():
            for path in files:
                path.unlink(missing_ok=True)
