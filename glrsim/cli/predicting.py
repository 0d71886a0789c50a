"""The command that predicts from a stored fit."""

from pathlib import Path
from typing import Any

import click

from glrsim.cli.running import set_option
from glrsim.errors import InputError

_SHOWN_ROWS = 60


@click.command()
@click.argument("run_dir", type=click.Path(path_type=Path))
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option(
    "--steps", type=click.IntRange(min=1), metavar="N", help="Go on for so many steps after the data."
)
@click.option("--level", type=float, metavar="P", help="Of the intervals.  [default: the fit's]")
@click.option("--estimator", metavar="LABEL", help="Whose fit to use, if the run has several.")
@click.option("--out", type=click.Path(path_type=Path), metavar="CSV", help="Write all the predictions here.")
@set_option
def predict(
    run_dir: Path,
    file: Path | None,
    steps: int | None,
    level: float | None,
    estimator: str | None,
    out: Path | None,
    overrides: dict[str, Any],
) -> None:
    """Predict new rows in FILE, or the next steps, from a stored fit.

    --set gives further keys of a config's `predict`, as in covariates.load=[5,20], and chooses a sweep's
    cell, as in cell={data.simulate: 200}.
    """
    from glrsim.api.running import load
    from glrsim.config.overrides import overridden
    from glrsim.report.tables import prediction_cells
    from glrsim.report.terminal import print_table, say
    from glrsim.store.files import write_new_table

    if not (file or steps or overrides):
        raise InputError("say what to predict: give a FILE of new rows, or --steps N.")
    keys: dict[str, Any] = {"steps": steps, "level": level, "estimator": estimator} | overridden(
        {}, overrides
    )
    table = load(run_dir).predict(file, **keys)
    print_table(*prediction_cells(table[:_SHOWN_ROWS]))
    if out:
        write_new_table(out, table)
    if len(table) > _SHOWN_ROWS:
        say(
            f"{len(table) - _SHOWN_ROWS:,} more rows are in {out}."
            if out
            else f"--out CSV writes all {len(table):,} rows."
        )
