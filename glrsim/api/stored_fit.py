"""Takes a fit up again from its run's tables, without its data file and without fitting."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glrsim.config.forms import form_of
from glrsim.config.from_fit import FitChoice
from glrsim.config.models import expand_model
from glrsim.data.files.options import with_frames_named
from glrsim.data.options import NewRowSettings
from glrsim.data.stored import StoredReader
from glrsim.distributions.sample_files import sample_files
from glrsim.errors import GlrsimError, InputError, at_key, warn
from glrsim.runner.collect import sweep_column
from glrsim.runner.deadline import limited_derivation
from glrsim.settings import Level, Settings, validate
from glrsim.store.fits import chosen_fit, config_of, draws_of, stored_tables, uncertainty_of
from glrsim.store.result import Run
from glrsim.streams import Stream
from glrsim.tasks.from_fit import parameters_of
from glrsim.tasks.posterior_tables import central
from glrsim.tasks.prior_from import prior_keys

if TYPE_CHECKING:
    from glrsim.prediction.base import Forecaster

_OF_THE_RUN = ("seed", "sweep", "parameters_from", "prior_from", "predict", "derived")


class StoredFit:
    """Raises InputError unless `choice` leaves one finished fit. Files of the model start from `folder`."""

    def __init__(self, run: Run, choice: FitChoice, folder: Path, must_converge: bool = True) -> None:
        from glrsim.tasks.fit import FitTask  # whose libraries are slow to load
        from glrsim.tasks.posterior import PosteriorTask

        name = str(run.directory or "this result")
        self.estimates, self.chosen = chosen_fit(choice, run, name, must_converge)
        self.run, self.stream = run, Stream(run.info["seed"], ("stored fit",))
        tables = stored_tables(run, self.chosen, name, "priors")
        config = self._config(tables["model_values"]) | (
            prior_keys(tables["priors"]) if len(tables["priors"]) else {}
        )
        settings = validate(form_of(run.info["config"]["task"], config["model"]).settings, config)
        given = settings.data.model_copy(update={"simulate": None, "model": None})
        reader = StoredReader(given, tables["rows"], tables["labels"])
        with sample_files(folder), limited_derivation():
            kind = PosteriorTask if settings.has_prior else FitTask
            self.task = kind(settings.model_copy(update={"data": given}), folder, reader)

    def _config(self, values: pd.DataFrame) -> dict[str, Any]:
        """Of the chosen cell, with the values that the parameters had there."""
        config = {key: x for key, x in config_of(self.run, self.chosen).items() if key not in _OF_THE_RUN}
        model = expand_model(config["model"])
        held = {x["parameter"]: x["value"] for x in values.to_dict("records")}
        return {**config, "model": {**model, "parameters": parameters_of(model) | held}, "replications": 1}

    @cached_property
    def forecaster(self) -> "Forecaster":
        from glrsim.prediction.base import Fitted

        task, data = self.task, self.task.source.layout
        plan, rows = (
            task.plans[self.chosen["estimator"]],
            self.estimates.set_index("parameter", drop=False).loc[list(task.box.names)],
        )
        if (draws := draws_of(self.run, rows, self.chosen)) is not None:
            return task.forecaster(plan, Fitted(data, central(draws), np.diag(draws.var(0)), False, draws))
        uncertainty = uncertainty_of(self.run, rows, self.chosen)
        covariance = uncertainty.covariance if uncertainty else np.full((len(rows),) * 2, np.nan)
        return task.forecaster(
            plan, Fitted(data, rows["estimate"].to_numpy(float), covariance, plan.follows_likelihood)
        )

    def predictions(self, wanted: Mapping[str, Any], level: float | None) -> pd.DataFrame:
        settings, forecaster = self.task.settings, self.forecaster
        with at_key("predict"):
            asked = validate(NewRowSettings, with_frames_named(wanted))
        level = validate(_Level, {"level": level or settings.level}).level
        new = self.task.read_new_rows(asked, Path())
        forecaster.warnings[:] = new.notes
        table = forecaster.predict(new, level, self.stream)
        for message in forecaster.warnings:
            warn(message)
        return pd.DataFrame(table, copy=False)


class _Level(Settings):
    level: Level


def further_tables(run: Run, folder: Path) -> dict[str, pd.DataFrame]:
    """Those of a run's first fit that only a report needs, so that a run leaves them out."""
    if "rows" not in run.tables or "summaries" in run.tables or not run.complete:
        return {}
    from glrsim.prediction.summaries import effect_table, summary_table

    first = run.replications.iloc[0]
    cell = {key: first[sweep_column(key)] for key in run.info["config"].get("sweep") or ()}
    try:
        fit = StoredFit(
            run,
            FitChoice(run=run, estimator=first["estimator"], replication=1, cell=cell),
            folder,
            "draws" not in run.tables,
        )
    except InputError:  # a fit that did not converge, of which its warnings tell
        return {}
    forecaster = fit.forecaster
    try:
        tables = {
            "summaries": summary_table(forecaster.summaries(fit.stream.child("copies"))),
            "effects": effect_table(forecaster.effects(fit.stream.child("effects")), forecaster.data),
        }
        if (draws := forecaster.fitted.draws) is not None:
            tables["densities"] = fit.task.densities(draws, fit.stream)  # type: ignore[attr-defined]
    except GlrsimError as error:
        warn(f"the report has no simulated copies of the data, as {error.message}")
        return {}
    return {name: table.assign(**fit.chosen) for name, table in tables.items() if len(table)}
