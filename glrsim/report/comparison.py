"""Information criteria and likelihood-ratio tests between fits to the same data."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glrsim.config.models import expand_model
from glrsim.config.overrides import overridden, sweep_cells
from glrsim.errors import InputError, listing
from glrsim.inference.options import FittedParameter
from glrsim.report.tables import sweep_value
from glrsim.runner.collect import sweep_column, swept_cell
from glrsim.store.result import Run
from glrsim.tasks.from_fit import parameters_of

SIGNIFICANCE = 0.05
_TEST_COLUMNS = ["null", "alternative", "df", "statistic", "mc_error", "p_value"]


@dataclass(frozen=True)
class Comparison:
    """Over replications, figures are means, and `rejected` is the share of tests with p below 0.05."""

    fits: pd.DataFrame  # the best AIC or evidence first
    tests: pd.DataFrame  # one row per nested pair
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Entry:
    """One estimator in one sweep cell of one run."""

    label: str
    model: dict[str, Any]
    free: dict[str, Any]
    logliks: pd.DataFrame  # by replication

    @property
    def structure(self) -> str:
        kept = {
            key: value
            for key, value in self.model.items()
            if key not in ("name", "description", "parameters")
        }
        return json.dumps(kept, sort_keys=True).replace(" ", "")

    def bounds(self, name: str) -> tuple[float, float]:
        low, high = FittedParameter(bounds=(self.free[name] or {}).get("bounds") or (None, None)).bounds
        return low if isinstance(low, float) else -np.inf, high if isinstance(high, float) else np.inf

    def restricts(self, other: "_Entry") -> bool:
        """Whether this is the other fit with some of its free parameters held fixed."""
        if self.structure != other.structure or not set(self.free) < set(other.free):
            return False
        own, theirs = self.model.get("parameters", {}), other.model.get("parameters", {})
        return all(
            other.bounds(name)[0] <= value <= other.bounds(name)[1]
            if name in other.free
            else theirs.get(name) == value
            for name, value in own.items()
            if name not in self.free
        )


def compare_runs(runs: Sequence[Run], assume_nested: bool) -> Comparison:
    warnings: list[str] = []
    names = [run.directory.name if run.directory else run.info["name"] for run in runs]
    if len(set(names)) < len(names):
        names = [str(run.directory or f"run {number}") for number, run in enumerate(runs, 1)]
    if any(run.info["config"]["task"] == "posterior" for run in runs):
        return _by_evidence(runs, names)
    entries = [
        entry for run, name in zip(runs, names, strict=True) for entry in _entries(run, name, warnings)
    ]
    if not entries:
        raise InputError(
            "none of these fits has a log-likelihood of the data. Compare maximum likelihood fits."
        )
    shared = _shared_replications(entries, warnings)
    fits = pd.DataFrame([_criteria(entry, shared) for entry in entries]).sort_values("aic", ignore_index=True)
    fits.insert(fits.columns.get_loc("bic"), "delta_aic", fits["aic"] - fits["aic"].min())
    tests = []
    for null, alternative in permutations(entries, 2):
        if null.restricts(alternative) or (assume_nested and len(null.free) < len(alternative.free)):
            tests.append(_test(null, alternative, shared, warnings))
    if not tests and len({len(entry.free) for entry in entries}) > 1:
        warnings.append(
            "no fit is another with some parameters held fixed, so there is no likelihood-ratio test. "
            "If the smaller models are special cases of the larger ones, add --nested."
        )
    return Comparison(fits, pd.DataFrame(tests) if tests else pd.DataFrame(columns=_TEST_COLUMNS), warnings)


def _by_evidence(runs: Sequence[Run], names: Sequence[str]) -> Comparison:
    entries, warnings = [], list[str]()
    for run, name in zip(runs, names, strict=True):
        if run.info["config"]["task"] != "posterior":
            raise InputError(
                f"{name} is no posterior. Compare posteriors with posteriors, and fits with fits."
            )
        rows, keys = run.replications, [*run.info["sweep_columns"], "estimator"]
        if rows.empty or (rows := rows[rows["quantity"] == "log_evidence"]).empty:
            raise InputError(
                f"{name} has no evidence, as it is unfinished or a prior is flat without end. Give each a "
                "law."
            )
        varying = [key for key in keys if rows[key].nunique(dropna=False) > 1]
        for _, own in rows.groupby(keys, sort=False, dropna=False):
            label = ", ".join([name, *(f"{key}={sweep_value(own[key].iloc[0])}" for key in varying)])
            entries.append(_Entry(label, {}, {}, own.set_index("replication")))
            warnings += [f"{label} did not converge, so its evidence may be off."] * (
                not own["converged"].all()
            )
    shared = _shared_replications(entries, warnings)
    fits = pd.DataFrame([_criteria(x, shared) for x in entries]).rename(columns={"loglik": "log_evidence"})
    fits = fits[["fit", "observations", "log_evidence", "mc_error"]].sort_values(
        "log_evidence", ascending=False, ignore_index=True
    )
    logs = fits["log_evidence"].to_numpy(float)
    fits = fits.assign(log_bayes_factor=logs - logs.max(), probability=special.softmax(logs))
    return Comparison(fits, pd.DataFrame(columns=_TEST_COLUMNS), warnings)


def _entries(run: Run, name: str, warnings: list[str]) -> Iterator[_Entry]:
    config = run.info["config"]
    if config["task"] != "fit":
        raise InputError(f"{name} is a run of task: {config['task']}. Only fits can be compared.")
    if run.replications.empty:
        raise InputError(f"{name} has no finished fit. `glrsim status` says why.")
    logliks = run.replications[run.replications["quantity"] == "loglik"]
    for values in sweep_cells(config.get("sweep")):
        cell, of_cell = overridden(config, values), run.replications
        for key, value in values.items():
            of_cell = of_cell[of_cell[sweep_column(key)].map(sweep_value) == sweep_value(swept_cell(value))]
        rows = of_cell[of_cell["quantity"] == "loglik"]
        free = [cell["fit"]] if isinstance(cell["fit"], str) else cell["fit"]
        for estimator, fits in rows.groupby("estimator", sort=False):
            parts = [name, *(f"{key}={sweep_value(swept_cell(value))}" for key, value in values.items())]
            label = ", ".join(parts + [str(estimator)] * (logliks["estimator"].nunique() > 1))
            if fits["data_checksum"].isna().any() or fits["estimate"].isna().any():
                warnings.append(f"{label} is left out: it has no log-likelihood of the data.")
                continue
            if not fits["converged"].all():
                warnings.append(f"{label} did not always converge, so its log-likelihood may be too low.")
            given = free if isinstance(free, dict) else dict.fromkeys(free)
            fitted = of_cell.loc[
                (of_cell["quantity"] == "fitted") & (of_cell["estimator"] == estimator), "parameter"
            ]
            entries = {x: given.get(x, given.get(x.partition("[")[0])) for x in fitted}
            model = expand_model(cell["model"])
            yield _Entry(
                label, {**model, "parameters": parameters_of(model)}, entries, fits.set_index("replication")
            )


def _shared_replications(entries: list[_Entry], warnings: list[str]) -> list[int]:
    shared = sorted(set.intersection(*(set(entry.logliks.index) for entry in entries)))
    if longer := [entry.label for entry in entries if len(entry.logliks) > len(shared)]:
        warnings.append(
            f"only the {len(shared)} replications that all fits have are used; {listing(longer)} had more."
        )
    first = entries[0]
    for other in entries[1:]:
        mine, theirs = first.logliks.loc[shared], other.logliks.loc[shared]
        if not shared or (mine["data_checksum"] != theirs["data_checksum"]).any():
            raise InputError(
                f"{first.label} and {other.label} were fitted to different data, so their likelihoods cannot "
                "be compared. Fit both to one file, with the same keys for how it was recorded ('where', "
                "'rounded', 'censored' and so on); simulated data need one model and one seed."
            )
        if (mine["observations"] != theirs["observations"]).any():
            counts = [int(rows["observations"].iloc[0]) for rows in (mine, theirs)]
            raise InputError(
                f"{first.label} explains {counts[0]} observations and {other.label} {counts[1]}, as a model "
                "with 'previous' or a lag conditions on the first rows that it lacks. Give each such model a "
                "fixed 'initial', or write the shorter one as the longer with a parameter held at 0."
            )
    return shared


def _criteria(entry: _Entry, shared: list[int]) -> dict[str, Any]:
    rows, size = entry.logliks.loc[shared], len(entry.free)
    loglik, observations = rows["estimate"].mean(), rows["observations"].mean()
    return {
        "fit": entry.label,
        "parameters": size,
        "observations": round(observations),
        "loglik": loglik,
        "mc_error": np.sqrt(np.square(rows["mc_error"]).sum()) / len(rows),
        "aic": 2 * size - 2 * loglik,
        "bic": size * np.log(observations) - 2 * loglik,
    }


def _test(null: _Entry, alternative: _Entry, shared: list[int], warnings: list[str]) -> dict[str, Any]:
    small, large = null.logliks.loc[shared], alternative.logliks.loc[shared]
    statistics, errors = (
        2 * (large["estimate"] - small["estimate"]),
        2 * np.hypot(large["mc_error"], small["mc_error"]),
    )
    df = len(alternative.free) - len(null.free)
    if (statistics < -5 * errors - 1e-3).any():
        warnings.append(
            f"{null.label} fits better than {alternative.label}, which therefore is not at its "
            "maximum or does not contain it."
        )
    held = {name: value for name, value in null.model.get("parameters", {}).items() if name not in null.free}
    if edge := [
        name for name, value in held.items() if name in alternative.free and value in alternative.bounds(name)
    ]:
        warnings.append(
            f"{null.label} holds {listing(edge)} on a bound of {alternative.label}, so that p-value "
            "is too large."
        )
    p_values = special.chdtrc(df, statistics.clip(lower=0))
    row = dict(
        zip(
            _TEST_COLUMNS,
            (null.label, alternative.label, df, statistics.mean(), np.linalg.norm(errors) / len(shared)),
            strict=False,
        )
    )
    if small["data_checksum"].nunique() == 1:
        return {**row, "p_value": special.chdtrc(df, max(statistics.mean(), 0))}
    share = np.mean(p_values < SIGNIFICANCE)
    return {
        **row,
        "p_value": np.nan,
        "rejected": share,
        "std_error": np.sqrt(share * (1 - share) / len(shared)),
    }
