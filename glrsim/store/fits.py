"""Reads one fit or posterior from a run, for another run that names it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glrsim.arrays import Floats
from glrsim.config.from_fit import KEY, PRIOR_KEY, FitChoice
from glrsim.config.models import expand_model
from glrsim.config.overrides import overridden, sweep_cells
from glrsim.errors import InputError, at_key, listing, suggest
from glrsim.inference.uncertainty import Uncertainty, skew_of
from glrsim.runner.collect import sweep_column, swept_cell
from glrsim.runner.plan import Readers
from glrsim.settings import validate
from glrsim.store.directory import RunDirectory
from glrsim.store.result import Run
from glrsim.tasks.from_fit import FittedParameters, parameters_of
from glrsim.tasks.posterior_tables import central, draw_column
from glrsim.tasks.prior_from import EarlierPosterior


def read_fits(given: object, folder: Path) -> list[FittedParameters]:
    """Of one fit or a list of them. Raises InputError."""
    if not isinstance(given, list | tuple):
        return [_read_fit(given, folder, "the given result")]
    if not given:
        raise InputError("the list is empty. Name a fit's directory, or remove the key.")
    fits = []
    for index, each in enumerate(given):
        with at_key(index):
            fits.append(_read_fit(each, folder, f"result {index + 1}"))
    return fits


def chosen_fit(
    choice: FitChoice, run: Run, name: str, must_converge: bool = True
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Its estimates' rows, and its values in the columns that tell a run's fits apart.

    Raises InputError unless the choice leaves exactly one fit, which is finished and has converged.
    """
    if (task := run.info["config"]["task"]) not in ("fit", "posterior"):
        raise InputError(f"{name} is a run of task: {task}. Give a fit's directory.")
    if not run.complete:
        units = run.info["units"]
        raise InputError(
            f"{name} is unfinished: {units['done']} of {units['total']} units are done. "
            "Run its config again to finish it."
        )
    rows = run.replications[run.replications["quantity"].isin(["fitted", "posterior"])]
    chosen = {}
    for key, column, value in _choices(choice, run):
        chosen[column] = _choose(rows[column], value, key, name)
        rows = rows[rows[column] == chosen[column]]
    if must_converge and (not rows["converged"].all() or (task == "fit" and rows["estimate"].isna().any())):
        raise InputError(
            f"the fit in {name} did not converge, so its estimates mean little. See its warnings, mend "
            "it and run it again."
        )
    return rows, chosen


def _read_fit(given: object, folder: Path, unnamed: str) -> FittedParameters:
    choice = validate(FitChoice, given)
    run, name = _opened(choice.run, folder, unnamed)
    rows, chosen = chosen_fit(choice, run, name)
    centre, uncertainty = rows["estimate"].to_numpy(float), uncertainty_of(run, rows, chosen)
    if (draws := draws_of(run, rows, chosen)) is not None:
        uncertainty = Uncertainty.of_draws(tuple(rows["parameter"]), draws - (centre := central(draws)))
    values = dict(zip(rows["parameter"], centre.tolist(), strict=True))
    held = parameters_of(run.info["config"]["model"])
    checksums = of_fit(run.replications, chosen).get("data_checksum", pd.Series()).dropna()
    is_swept = any(key.startswith("model") for key in run.info["sweep_columns"])
    return FittedParameters(
        name,
        values,
        uncertainty,
        {} if is_swept else held,
        len(run.warnings),
        next(iter(checksums), None),
    )


def _opened(run: object, folder: Path, unnamed: str) -> tuple[Run, str]:
    if isinstance(run, Run):
        return run, unnamed
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"expected the directory of a fit, not {run!r}.")
    path = folder / Path(run).expanduser()
    if not os.path.lexists(path):
        raise InputError(
            f"there is no {path}. The path is relative to the config. Run the fit first, with --out {path}."
        )
    return RunDirectory(path).read(), str(run)


def _choices(choice: FitChoice, run: Run) -> list[tuple[tuple[str, ...], str, Any]]:
    """For each thing that tells a run's fits apart: its key, its column, and the value that was chosen."""
    swept = list(run.info["config"].get("sweep") or ())
    for key in choice.cell:
        if key not in swept:
            raise InputError(f"the fit has no sweep over this key. {suggest(key, swept)}", ("cell", key))
    return [
        *((("cell", key), sweep_column(key), swept_cell(choice.cell.get(key))) for key in swept),
        (("estimator",), "estimator", choice.estimator),
        (("replication",), "replication", choice.replication),
    ]


def _choose(column: pd.Series, wanted: Any, key: tuple[str, ...], name: str) -> Any:
    held = column.drop_duplicates().tolist()
    if wanted is None and len(held) > 1:
        entry = f"{key[0]}: {held[0]}" if len(key) == 1 else f"cell: {{{key[1]}: {held[0]}}}"
        raise InputError(
            f"{name} holds several fits, by {key[-1]}: {listing(held, 5)}. Choose one with '{entry}', "
            f"which under '{KEY}' stands beside 'run'."
        )
    matches = [each for each in held if wanted is None or each == wanted or str(each) == str(wanted)]
    if not matches:
        raise InputError(f"{name} has no such fit. Choose from: {listing(held)}.", key)
    return matches[0]


def uncertainty_of(run: Run, rows: pd.DataFrame, chosen: dict[str, Any]) -> Uncertainty | None:
    """With the fit's simulation error on top of its statistical one."""
    table = run.tables.get("covariance")
    if table is None:
        return None
    if (table := of_fit(table, chosen)).empty:
        return None
    names = list(rows["parameter"])
    square = table.pivot(index="parameter", columns="other", values="covariance").loc[names, names]
    noise = rows["mc_error"].astype(float).fillna(0).to_numpy()
    level = chosen.get("level") or run.info["config"].get("level", 0.95)
    figures = rows[["estimate", "std_error", "ci_low", "ci_high"]].to_numpy(float).T
    skew = skew_of(figures[0], figures[1], figures[2:], level)
    return Uncertainty(tuple(names), square.to_numpy(float) + np.diag(noise**2), skew)


def draws_of(run: Run, rows: pd.DataFrame, chosen: Mapping[str, Any]) -> Floats | None:
    """A posterior's, of the parameters in these rows."""
    if "draws" not in run.tables or run.info["config"]["task"] != "posterior":
        return None
    return of_fit(run.tables["draws"], chosen)[list(map(draw_column, rows["parameter"]))].to_numpy(float)


def read_posterior(given: object, folder: Path) -> EarlierPosterior:
    """For `prior_from`. Raises InputError."""
    choice = validate(FitChoice, given)
    run, name = _opened(choice.run, folder, "the given result")
    if (task := run.info["config"]["task"]) != "posterior":
        raise InputError(f"{name} is a run of task: {task}. Give a posterior's directory.")
    chosen = chosen_fit(choice, run, name, must_converge=False)[1]
    tables = stored_tables(run, chosen, name, "priors", "chains", "particles")
    return EarlierPosterior(name, expand_model(config_of(run, chosen)["model"]), tables)


def stored_tables(run: Run, chosen: Mapping[str, Any], name: str, *further: str) -> dict[str, pd.DataFrame]:
    """Those from which a fit is taken up again. Raises InputError if the run lacks them."""
    tables = {
        x: of_fit(run.tables.get(x, pd.DataFrame()), chosen)
        for x in ("rows", "labels", "model_values", *further)
    }
    if tables["rows"].empty:
        raise InputError(
            f"{name} does not hold the fit's rows, as it is of a network, an earlier release or many "
            "simulated "
            "data sets. Run its config with --force, on one data set."
        )
    return tables


def config_of(run: Run, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """With the values of the chosen sweep cell."""

    def is_chosen(cell: Mapping[str, Any]) -> bool:
        return all(
            swept_cell(x) == chosen[sweep_column(key)] or str(swept_cell(x)) == str(chosen[sweep_column(key)])
            for key, x in cell.items()
        )

    stored = run.info["config"]
    return overridden(stored, next(filter(is_chosen, sweep_cells(stored.get("sweep")))))


def of_fit(table: pd.DataFrame, chosen: Mapping[str, Any]) -> pd.DataFrame:
    for column in chosen.keys() & set(table):
        table = table[table[column] == chosen[column]]
    return table


READERS: Readers = {KEY: read_fits, PRIOR_KEY: read_posterior}
