"""The command that runs the papers' studies."""

from pathlib import Path
from typing import Any

import click

from glrsim.api.options import RunOptions
from glrsim.cli.execution import execution_options
from glrsim.cli.running import set_option


@click.command()
@click.argument("studies", nargs=-1, metavar="[STUDY]...")
@click.option(
    "--scale",
    type=click.Choice(["quick", "full"]),
    default="quick",
    show_default=True,
    help="Small samples, or the papers' own.",
)
@click.option(
    "--max-replications",
    type=click.IntRange(min=2),
    metavar="N",
    help="Cap each study's replications. Raising the cap later computes only the new ones.",
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where to write.  [default: results/reproduce-<scale>]",
)
@set_option
@execution_options
def reproduce(
    studies: tuple[str, ...],
    scale: str,
    max_replications: int | None,
    out: Path | None,
    overrides: dict[str, Any],
    options: RunOptions,
) -> None:
    """Run the papers' studies, and judge their claims.

    `glrsim list` names the studies; by default all are run. Running the same command again computes only
    what is missing.
    """
    from glrsim.api.reproducing import judge, run_studies
    from glrsim.report.terminal import say

    out = out or Path("results", f"reproduce-{scale}")
    complete, detached = True, False
    for result in run_studies(studies, out, scale, max_replications, overrides, options):
        detached |= result.detached
        complete &= result.complete or result.detached
        if not options.quiet and not result.detached:
            say(f"{result.info['name']}: {'done' if result.complete else 'partial'}")
    if detached:
        again = ", without --force," * options.force
        click.echo(f"Slurm has the work of {out}. Run this command again{again} to collect it.")
        return
    for study, rows in judge(out).groupby("study", sort=False):
        for source, whose in (("paper", "the paper's claims"), ("glrsim", "our own checks")):
            if len(counts := rows.loc[rows["source"] == source, "verdict"].value_counts()):
                click.echo(f"{study:15} {whose + ':':20}" + ", ".join(f"{n} {x}" for x, n in counts.items()))
    if not options.quiet:
        say(f"README.md, report.html and verdicts.csv are in {out}")
    raise SystemExit(0 if complete else 1)
