"""Commands that take a config or a run directory."""

from pathlib import Path
from typing import Any

import click

from glrsim.errors import InputError


def _read_overrides(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, Any]:
    from glrsim.config.document import parse_value

    overrides = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {pair}: write KEY=VALUE, as in --set estimator.samples=1e5.")
        overrides[key.strip()] = parse_value(text)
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
@click.option("--jobs", type=click.IntRange(min=1), metavar="N", help="Workers.  [default: one per core]")
@click.option("--force", is_flag=True, help="Replace the run that the directory holds.")
@click.option("--quiet", is_flag=True, help="Print only results, warnings and errors.")
def run(
    configs: tuple[Path, ...],
    out: Path | None,
    overrides: dict[str, Any],
    jobs: int | None,
    force: bool,
    quiet: bool,
) -> None:
    """Run configs, and write their tables, figures and report."""
    from glrsim.api.running import carry_out, plan_for
    from glrsim.report.terminal import print_result, say
    from glrsim.store.directory import RunDirectory

    paths = (
        [out] if out and len(configs) == 1 else [(out or Path("results")) / config.stem for config in configs]
    )
    if len(set(paths)) < len(paths):
        raise InputError("two configs have the same name, and would share a directory. Run them separately.")
    directories = [RunDirectory(path) for path in paths]
    plans = [plan_for(*pair, overrides, force) for pair in zip(configs, directories, strict=True)]
    complete = True
    for plan, directory in zip(plans, directories, strict=True):
        if len(plans) > 1:
            click.echo(f"\n{plan.name}")
        result = carry_out(plan, directory, jobs=jobs, force=force, progress=not quiet)
        print_result(result)
        complete &= result.complete
        if not quiet:
            say(f"Tables, figures and report.html are in {directory.path}")
    raise SystemExit(0 if complete else 1)


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@set_option
@click.option("--latex", is_flag=True, help="Print formulas as LaTeX.")
def explain(config: Path, overrides: dict[str, Any], latex: bool) -> None:
    """Check a config; show its estimators, their weights and the work ahead."""
    from glrsim.api import running

    click.echo(running.explain(config, overrides=overrides, latex=latex))


@click.command()
@click.argument("run_dir", type=click.Path(path_type=Path))
def plot(run_dir: Path) -> None:
    """Draw a run's figures and report again, from its CSV files."""
    from glrsim.api import running

    for path in running.plot(run_dir):
        click.echo(path)
