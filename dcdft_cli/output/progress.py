"""Progress on standard error: one flushed line per step, and on a terminal a bar beneath them."""

import sys
from typing import Any


def tell(line: str) -> None:
    """Print to standard error. A log that has no room is no reason to lose a run."""
    try:
        print(line, file=sys.stderr, flush=True)
    except BrokenPipeError:
        raise
    except OSError:
        pass


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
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
        if self._bar:
            self._bar.update(self._bar.task_ids[0], description=label, completed=min(max(fraction, 0), 1))

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None
