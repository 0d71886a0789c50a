"""Compares the rows of a summary with exact values."""

import numpy as np

import glrsim


def result_of(task, model, **keys):
    result = glrsim.run({"task": task, "model": model, "seed": 1, **keys}, jobs=1)
    assert not result.failures
    return result


def assert_rows(result, exact, cap=0.03, digits=1e-7):
    """`exact` maps (quantity, parameter) to its values in the summary's order, for every estimator.

    Each is within 4.5 standard errors, which are at most `cap` of the largest value.
    """
    for label, own in result.summary.groupby("estimator"):
        for (quantity, parameter), values in exact.items():
            rows = own[(own["quantity"] == quantity) & (own["parameter"].fillna("") == parameter)]
            values, error = np.atleast_1d(values), rows["std_error"].to_numpy(float)
            size, where = (
                np.abs(values).max(),
                (label, quantity, parameter, rows["estimate"].tolist(), values),
            )
            assert len(rows) == len(values) and (error <= cap * size).all(), (*where, error)
            assert (np.abs(rows["estimate"] - values) <= 4.5 * error + digits * size + 1e-12).all(), where


def slope(function, value, step=1e-4):
    return (np.asarray(function(value + step / 2)) - function(value - step / 2)) / step


def tail_measures(values, chances, level):
    """The quantile and the shortfall of a law on these values, straight from their definitions."""
    order = np.argsort(values)
    values, reached = values[order], np.cumsum(chances[order])
    in_tail = np.diff(np.maximum(reached, level), prepend=level)
    return values[np.argmax(reached >= level)], values @ in_tail / (1 - level)
