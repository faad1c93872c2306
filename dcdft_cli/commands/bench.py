"""dcdft bench"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Any

import click

from dcdft_cli.options import JSON_TABLE, OVERRIDES, option

_MEASURES: dict[str, Callable[..., Any]] = {}  # by subcommand: what computes its table
_LENGTH = click.FloatRange(0.1, 1000)
_COUNT = click.IntRange(1)
_METHODS = ("plain", "lean", "recombined")
_methods = option(
    "--method",
    click.Choice(_METHODS),
    "A divide-and-conquer method to test. Repeat it for several. By default all are tested.",
    name="methods",
    multiple=True,
)
_axes = option(
    "--axis",
    click.IntRange(1, 3),
    "A cell vector along which to copy the cell. Repeat it for several.",
    default=[1],
    name="axes",
    multiple=True,
)
_copies = partial(
    option, "--copies", _COUNT, "A number of copies of the cell to try. Repeat it for several.", multiple=True
)
_iterations = option(
    "--iterations", _COUNT, "Stop each run after this many iterations. By default it runs until it converges."
)
_ranks = option(
    "--ranks",
    _COUNT,
    "A number of MPI ranks to try. Repeat it for several. The default is 1, 2, 4 and so on, up to the cores.",
    multiple=True,
)
_launcher = click.option(
    "--launcher",
    metavar="WORDS",
    help='The command that starts MPI ranks, up to their number. The default is "mpiexec -n".',
)


@dataclass(frozen=True)
class Bench:
    settings: Any
    comm: Any
    say: Callable[[str], None]

    def case(self) -> Any:
        from dcdft.errors import InputError
        from dcdft_cli.benchmarks.cases import Case

        if self.comm.size > 1:
            raise InputError("This benchmark starts its own processes. Run it without mpiexec.")
        return Case.from_settings(self.settings)


@click.group(invoke_without_command=True)
@click.option("--json", "as_json", is_flag=True, help="With no COMMAND: print one JSON object instead of the tables.")
@click.pass_context
def bench(context: click.Context, as_json: bool) -> None:
    """Measure speed and accuracy on this machine.

    Each COMMAND takes your own INPUT, and without one, rattled silicon or liquid water. With no COMMAND, this runs
    kernels, size and buffer on silicon, which takes a minute or two.
    """
    if context.invoked_subcommand:
        return
    from dcdft_cli.output.failures import reporting_failures

    found = {}
    with reporting_failures() as (comm, _):
        for command in kernels, size, buffer:
            defaults = command.make_context(command.name, []).params
            del defaults["as_json"], defaults["plot"]
            found[command.name] = _MEASURES[command.name](comm, **defaults)
    if as_json:
        print(json.dumps({name: table.to_dict() for name, table in found.items()}))
    else:
        print("\n\n".join(f"# dcdft bench {name}\n{table.to_text()}" for name, table in found.items()))


def _benchmark(
    cells: tuple[int, int, int], logarithmic: str = "", divided: bool = True, material: str = "silicon",
    accuracy: str = "low",
) -> Callable[[Callable[..., Any]], Any]:  # fmt: skip
    """Make a subcommand of a function that takes a Bench and returns a Table. The rest describes its BuiltIn."""

    def decorate(function: Callable[..., Any]) -> Any:
        def measure(comm: Any, input: Path | None, overrides: tuple[str, ...], system: str, **options: Any) -> Any:
            from dcdft_cli.benchmarks.cases import BuiltIn, input_or_built_in
            from dcdft_cli.output.progress import Progress

            with input_or_built_in(input, overrides, BuiltIn(system, cells, divided, accuracy)) as settings:
                return function(Bench(settings, comm, Progress(comm.rank == 0).say), **options)

        @bench.command(function.__name__)
        @click.argument("input", type=click.Path(path_type=Path), required=False)
        @option(
            "--system",
            click.Choice(["silicon", "water"]),
            "The material to run if there is no INPUT. Water needs the 'spms' extra.",
            default=material,
        )
        @OVERRIDES
        @JSON_TABLE
        @option("--plot", click.Path(path_type=Path), "Draw a figure (.png, .pdf or .svg).", metavar="FIGURE")
        @wraps(function)
        def command(as_json: bool, plot: Path | None, **options: Any) -> None:
            from dcdft_cli.output.failures import reporting_failures
            from dcdft_cli.output.tables import show_table

            with reporting_failures() as (comm, _):
                show_table(lambda: measure(comm, **options), as_json, plot, logarithmic, speaks=comm.rank == 0)

        _MEASURES[function.__name__] = measure
        return command

    return decorate


@_benchmark((2, 2, 2), divided=False)
def kernels(run: Bench) -> Any:
    """Speed of the inner loops on one core, against its rates for matrix products and memory."""
    from dcdft_cli.benchmarks.kernels import kernel_rates

    return kernel_rates(run.case().plan())


@_benchmark((1, 1, 1), "xy")
@_copies(default=[4, 8, 16, 32])
@_axes
@option(
    "--method",
    click.Choice(_METHODS),
    "A divide-and-conquer method to time. Repeat it for several.",
    default=_METHODS[1:],
    name="methods",
    multiple=True,
)
@option(
    "--conventional-up-to",
    click.IntRange(0),
    "Also solve systems of up to this many atoms without dividing them.",
    default=128,
    metavar="ATOMS",
)
@_iterations
def size(
    run: Bench,
    copies: tuple[int, ...],
    axes: tuple[int, ...],
    methods: tuple[str, ...],
    conventional_up_to: int,
    iterations: int | None,
) -> Any:
    """Time and peak memory against atoms, with exponents and the crossover to conventional DFT.

    INPUT's cell is repeated along with its domains.counts; with none, each copy is one domain.
    """
    from dcdft_cli.benchmarks.scaling import size_scaling

    case = run.case()
    cases = [case.repeated(count, [axis - 1 for axis in axes]) for count in sorted(set(copies))]
    return size_scaling(cases, methods, conventional_up_to, iterations, run.say)


@_benchmark((2, 2, 1), divided=False, material="water", accuracy="normal")
@_copies(default=[1])
@option("--steps", click.IntRange(2), "The number of time steps. The later half of them is timed.", default=9)
@option(
    "--axis",
    click.IntRange(1, 3),
    "A cell vector along which to copy the cell. Repeat it for several. By default, all.",
    name="axes",
    multiple=True,
)
def md(run: Bench, copies: tuple[int, ...], steps: int, axes: tuple[int, ...]) -> Any:
    """Time and peak memory of molecular dynamics. With no INPUT, of 32 water molecules with steps of 0.5 fs."""
    from dcdft_cli.benchmarks.dynamics import step_costs

    return step_costs(run.case(), sorted(set(copies)), [axis - 1 for axis in axes], steps, run.say)


@bench.command()
@click.argument("elements", nargs=-1)
@OVERRIDES
@option("--volumes", click.IntRange(4), "The number of volumes for each crystal.", default=7)
@option(
    "--record",
    click.Path(path_type=Path, dir_okay=False),
    "Keep each energy in this file, and do not compute again those that it holds.",
    metavar="FILE",
)
@JSON_TABLE
def delta(
    elements: tuple[str, ...], overrides: tuple[str, ...], volumes: int, record: Path | None, as_json: bool
) -> None:
    """The Delta test: equations of state of the ELEMENTS' crystals, against all-electron results.

    With no ELEMENTS it takes all 71, which needs hours. It runs at high accuracy. Choose the potentials with --set,
    as in --set pseudopotentials.library=spms.
    """
    from dcdft_cli.benchmarks.delta import Record, delta_test
    from dcdft_cli.output.failures import reporting_failures
    from dcdft_cli.output.progress import Progress
    from dcdft_cli.output.tables import show_table

    with reporting_failures() as (comm, _):
        kept, say = Record(record, comm), Progress(comm.rank == 0).say
        show_table(lambda: delta_test(elements, overrides, volumes, kept, say), as_json, speaks=comm.rank == 0)


def _over_ranks(
    run: Bench, case_for: Callable[[int], Any], ranks: tuple[int, ...], launcher: str | None, iterations: int | None
) -> Any:
    from dcdft.base.parallel.threads import core_count
    from dcdft_cli.benchmarks.cases import find_launcher
    from dcdft_cli.benchmarks.scaling import rank_scaling

    counts = sorted(set(ranks)) or [2**n for n in range(max(core_count(), 2).bit_length())]
    words = find_launcher(launcher) if counts[-1] > 1 else []
    return rank_scaling({count: case_for(count) for count in counts}, words, iterations, run.say)


@_benchmark((16, 1, 1), "x")
@_ranks
@_axes
@_launcher
@_iterations
def weak(run: Bench, axes: tuple[int, ...], **options: Any) -> Any:
    """Time, communication and memory per rank, with one copy of the cell for each rank."""
    case = run.case()
    return _over_ranks(run, lambda count: case.repeated(count, [axis - 1 for axis in axes]), **options)


@_benchmark((64, 1, 1), "x")
@_ranks
@_launcher
@_iterations
def strong(run: Bench, **options: Any) -> Any:
    """Time, communication and memory per rank, for one system on more and more ranks."""
    case = run.case()
    return _over_ranks(run, lambda _: case, **options)


@_benchmark((8, 1, 1), "y")
@option(
    "--buffer",
    _LENGTH,
    "A buffer to try, in Å. Repeat it for several.",
    default=(2, 3, 4, 5),
    name="buffers",
    multiple=True,
)
@_methods
def buffer(run: Bench, buffers: tuple[float, ...], methods: tuple[str, ...]) -> Any:
    """Error and cost against buffer, for INPUT's domains, next to conventional DFT on the same grid."""
    from dcdft.analysis.division_error import DivisionStudy

    return DivisionStudy(run.settings, run.comm, run.say).against_buffer(methods or _METHODS, sorted(buffers))


@_benchmark((8, 1, 1), "y")
@option(
    "--core",
    _LENGTH,
    "A core length to try, in Å. Repeat it for several. The default is from half to twice INPUT's.",
    name="sizes",
    multiple=True,
)
@_methods
def domains(run: Bench, sizes: tuple[float, ...], methods: tuple[str, ...]) -> Any:
    """Error and cost against the domains' size, along the axes that INPUT divides."""
    from dcdft.analysis.division_error import DivisionStudy

    return DivisionStudy(run.settings, run.comm, run.say).against_size(methods or _METHODS, sizes)


@_benchmark((2, 2, 2), divided=False)
@option(
    "--cutoff",
    click.FloatRange(1, 1000),
    "The cutoff of pw.x, in Ry. By default it loses as much energy as dft.accuracy allows.",
)
@option("--cores", _COUNT, "The number of threads for dcdft, and of ranks for pw.x. By default all cores are used.")
@_launcher
@option(
    "--up-to",
    click.FloatRange(0, min_open=True),
    "Stop pw.x once it has taken so many times as long, which gives a lower bound.",
    metavar="RATIO",
)
def espresso(run: Bench, cutoff: float | None, cores: int | None, launcher: str | None, up_to: float | None) -> Any:
    """The same ground state in dcdft and Quantum ESPRESSO's pw.x: their times, and how far the results differ."""
    from dcdft.base.parallel.threads import thread_count
    from dcdft_cli.benchmarks.espresso import side_by_side

    return side_by_side(run.case(), cutoff, cores or thread_count(), launcher, up_to, run.say)
