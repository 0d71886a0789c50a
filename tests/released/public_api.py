"""Uses every public Python name of glrsim 0.1.0, as a user's script might. It must keep running as it is."""

import io
import json
from contextlib import chdir, redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import glrsim
from glrsim import (
    Comparison,
    GlrsimError,
    InputError,
    NotApplicableError,
    Result,
    RunError,
    Status,
    compare,
    explain,
    fit,
    load,
    plot,
    reproduce,
    run,
    status,
)

NAMES = [
    *("Comparison", "GlrsimError", "InputError", "NotApplicableError", "Result", "RunError", "Status"),
    *("compare", "explain", "fit", "load", "plot", "reproduce", "run", "status"),
]
RACE = {
    "task": "sensitivity",
    "model": {
        "parameters": {"theta": 1.5},
        "inputs": {"x1": "exponential(rate=1)", "x2": "exponential(rate=1)"},
        "output": "x1 < theta * x2",
    },
    "estimator": {"name": "glr", "samples": 20_000},
    "seed": 1,
}
LINE = {
    "parameters": {"level": 0, "slope": 0},
    "inputs": {"e": "normal(mean=0, sd=1)"},
    "output": "level + slope * dose + e",
}
# Each with the backend that it needs.
CLUSTER_OPTIONS = {
    "scheduler": ("unused", "dask"),
    "partition": ("short", "slurm"),
    "time": ("2:00:00", "slurm"),
    "memory": ("2G", "slurm"),
    "account": ("lab", "slurm"),
    "array_width": (10, "slurm"),
    "detach": (True, "slurm"),
}


def raised(kind, function, *arguments, **options):
    try:
        function(*arguments, **options)
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__}")


def estimates(result, quantity):
    return result.summary.query("quantity == @quantity")["estimate"].to_numpy()


def assert_solves_the_race(result, theta):
    rows = result.summary.set_index("quantity")
    for quantity, exact in (("mean", theta / (1 + theta)), ("derivative", (1 + theta) ** -2)):
        assert abs(rows.loc[quantity, "estimate"] - exact) < 4.5 * rows.loc[quantity, "std_error"] < 0.02


def names():
    assert set(NAMES) <= set(glrsim.__all__) and set(NAMES) <= set(dir(glrsim))


def running():
    with redirect_stderr(io.StringIO()) as said:
        result = run(RACE, jobs=1)
    assert isinstance(result, Result) and not said.getvalue()
    assert result.directory is None and not list(Path().iterdir())
    assert result.complete is True and result.detached is False
    assert result.warnings == result.failures == []
    assert result.trajectories.empty and len(result.replications) == 2
    pd.testing.assert_frame_equal(result.tables["summary"], result.summary)
    assert result.info["seed"] == 1
    assert_solves_the_race(result, 1.5)
    built = Result(tables=result.tables, info=result.info, directory=None, detached=True)
    assert built.complete and built.detached

    Path("race.yaml").write_text(json.dumps(RACE), "utf-8")
    run("race.yaml", "out", jobs=1)
    changed = {"model.parameters.theta": 3}
    assert "holds another run" in str(raised(InputError, run, RACE, "out", overrides=changed))
    options = {"overrides": changed, "progress": True, "backend": "local", "jobs": 1}
    forced = run(config=Path("race.yaml"), out=Path("out"), force=True, **options)
    assert_solves_the_race(forced, 3)
    with redirect_stderr(io.StringIO()) as said:
        run("race.yaml", "out", force=False, **options)
    assert "already done" in said.getvalue()

    stored = load(directory="out")
    assert stored.directory == forced.directory == Path("out")
    assert stored.info == json.loads(Path("out/run.json").read_text("utf-8"))
    assert stored.summary["estimate"].tolist() == forced.summary["estimate"].tolist()

    Path("out/report.html").unlink()
    page, *figures = plot(directory="out")
    assert page == Path("out/report.html") and page.is_file()
    assert figures and all(path.read_bytes().startswith(b"\x89PNG") for path in figures)

    state = status(directory="out")
    assert isinstance(state, Status)
    assert (state.done, state.failed, state.pending) == (stored.info["units"]["total"], 0, 0)
    assert {"cell", "estimator", "done", "failed", "pending"} <= set(state.work)
    assert state.failures == [] and state.running is False and "complete" in state.advice
    assert Status(work=state.work, failures=[], running=True, advice="").done == state.done


def cluster_options():
    """The local backend refuses each by name, which shows that it is known, and no cluster is needed."""
    for name, (value, backend) in CLUSTER_OPTIONS.items():
        for error in (
            raised(InputError, run, RACE, backend="local", **{name: value}),
            raised(InputError, reproduce, "discrepancy-sine", out="refused", **{name: value}),
        ):
            assert f"--{name.replace('_', '-')} needs --backend {backend}" in str(error)


def fitting():
    dose = np.linspace(-1, 1, 40)
    response = 1 + 0.5 * dose + np.random.default_rng(1).normal(size=40)
    slope, level = np.polyfit(dose, response, 1)
    logliks = stats.norm.logpdf([response - level - slope * dose, response - level]).sum(1)

    full = fit(model=LINE, data=response, parameters=["level", "slope"], covariates={"dose": dose}, level=0.9)
    assert_allclose(estimates(full, "fitted"), [level, slope], atol=1e-4)
    assert_allclose(full.summary["ci_high"][0], level + stats.norm.ppf(0.95) / np.sqrt(40), atol=1e-3)
    assert {"iteration", "parameter", "value"} <= set(full.trajectories)
    flat = fit(LINE, list(response), "level", covariates={"dose": list(dose)}, estimator="auto", seed=1)
    assert flat.info["seed"] == 1
    bounded = fit(LINE, response, {"level": {"start": 3, "bounds": [2, 4]}}, covariates={"dose": dose})
    assert_allclose(estimates(bounded, "fitted"), 2, atol=1e-4)
    assert any("bound" in message for message in bounded.warnings)

    comparison = compare(flat, full)
    assert isinstance(comparison, Comparison) and comparison.warnings == []
    fits = comparison.fits.sort_values("parameters", ascending=False)
    assert {"fit", "observations", "loglik", "mc_error", "delta_aic"} <= set(fits)
    assert_allclose(fits["aic"], [4, 2] - 2 * logliks, atol=1e-4)
    assert_allclose(fits["bic"], np.log(40) * np.array([2, 1]) - 2 * logliks, atol=1e-4)
    statistic = 2 * (logliks[0] - logliks[1])
    assert {"null", "alternative", "mc_error"} <= set(comparison.tests)
    expected = [[1, statistic, stats.chi2.sf(statistic, 1)]]
    assert_allclose(comparison.tests[["df", "statistic", "p_value"]], expected, atol=1e-4)
    assert Comparison(fits=comparison.fits, tests=comparison.tests, warnings=["a"]).warnings == ["a"]

    constant = {"parameters": {"level": 0}, "inputs": LINE["inputs"], "output": "level + e"}
    run({"task": "fit", "model": constant, "data": {"values": response.tolist()}, "fit": ["level"]}, "other")
    unrelated = compare("other", full, nested=False)
    assert unrelated.tests.empty and unrelated.warnings
    assert_allclose(compare(Path("other"), full, nested=True).tests["statistic"], statistic, atol=1e-4)

    # Each subject's first row is taken as given.
    series = response.reshape(2, 20) - 1
    before, after = series[:, :-1].ravel(), series[:, 1:].ravel()
    panel = fit("ar1", series.ravel(), {"theta": {"bounds": [-1, 1]}}, subject=np.repeat(["a", "b"], 20))
    assert_allclose(estimates(panel, "fitted"), before @ after / (before @ before), atol=1e-4)
    assert panel.summary["observations"][0] == 38


def explaining():
    text = explain(RACE)
    assert "theta" in text and "Work: 1 unit" in text
    assert "Work: 3 units" in explain(config=RACE, overrides={"replications": 3}, latex=False)
    assert "\\theta" in explain(RACE, latex=True) and "\\theta" not in text


def reproducing():
    options = {"scale": "quick", "max_replications": 2, "force": True, "progress": False}
    verdicts = reproduce(
        "discrepancy-sine", out="paper", overrides={"seed": 7}, backend="local", jobs=1, **options
    )
    assert (verdicts["verdict"] == "reproduced").sum() == 1
    pd.testing.assert_frame_equal(verdicts, pd.read_csv("paper/verdicts.csv"))
    assert load("paper/discrepancy-sine").info["seed"] == 7
    assert "quick" in str(raised(InputError, reproduce, "discrepancy-sine", out="paper", scale="full"))
    assert "at least 2" in str(raised(InputError, reproduce, out="paper", max_replications=1))


def errors():
    assert issubclass(GlrsimError, Exception) and issubclass(NotApplicableError, InputError)
    assert issubclass(InputError, GlrsimError) and issubclass(RunError, GlrsimError)
    Path("typo.yaml").write_text("task: fitt\nmodel: ar1\n", "utf-8")
    error = raised(InputError, explain, "typo.yaml")
    assert (error.key, error.place, error.exit_code) == (("task",), "typo.yaml:1", 2)
    assert "Did you mean 'fit'?" in error.message
    assert str(error) == f"typo.yaml:1: task: {error.message}"
    assert str(GlrsimError(message="wrong", key=("a", 0), place="b")) == "b: a.0: wrong"
    raised(NotApplicableError, run, RACE | {"estimator": "ipa"})

    endless = {"task": "simulate", "model": "mm1k", "horizon": 1000, "max_events": 10, "seed": 1}
    assert raised(RunError, run, endless, jobs=1).exit_code == 1
    partial = run(endless | {"sweep": {"max_events": [10, 10_000]}}, jobs=1)
    assert partial.complete is False and len(partial.failures) == 1 and "max_events" in partial.failures[0]


if __name__ == "__main__":
    for part in (names, running, cluster_options, fitting, explaining, reproducing, errors):
        with TemporaryDirectory() as folder, chdir(folder):
            part()
