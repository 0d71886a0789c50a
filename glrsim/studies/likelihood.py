"""The claims of Peng, Fu, Heidergott and Lam (2020) on ordinary fits."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from glrsim.store.result import Run
from glrsim.studies import exact
from glrsim.studies.claims import Claim, Estimate, below, cells, equals, exceeds, stated, where

_PRINTED_RECURSION = 0.339


def fits_of(run: Run) -> pd.DataFrame:
    return where(run.replications, quantity="fitted")


def by_estimator(rows: pd.DataFrame, column: str = "estimate") -> pd.DataFrame:
    return rows.pivot(index="replication", columns="estimator", values=column)


def simulated(rows: pd.DataFrame) -> list[str]:
    """The labels of the paper's estimator, by rising M."""
    return [label for label in rows["estimator"].unique() if label.startswith("M=")]


def _distances(rows: pd.DataFrame, reference: str) -> pd.DataFrame:
    """Of every estimator from the reference, in the reference's standard errors."""
    values = by_estimator(rows)
    return values.sub(values[reference], axis=0).abs().div(by_estimator(rows, "std_error")[reference], axis=0)


def approaches_mle(run: Run) -> Iterator[Claim]:
    """Where the MLE has no closed form, `auto` stands for it."""
    for cell, rows in cells(run, fits_of(run)):
        mle = "exact MLE" if "exact MLE" in set(rows["estimator"]) else "auto"
        distance, labels = _distances(rows, mle), simulated(rows)
        if labels[1:]:
            gain = Estimate.of_mean(distance[labels[0]] - distance[labels[-1]])
            yield stated(
                exceeds(f"{labels[-1]} ends nearer the MLE than {labels[0]}{cell}: gain, in s.e.", gain)
            )
        for label in labels[-1:]:
            yield stated(
                below(f"{label} ends within 1 s.e. of the MLE{cell}", Estimate.of_mean(distance[label]), 1)
            )
        if mle != "auto":
            yield below(
                f"auto ends within 0.1 s.e. of the MLE{cell}", Estimate.of_mean(distance["auto"]), 0.1
            )


def mean_trajectories(run: Run) -> Iterator[Claim]:
    """The paper finds the MLE within the error band of each mean trajectory of Figure 1."""
    values = by_estimator(rows := fits_of(run))
    for label in simulated(rows):
        mean = Estimate.of_mean(values[label])
        yield stated(
            equals(f"The mean of {label} agrees with the MLE", mean, float(values["exact MLE"].mean()))
        )
    fewer, more = (values[label].std() for label in simulated(rows))
    error = fewer / more / math.sqrt(len(values) - 1)
    yield stated(
        exceeds("More samples give a smaller standard error: ratio", Estimate(fewer / more, error), 1)
    )


def upper_tail(run: Run) -> Iterator[Claim]:
    """Shows that the rows far above the median are what keeps the paper's estimator from the MLE."""
    distance = _distances(fits_of(run), "auto")
    for label in distance.filter(like="upper tail"):
        plain = f"M={label.partition('(')[2].rstrip(')')}"
        gain = Estimate.of_mean(distance[plain] - distance[label])
        yield exceeds(f"With upper_tail, {plain} ends nearer the MLE: gain, in s.e.", gain)


def near_input_mle(run: Run) -> Iterator[Claim]:
    label = simulated(rows := fits_of(run))[-1]
    distance = _distances(rows, "input MLE")[label]
    yield stated(below(f"{label} ends within 1 s.e. of the input MLE", Estimate.of_mean(distance), 1))


def centred_on_truth(run: Run) -> Iterator[Claim]:
    values = by_estimator(rows := fits_of(run))
    for label in (*simulated(rows)[-2:], "auto", "input MLE"):
        claim = equals(f"Right model: mean of {label}", Estimate.of_mean(values[label]), 0.0, scale=0.2)
        yield stated(claim, label != "auto")


def variant_of(run: Run) -> tuple[str, float]:
    model = run.info["config"]["data"]["model"]
    eta = model.get("parameters", {}).get("eta", 0.4) if isinstance(model, dict) else 0.4
    return ("Switching arrivals" if eta else "First regime only"), eta


def misspecified(run: Run) -> Iterator[Claim]:
    values, (variant, eta) = by_estimator(rows := fits_of(run)), variant_of(run)
    claim = equals(f"{variant}: mean of input MLE", Estimate.of_mean(values["input MLE"]), 0.0, scale=0.2)
    yield stated(claim, eta > 0)
    for label in (*simulated(rows)[-2:], "auto"):
        shift = Estimate.of_mean(values[label] - values["input MLE"])
        yield stated(
            exceeds(f"{variant}: {label} lies above input MLE, by", shift), eta > 0 and label != "auto"
        )


def score_factor(run: Run) -> Iterator[Claim]:
    rows = where(run.summary, quantity="density_derivative")
    z = float(rows["at"].iloc[0])
    truth = z * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    text = (
        f"A density's derivative, which by our calculation the printed recursion puts at {_PRINTED_RECURSION}"
    )
    claim = equals(text, Estimate.of_row(rows), truth, Estimate(_PRINTED_RECURSION))
    yield stated(replace(claim, published=None))


def sine(run: Run) -> Iterator[Claim]:
    rows = run.summary[np.isclose(run.summary["at"], 0.5)]
    yield equals(
        "The density of sin X at 0.5, over its roots", Estimate.of_row(rows), exact.sine_density(0.5)
    )


def small_gain(run: Run) -> Iterator[Claim]:
    values = by_estimator(fits_of(run)).iloc[0]
    short = (values - values["exact MLE"]).abs()
    text = "Without noise, gain 0.01 ends further from the MLE than gain 0.03, by"
    yield exceeds(text, Estimate(short["gain 0.01"] - short["gain 0.03"]))
