"""The flags and the loop that every command that runs configs shares."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import click

from glrsim.api.options import ExecutionFlags, RunOptions

if TYPE_CHECKING:
    from glrsim.store.result import Run

_COUNT = click.IntRange(min=1)
_FLAGS = (
    click.option("--jobs", type=_COUNT, metavar="N", help="Workers.  [default: one per available core]"),
    click.option(
        "--backend", type=click.Choice(["local", "dask", "slurm"]), help="Where to compute.  [default: local]"
    ),
    click.option("--force", is_flag=True, help="Replace the run that the directory holds."),
    click.option("--quiet", is_flag=True, help="Print only results, warnings and errors."),
    click.option("--scheduler", metavar="ADDRESS", help="Dask: the scheduler.  [default: start one here]"),
    click.option("--partition", metavar="NAME", help="Slurm: the partition."),
    click.option("--time", metavar="LIMIT", help="Slurm: each job's limit, in minutes or as 4:00:00."),
    click.option("--memory", metavar="SIZE", help="Slurm: each job's memory, as in 4G."),
    click.option("--account", metavar="NAME", help="Slurm: the account to charge."),
    click.option(
        "--array-width", type=_COUNT, metavar="N", help="Slurm: jobs in the array.  [default: --jobs, or 16]"
    ),
    click.option("--detach", is_flag=True, help="Slurm: submit and return. Run again later to collect."),
)


def execution_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the execution flags to a command, which receives them as one argument, `options`."""

    @functools.wraps(command)
    def with_options(*, force: bool, quiet: bool, **arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in ExecutionFlags.__annotations__}
        command(**arguments, options=RunOptions(cast(ExecutionFlags, flags), force, quiet))

    return functools.reduce(lambda wrapped, flag: flag(wrapped), reversed(_FLAGS), with_options)


def run_and_print(
    runs: Sequence[tuple[Path, Path]], overrides: Mapping[str, Any], options: RunOptions
) -> list["Run"]:
    """Runs each config into its directory, and prints its summary as it ends."""
    from glrsim.api.running import run_all
    from glrsim.report.terminal import print_result, say

    results, shown = [], set[Path | None]()

    def show(result: "Run") -> None:
        if result.directory not in shown:
            shown.add(result.directory)
            if len(runs) > 1:
                click.echo(f"\n{result.info['name']}")
            print_result(result)

    for result in run_all(runs, overrides, options, show):
        results.append(result)
        if result.detached:
            click.echo(
                f"Slurm has the work of {result.directory}. `glrsim status {result.directory}` shows "
                f"progress; run this command again{', without --force,' * options.force} to collect it."
            )
            continue
        show(result)
        if not options.quiet:
            say(f"Tables, figures and report.html are in {result.directory}")
    return results
