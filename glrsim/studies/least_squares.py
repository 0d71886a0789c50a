"""The claims of the paper on grid-based conditional least squares."""

import math
from collections.abc import Iterator

import numpy as np

from glrsim.store.result import Run
from glrsim.studies.claims import Claim, Estimate, below, cells, equals, exceeds, where
from glrsim.studies.likelihood import fits_of


def limit_law(run: Run) -> Iterator[Claim]:
    fits = fits_of(run)
    for cell, own in cells(run, fits[fits["estimator"] != "mle"]):
        for (label, name), rows in own.groupby(["estimator", "parameter"], sort=False):
            held, count = rows["truth"].between(rows["ci_low"], rows["ci_high"]), len(rows)
            share = Estimate(held.mean(), math.sqrt(0.95 * 0.05 / count))
            yield equals(f"Coverage of 95% intervals: {label}, {name}{cell}", share, 0.95, scale=0.2)
            squares = ((rows["estimate"] - rows["truth"]) / rows["std_error"]) ** 2
            ratio = Estimate(squares.mean(), math.sqrt(2 / count))
            yield equals(f"Squared error over H⁻¹CH⁻¹/n: {label}, {name}{cell}", ratio, 1.0)


def work(run: Run) -> Iterator[Claim]:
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
