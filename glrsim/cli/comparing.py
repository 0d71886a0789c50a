"""The command that compares fits."""

from pathlib import Path

import click

_FORMATS = {"loglik": ".3f", "aic": ".2f", "delta_aic": ".2f", "bic": ".2f", "statistic": ".3f"}


@click.command()
@click.argument("run_dirs", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="RUN_DIR...")
@click.option("--nested", is_flag=True, help="Take smaller models as special cases of larger ones.")
def compare(run_dirs: tuple[Path, ...], nested: bool) -> None:
    """Compare fits to the same data: AIC, BIC and likelihood-ratio tests."""
    from glrsim.api import comparing
    from glrsim.report.terminal import print_table

    comparison = comparing.compare(*run_dirs, nested=nested)
    for title, table in (("", comparison.fits), ("\nLikelihood-ratio tests\n", comparison.tests)):
        if len(table):
            click.echo(title, nl=False)
            shown = table.dropna(axis="columns", how="all")
            rows = [
                [
                    format(value, _FORMATS.get(name, ".3g") if isinstance(value, float) else "")
                    for name, value in row.items()
                ]
                for row in shown.to_dict("records")
            ]
            print_table(list(shown.columns), rows)
