"""The claims of Peng, Fu, Heidergott and Lam (2020), and of the paper on grid-based least squares."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from glrsim.report.charts import Chart, colour, panels, shared_legend
from glrsim.store.result import Result
from glrsim.studies import exact
from glrsim.studies.claims import INCONCLUSIVE, Claim, Estimate, below, cells, equals, exceeds, where

_TABLE_1 = {"true": Estimate(4.3, 0.04), "output": Estimate(4.8, 0.04), "input": Estimate(2.5, 0.02)}
_FROM_UNIFORM_STARTS = Estimate(2.86, 0.05)
_PRINTED_RECURSION = Estimate(0.339)
_REGIME_MUS, _FITTED_MUS = (0.0, 2.0), (1.0, 1.0)
_SETTLED = 0.25  # standard errors that the last three iterates may span
_ETA = "model.parameters.eta"


def _fits(run: Result) -> pd.DataFrame:
    return where(run.replications, quantity="fitted")


def _by_estimator(rows: pd.DataFrame, column: str = "estimate") -> pd.DataFrame:
    return rows.pivot(index="replication", columns="estimator", values=column)


def _simulated(rows: pd.DataFrame) -> list[str]:
    """The labels of the paper's estimator, by rising M."""
    return [label for label in rows["estimator"].unique() if label.startswith("M=")]


def approaches_mle(run: Result) -> Iterator[Claim]:
    """Distances are in the MLE's own standard errors. Where it has no closed form, `auto` stands for it."""
    for cell, rows in cells(run, _fits(run)):
        values, labels = _by_estimator(rows), _simulated(rows)
        mle = "exact MLE" if "exact MLE" in values else "auto"
        distance = values.sub(values[mle], axis=0).abs().div(_by_estimator(rows, "std_error")[mle], axis=0)
        if labels[1:]:
            gain = Estimate.of_mean(distance[labels[0]] - distance[labels[-1]])
            yield exceeds(f"{labels[-1]} ends nearer the MLE than {labels[0]}{cell}: gain, in s.e.", gain)
        for label in labels[-1:]:
            yield below(f"{label} ends within 1 s.e. of the MLE{cell}", Estimate.of_mean(distance[label]), 1)
        if mle != "auto":
            yield below(
                f"auto ends within 0.1 s.e. of the MLE{cell}", Estimate.of_mean(distance["auto"]), 0.1
            )


def centred_on_truth(run: Result) -> Iterator[Claim]:
    values = _by_estimator(rows := _fits(run))
    for label in (_simulated(rows)[-1], "auto", "input MLE"):
        yield equals(f"Right model: mean of {label}", Estimate.of_mean(values[label]), 0.0, scale=0.2)


def _variant(run: Result) -> tuple[str, float]:
    model = run.info["config"]["data"]["model"]
    eta = model.get("parameters", {}).get("eta", 0.4) if isinstance(model, dict) else 0.4
    return ("Switching arrivals" if eta else "First regime only"), eta


def misspecified(run: Result) -> Iterator[Claim]:
    values, (variant, _) = _by_estimator(rows := _fits(run)), _variant(run)
    yield equals(f"{variant}: mean of input MLE", Estimate.of_mean(values["input MLE"]), 0.0, scale=0.2)
    for label in (_simulated(rows)[-1], "auto"):
        shift = Estimate.of_mean(values[label] - values["input MLE"])
        yield exceeds(f"{variant}: {label} lies above input MLE, by", shift)


def _fitted_thetas(fits: Result) -> Iterator[tuple[str, str, Estimate]]:
    values = _by_estimator(rows := _fits(fits))
    for kind, label in (("output", _simulated(rows)[-1]), ("output", "auto"), ("input", "input MLE")):
        yield kind, label, Estimate.of_mean(values[label])


def _mean_at(fitted: Result, theta: float, horizon: int) -> Estimate:
    """The logarithm of the mean is nearly linear in theta."""
    rows = where(fitted.summary, quantity="mean", horizon=horizon).sort_values("at")
    mean, error = (np.interp(theta, rows["at"], np.log(rows[name])) for name in ("estimate", "std_error"))
    return Estimate(math.exp(mean), math.exp(error))


def system_times(true: Result, fitted: Result, fits: Result) -> Iterator[Claim]:
    variant, eta = _variant(fits)
    truth = Estimate.of_row(where(true.summary, {_ETA: eta}, quantity="mean", horizon=10))
    expected = float(exact.mean_system_times(0, _REGIME_MUS, eta).mean())
    yield equals(f"{variant}: true mean of 10 system times", truth, expected, _TABLE_1["true"])
    for kind, label, theta in _fitted_thetas(fits):
        mean = _mean_at(fitted, theta.value, 10)
        from_fit = theta.error * exact.slope(lambda at: _mean_at(fitted, at, 10).value, theta.value)
        yield equals(
            f"{variant}: fitted by {label}, at theta={theta.value:.3f}",
            Estimate(mean.value, math.hypot(mean.error, from_fit)),
            float(exact.mean_system_times(theta.value, _FITTED_MUS).mean()),
            _TABLE_1[kind],
        )


def draw_system_times(true: Result, fitted: Result, *variants: Result) -> Chart:
    figure, grid = panels(len(variants))
    for axes, fits in zip(grid, variants, strict=True):
        variant, eta = _variant(fits)
        rows = where(true.summary, {_ETA: eta}, quantity="mean")
        horizons = list(rows["horizon"])
        _curve(axes, horizons, [Estimate.of_row(where(rows, horizon=k)) for k in horizons], "true model", 0)
        for index, (_, label, theta) in enumerate(_fitted_thetas(fits), 1):
            means = [_mean_at(fitted, theta.value, k) for k in horizons]
            _curve(axes, horizons, means, f"fitted by {label}", index)
        axes.set(title=variant, xlabel="customers, k", ylabel="mean of the first k system times")
    shared_legend(figure)
    caption = "System times in the true and the fitted queues, ± one standard error of the 10,000 runs."
    return Chart("system-times", caption, figure)


def _curve(axes: Axes, at: list[int], means: list[Estimate], label: str, index: int) -> None:
    values, errors = [mean.value for mean in means], [mean.error for mean in means]
    axes.errorbar(at, values, errors, color=colour(index), marker="os^v"[index], markersize=4, label=label)


def _queue(run: Result) -> str:
    return "Stable queue" if run.info["config"]["model"]["parameters"]["arrival_mu"] else "Queue as printed"


def rating_trajectories(run: Result) -> Iterator[Claim]:
    rows = where(run.summary, quantity="fitted").set_index("estimator")
    kernel, unit = rows.loc["GSMLE(infinity)", "estimate"], rows.loc["auto", "std_error"]
    for label in [label for label in rows.index if label.startswith("GSMLE(1")]:
        distance = Estimate(abs(rows.loc[label, "estimate"] - kernel) / unit)
        claim = below(f"{_queue(run)}: {label} ends within 1 s.e. of GSMLE(infinity)", distance, 1)
        paths = (where(run.trajectories, estimator=each)["value"] for each in (label, "GSMLE(infinity)"))
        settled = all(np.ptp(path.tail(3).to_numpy()) < _SETTLED * unit for path in paths)
        yield claim if settled else replace(claim, verdict=INCONCLUSIVE)


def rating_starts(run: Result) -> Iterator[Claim]:
    values = _by_estimator(_fits(run))
    paper, auto = (Estimate.of_mean(values[label]) for label in ("GSMLE(infinity)", "auto"))
    yield equals(f"{_queue(run)}: mean from uniform starts", paper, published=_FROM_UNIFORM_STARTS, scale=0.5)
    yield equals(f"{_queue(run)}: mean of auto", auto, float(_fits(run)["truth"].iloc[0]), scale=0.5)


def score_factor(run: Result) -> Iterator[Claim]:
    rows = where(run.summary, quantity="density_derivative")
    z = float(rows["at"].iloc[0])
    truth = z * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    text = "The density's derivative, against what the printed recursion gives"
    yield equals(text, Estimate.of_row(rows), truth, _PRINTED_RECURSION)


def sine(run: Result) -> Iterator[Claim]:
    rows = run.summary[np.isclose(run.summary["at"], 0.5)]
    yield equals(
        "The density of sin X at 0.5, over its roots", Estimate.of_row(rows), exact.sine_density(0.5)
    )


def small_gain(run: Result) -> Iterator[Claim]:
    values = _by_estimator(_fits(run)).iloc[0]
    short = (values - values["exact MLE"]).abs()
    text = "Without noise, gain 0.01 ends further from the MLE than gain 0.03, by"
    yield exceeds(text, Estimate(short["gain 0.01"] - short["gain 0.03"]))


def least_squares_limit(run: Result) -> Iterator[Claim]:
    fits = _fits(run)
    for cell, own in cells(run, fits[fits["estimator"] != "mle"]):
        for (label, name), rows in own.groupby(["estimator", "parameter"], sort=False):
            held, count = rows["truth"].between(rows["ci_low"], rows["ci_high"]), len(rows)
            share = Estimate(held.mean(), math.sqrt(0.95 * 0.05 / count))
            yield equals(f"Coverage of 95% intervals: {label}, {name}{cell}", share, 0.95, scale=0.2)
            squares = ((rows["estimate"] - rows["truth"]) / rows["std_error"]) ** 2
            ratio = Estimate(squares.mean(), math.sqrt(2 / count))
            yield equals(f"Squared error over H⁻¹CH⁻¹/n: {label}, {name}{cell}", ratio, 1.0)


def least_squares_work(run: Result) -> Iterator[Claim]:
    fits = where(run.summary, quantity="fitted")
    for cell, rows in cells(run, fits):
        values = rows.pivot(index="parameter", columns="estimator", values="estimate")
        errors = where(rows, estimator="cls").set_index("parameter")["std_error"]
        for label in values.columns.drop("cls"):
            distance = Estimate(((values[label] - values["cls"]).abs() / errors).max())
            yield below(f"The {label} end within 1 s.e. of the exact minimiser{cell}", distance, 1)
    rows = where(fits, estimator="paper's grids")
    power = np.polyfit(np.log(rows["data.simulate"].astype(float)), np.log(rows["samples"].astype(float)), 1)
    yield exceeds("The paper's work grows faster than n³: exponent", Estimate(power[0]), 3)
