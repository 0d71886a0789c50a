"""Short ways to build what tests need."""

import numpy as np

import glrsim
from glrsim.config.models import expand_model
from glrsim.likelihood.rows.model import RowModel
from glrsim.models.process.build import build_model
from glrsim.models.process.spec import ModelSpec
from glrsim.settings import validate


def built(model):
    return build_model(validate(ModelSpec, expand_model(model)))


def observation_of(model):
    return RowModel(built(model), ()).observation


def simulated(model, size, seed=1):
    config = {"task": "simulate", "model": model, "data": {"simulate": size}, "seed": seed}
    return glrsim.run(config).tables["data"]["output"].to_numpy()


def fitted(result):
    return result.summary[result.summary["quantity"] == "fitted"]


def loglik(result):
    return result.summary[result.summary["quantity"] == "loglik"].iloc[0]


def said(result):
    return " ".join(result.warnings)


def assert_within_errors(groups, exact, cap):
    """The mean over independent groups is within 4.5 standard errors, each of them at most `cap`."""
    groups = np.asarray(groups)
    error = groups.std(0, ddof=1) / np.sqrt(len(groups))
    assert error.max() <= cap
    assert np.all(np.abs(groups.mean(0) - exact) <= 4.5 * error + 1e-9), (groups.mean(0), exact, error)
