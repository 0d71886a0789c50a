"""The command that compares fits."""

from pathlib import Path

import click

_FORMATS = {
    "loglik": ".3f",
    "log_evidence": ".3f",
    "log_bayes_factor": ".2f",
    "aic": ".2f",
    "delta_aic": ".2f",
    "bic": ".2f",
    "statistic": ".3f",
}


@click.command()
@click.argument("run_dirs", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="RUN_DIR...")
@click.option("--nested", is_flag=True, help="Take smaller models as special cases of larger ones.")
@click.option(
    "--out",
    "--csv",
    "out",
    type=click.Path(path_type=Path),
    metavar="CSV",
    help="Write the table here, and any tests to NAME-tests.csv.",
)
def compare(run_dirs: tuple[Path, ...], nested: bool, out: Path | None) -> None:
    """Compare fits to the same data: AIC, BIC and likelihood-ratio tests; or posteriors, by evidence."""
    from glrsim.api import comparing
    from glrsim.report.terminal import print_table
    from glrsim.store.files import write_new_table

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
    if out:
        write_new_table(out, comparison.fits)
    if out and len(comparison.tests):
        write_new_table(out.with_stem(f"{out.stem}-tests"), comparison.tests)
