"""Printing and plotting the table that a command gives."""

import json
from collections.abc import Callable
from pathlib import Path

from dcdft.analysis.table import Table


def show_table(
    compute: Callable[[], Table], as_json: bool, plot: Path | None = None, logarithmic: str = "", speaks: bool = True
) -> None:
    """The figure's path is checked before the work. A rank that never `speaks` only takes part in that work."""
    if plot:
        from dcdft_cli.output import plots  # matplotlib is slow to import

        plots.check_figure_path(plot)
    table = compute()
    if speaks:
        print(json.dumps(table.to_dict()) if as_json else table.to_text(), flush=True)
        if plot:
            plots.plot_table(table, plot, logarithmic)
