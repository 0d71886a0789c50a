"""Compares a fit's likelihood with a reference that is written out by hand."""

from pathlib import Path

import numpy as np
import pandas as pd

from glrsim.inference.likelihood import totals_of
from glrsim.inference.result import Fit
from glrsim.streams import Stream
from glrsim.tasks.registry import make_task


def task_of(folder, model, columns, data=None, **keys):
    """All the parameters are free. The column y, or those that start with y, hold the outputs."""
    pd.DataFrame(columns).to_csv(Path(folder) / "rows.csv", index=False)
    outputs = [name for name in columns if name.startswith("y")]
    source = {
        "file": "rows.csv",
        **({"columns": outputs} if outputs[1:] else {"column": "y"}),
        **(data or {}),
    }
    config = {"model": model, "data": source, "fit": list(model["parameters"]), **keys}
    return make_task(config, Path(folder))


def plan_of(task):
    return next(iter(task.plans.values()))


def assert_matches(task, kind, reference, tolerance=2e-5):
    """Away from the start, the log-likelihood is `reference(*theta)` and the score is its gradient."""
    plan = plan_of(task)
    assert type(plan).__name__ == kind
    theta = task.box.start * (1 + 0.05 * np.sin(1 + np.arange(len(task.box.start))))
    objective = plan.likelihoods(task.source.layout)[0].objective(16, Stream(0))
    found, steps = objective(theta), 1e-6 * np.eye(len(theta))
    np.testing.assert_allclose(
        [found.loglik, objective(theta, False).loglik], reference(*theta), atol=tolerance / 10, rtol=0
    )
    slopes = [(reference(*theta + step) - reference(*theta - step)) / 2e-6 for step in steps]
    summed = totals_of(objective)(theta)
    np.testing.assert_allclose([summed.loglik, *summed.score], [found.loglik, *found.score], atol=1e-9)
    np.testing.assert_allclose(found.score, slopes, rtol=tolerance, atol=tolerance)


def tables_at_start(task):
    start = task.box.start
    fit = Fit(start, start, start, 0, 0, True, None, [])
    tables = plan_of(task).diagnose(task.source.layout, fit, Stream(1)).tables
    return {name: pd.DataFrame(table) for name, table in tables.items()}
