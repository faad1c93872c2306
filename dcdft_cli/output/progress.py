"""Progress on standard error: one flushed line per step, and on a terminal a bar beneath them."""

import sys
from collections.abc import Callable
from typing import Any


def tell(line: str) -> None:
    """Print to standard error. A log that has no room is no reason to lose a run."""
    try:
        print(line, file=sys.stderr, flush=True)
    except BrokenPipeError:
        raise
    except OSError:
        pass


def clock_time(seconds: float) -> str:
    days, rest = divmod(round(seconds), 86400)
    return f"{days:.4g} d " * (days > 0) + f"{rest // 3600}:{rest // 60 % 60:02d}:{rest % 60:02d}"


class Progress:
    def __init__(self, enabled: bool, on_step: Callable[[str], None] = lambda line: None) -> None:
        self._enabled, self._on_step = enabled, on_step
        self._bar: Any = None

    def say(self, line: str) -> None:
        if self._enabled:
            tell(line)

    def step(self, line: str, label: str, fraction: float) -> None:
        """Print a line, and move the bar."""
        if self._enabled and self._bar is None and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TimeElapsedColumn()
            self._bar = progress.Progress(*columns, console=Console(stderr=True, soft_wrap=True), transient=True)
            self._bar.add_task(label, total=1)
            self._bar.start()
        self.say(line)
        self._on_step(line)
        if self._bar:
            self._bar.update(self._bar.task_ids[0], description=label, completed=min(max(fraction, 0), 1))

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
