"""Commands that take a config or a run directory."""

from pathlib import Path
from typing import Any

import click

from glrsim.api.options import RunOptions
from glrsim.cli.execution import execution_options, run_and_print
from glrsim.errors import InputError, printable


def _read_overrides(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, Any]:
    from glrsim.config.document import parse_value

    overrides = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {pair}: write KEY=VALUE, as in --set estimator.samples=1e5.")
        try:
            overrides[key.strip()] = parse_value(text)
        except InputError as error:
            raise InputError(error.message, place=f"--set {key}") from None
    return overrides


set_option = click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_read_overrides,
    help="Change a config entry, as in estimator.samples=1e5.",
)


@click.command()
@click.argument("configs", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="CONFIG...")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The run directory; with several configs, their parent.  [default: results/<config name>]",
)
@set_option
@execution_options
def run(configs: tuple[Path, ...], out: Path | None, overrides: dict[str, Any], options: RunOptions) -> None:
    """Run configs, and write their tables, figures and report.

    Running the same command again computes only what is missing.
    """
    paths = (
        [out] if out and len(configs) == 1 else [(out or Path("results")) / config.stem for config in configs]
    )
    if len(set(paths)) < len(paths):
        raise InputError("two configs have the same name, and would share a directory. Run them separately.")
    results = run_and_print(list(zip(configs, paths, strict=True)), overrides, options)
    raise SystemExit(0 if all(result.complete or result.detached for result in results) else 1)


@click.command()
@click.argument("run_dir", type=click.Path(path_type=Path))
def status(run_dir: Path) -> None:
    """Show a run's done, failed and pending work."""
    from glrsim.api import running
    from glrsim.report.terminal import print_status

    print_status(running.status(run_dir))


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@set_option
@click.option("--latex", is_flag=True, help="Print formulas as LaTeX.")
def explain(config: Path, overrides: dict[str, Any], latex: bool) -> None:
    """Check a config; show its estimators, their weights and the work ahead."""
    from glrsim.api import running

    click.echo(printable(running.explain(config, overrides=overrides, latex=latex)))


@click.command()
@click.argument("run_dir", type=click.Path(path_type=Path))
def plot(run_dir: Path) -> None:
    """Draw a run's figures and report again, from its CSV files."""
    from glrsim.api import plotting

    for path in plotting.plot(run_dir):
        click.echo(path)
