"""What spares a large fit its work must not change its answer, and a long one must say so."""

from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from support import fitted, said, simulated
from zoo import model

import glrsim
from glrsim import progress
from glrsim.inference import progress as timing

ROWS = 6_000
GENERATOR = np.random.default_rng(1)
X, NOISE = GENERATOR.normal(size=ROWS), GENERATOR.logistic(size=ROWS)
RARE = np.isin(np.arange(ROWS), [7, 11, 2_001, 3_003, 4_444, 5_005]).astype(float)
LOGIT = model({"a": 0, "b": 0, "c": 0}, {"y": "bernoulli(logistic(a + b * x + c * g))"}, "y")


@pytest.mark.parametrize("group", [RARE, GENERATOR.normal(size=ROWS)])
def test_a_logit_is_that_of_statsmodels_even_if_its_pilot_misses_a_group(group):
    y = (0.3 + X + NOISE > 0).astype(float)
    y[RARE > 0] = [0, 1, 1, 0, 1, 1]
    exact = sm.Logit(y, np.column_stack([np.ones(ROWS), X, group])).fit(disp=False)
    result = glrsim.fit(LOGIT, y, list("abc"), covariates={"x": X, "g": group})
    np.testing.assert_allclose(fitted(result)["estimate"], exact.params, atol=1e-6)
    np.testing.assert_allclose(fitted(result)["std_error"], exact.bse, rtol=1e-4)


def test_a_rare_group_with_one_outcome_still_runs_to_infinity():
    y = np.maximum(X + NOISE > 0, RARE)
    assert "c runs to infinity" in said(glrsim.fit(LOGIT, y, list("abc"), covariates={"x": X, "g": RARE}))


@pytest.mark.parametrize("side", [-1, 1])
def test_all_the_rows_decide_between_two_nearly_equal_maxima(side):
    z = side * (np.where(np.random.default_rng(2).permutation(ROWS) < 0.505 * ROWS, 10, -10) + X / 10)
    best = optimize.minimize_scalar(
        lambda m: -stats.cauchy.logpdf(z, m).sum(), bounds=sorted([5 * side, 15 * side])
    )
    result = glrsim.fit(
        model({"m": 0}, {"t": "student_t(1)"}, "m + t"), z, {"m": {"bounds": [-30, 30]}}, seed=1
    )
    assert fitted(result)["estimate"].item() == pytest.approx(best.x, abs=1e-3)


def test_the_number_of_threads_changes_no_digit():
    config = {"model": "iid_linear_t", "data": {"simulate": 2_100}, "fit": ["theta"], "seed": 1}
    one, three = (fitted(glrsim.run(config, jobs=jobs)) for jobs in (1, 3))
    columns = ["estimate", "std_error", "mc_error"]
    assert one[columns].equals(three[columns])


def test_a_long_fit_says_so_once_with_an_option_that_works(monkeypatch):
    z, statuses, notices = simulated("iid_linear_t", 100), [], []
    quiet = fitted(glrsim.fit("iid_linear_t", z, "theta", estimator="conditional", seed=1))
    for module, name in (
        (progress, "LONG_SECONDS"),
        (progress, "_SETTLING_SECONDS"),
        (timing, "_REVISION_SECONDS"),
    ):
        monkeypatch.setattr(module, name, -1)
    with progress.watching(progress.Audience(statuses.append, notices.append)):
        watched = fitted(glrsim.fit("iid_linear_t", z, "theta", estimator="conditional", seed=1))
    assert watched["estimate"].equals(quiet["estimate"])
    assert "of the statistical error (aim: 2%)" in statuses[-2]
    assert statuses[-1] == "profile of theta"
    notice, of_profile = notices
    assert "intervals: wald" in of_profile
    option, value = notice.split("'")[1].split(": ")
    capped = glrsim.fit(
        "iid_linear_t", z, "theta", estimator={"name": "conditional", option: int(value)}, seed=1
    )
    assert fitted(capped)["samples"].item() <= int(value)


def test_compiling_the_totals_is_not_taken_for_the_pace_of_a_fit(monkeypatch):
    compiled, clock, notices = set(), [0.0], []
    timed = timing.TimeEstimate.timed

    def slow_at_first(self, policy, objective, *arguments):
        def slowed(*point):
            clock[0] += 0 if (policy, arguments) in compiled else 100
            compiled.add((policy, arguments))
            return objective(*point)

        if hasattr(objective, "totals"):
            slowed.totals = objective.totals
        return timed(self, policy, slowed, *arguments)

    monkeypatch.setattr(timing.TimeEstimate, "timed", slow_at_first)
    monkeypatch.setattr(timing, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(timing, "_REVISION_SECONDS", -1)
    monkeypatch.setattr(progress, "_SETTLING_SECONDS", -1)
    model = {"parameters": {"m": 0, "s": 1}, "inputs": {"x": "normal(mean=m, sd=s)"}, "output": "x"}
    with progress.watching(progress.Audience(lambda _: None, notices.append)):
        glrsim.fit(model, np.random.default_rng(1).normal(1, 2, 200), ["m", "s"])
    assert len(compiled) > 1
    assert notices == []
