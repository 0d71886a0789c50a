"""Formulas, kernels and quadrature against densities that are known."""

import numpy as np
import pytest
from scipy import stats
from support import built, simulated
from zoo import NORMAL, model

from glrsim.data.dataset import Dataset, Observed
from glrsim.inference.likelihood import Parameters, totals_of, variance_of_mean
from glrsim.likelihood.rows import likelihood as engines
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.ways import RowWays
from glrsim.streams import Stream
from glrsim.threads import using_threads


def likelihood_of(spec, low, high=None, adaptive=False):
    process = built(spec)
    parameters = Parameters(process.parameter_symbols, process.values, np.arange(len(process.values)))
    data = Dataset(Observed.points(low) if high is None else Observed(low[None], high[None]))
    return RowWays(RowModel(process, parameters.wrt), data, parameters).likelihoods(adaptive)[
        0
    ], process.values


def scores_of(log_density, values):
    steps = 1e-6 * np.diag(values)
    return np.transpose(
        [(log_density(*values + h) - log_density(*values - h)) / (2 * h.sum()) for h in steps]
    )


def two_peaks(z, s):
    """Of x² + s e, to the second order in s."""
    return stats.chi2.logpdf(z, 1) + s**2 / 2 * (0.25 + 0.5 / z + 0.75 / z**2)


EXPONENTIALS = dict.fromkeys("abc", "exponential(rate=r)")
INTEGRALS = {
    "an edge": (model({"r": 2}, EXPONENTIALS, "a + b"), lambda z, r: stats.gamma.logpdf(z, 2, scale=1 / r)),
    "two inputs": (
        model({"r": 2}, EXPONENTIALS, "a + b + c"),
        lambda z, r: stats.gamma.logpdf(z, 3, scale=1 / r),
    ),
    "poles at both ends": (
        model({"s": 2}, {"a": "gamma(shape=0.6, scale=s)", "b": "gamma(shape=0.5, scale=s)"}, "a + b"),
        lambda z, s: stats.gamma.logpdf(z, 1.1, scale=s),
    ),
    "heavy tails": (
        model({"s": 0.01}, {"a": "student_t(1)", "b": "student_t(1)"}, "s * a + b"),
        lambda z, s: stats.cauchy.logpdf(z, 0, 1 + s),
    ),
    "a narrow pivot": (
        model({"m": 1}, {"a": "normal(m, 1e-5)", "b": NORMAL}, "a + b"),
        lambda z, m: stats.norm.logpdf(z, m),
    ),
}


@pytest.mark.parametrize("name", INTEGRALS)
def test_quadrature_gives_the_density_and_its_score(name):
    spec, log_density = INTEGRALS[name]
    z = np.array([0.01, 0.3, 1, 2.5, 12])
    likelihood, values = likelihood_of(spec, z, adaptive=True)
    found = likelihood.objective(16_384, Stream(1))(values)
    assert likelihood.is_adaptive
    assert found.row_errors.max() < 1e-4
    np.testing.assert_allclose(found.log_density, log_density(z, *values), atol=1e-5)
    if not likelihood.rough.any():
        np.testing.assert_allclose(found.scores, scores_of(lambda *x: log_density(z, *x), values), atol=1e-3)


@pytest.mark.parametrize("square", ["x^2", "x^2 + 1e-12 * sin(x)"])
def test_quadrature_finds_both_of_two_narrow_peaks(square):
    z = np.array([0.3, 1, 7])
    spec = model({"s": 1e-4}, {"e": NORMAL, "x": "normal(0, 1)"}, f"{square} + s * e")
    likelihood, values = likelihood_of(spec, z, adaptive=True)
    found = likelihood.objective(1_024, Stream(1))(values, False)
    np.testing.assert_allclose(found.log_density, two_peaks(z, *values), atol=1e-5)


def test_quadrature_gives_the_probability_of_an_interval():
    low, high = np.array([-np.inf, 0.5, 3, 30]), np.array([0.2, 0.7, np.inf, 31])
    likelihood, values = likelihood_of(model({"r": 2}, EXPONENTIALS, "a + b"), low, high, adaptive=True)
    found = likelihood.objective(1_024, Stream(1))(values)

    def log_chance(r):
        return np.log(stats.gamma.sf(low, 2, scale=1 / r) - stats.gamma.sf(high, 2, scale=1 / r))

    np.testing.assert_allclose(found.log_density, log_chance(*values), atol=1e-6)
    np.testing.assert_allclose(found.scores, scores_of(log_chance, values), atol=1e-5)


def test_a_compiled_closed_form_keeps_far_tails_and_any_number_of_threads():
    spec = model({"k": 1.5, "s": 2}, {"t": "weibull(shape=k, scale=s)"}, "t")
    low = np.append(np.random.default_rng(1).weibull(1.5, 70_000), 500)
    likelihood, values = likelihood_of(spec, low, np.full_like(low, np.inf))
    objective = likelihood.objective(1, Stream(1))
    assert [form.is_compiled for form in objective.closed_forms] == [True]
    found = objective(values)
    np.testing.assert_allclose(found.log_density, -((low / 2) ** 1.5), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.scores, scores_of(lambda k, s: -((low / s) ** k), values), atol=1e-5)
    nearby = np.array([1.5, 100])  # where no row is far out
    alone = totals_of(objective)(nearby)
    exact = scores_of(lambda k, s: -((low / s) ** k), nearby).sum(0)
    assert (alone.loglik, *alone.score) == pytest.approx((-((low / 100) ** 1.5).sum(), *exact), rel=1e-6)
    with using_threads(3):
        shared = totals_of(objective)(nearby)
    assert (shared.loglik, *shared.score) == (alone.loglik, *alone.score)


def test_the_compiled_average_is_that_of_numpy_even_where_it_underflows(monkeypatch):
    spec = model({"s": 0.7}, {"a": NORMAL, "b": "normal(0, s)"}, "a + b")
    z, calls = simulated(spec, 120), []
    likelihood, values = likelihood_of(spec, np.append(z, 60))
    plain = likelihood.objective(1_024, Stream(1))(values)
    monkeypatch.setattr(engines, "_COMPILED_PAIRS", 0)
    average = engines.compiled_average
    monkeypatch.setattr(engines, "compiled_average", lambda *given: calls.append(1) or average(*given))
    compiled = likelihood.objective(1_024, Stream(1))(values)
    assert calls and compiled.usable
    np.testing.assert_allclose(
        compiled.log_density[:-1], stats.norm.logpdf(z, 0, np.hypot(1, 0.7)), atol=0.01
    )
    np.testing.assert_allclose(compiled.log_density, plain.log_density, rtol=1e-10)
    np.testing.assert_allclose(compiled.score_noise, plain.score_noise, atol=1e-8)


def test_the_errors_of_many_rows_average_out_without_a_bias():
    spec = model({"s": 1}, dict.fromkeys("abcd", "normal(0, s)"), "a + b + c + d")
    z = simulated(spec, 2_000)
    likelihood, values = likelihood_of(spec, z)
    found = likelihood.objective(256, Stream(1))(values)
    error = np.sqrt(variance_of_mean(found.score_deviations))
    assert found.loglik_error < 50
    assert abs(found.loglik - stats.norm.logpdf(z, 0, 2).sum()) < 4.5 * found.loglik_error
    assert abs(found.score - (z**2 / 4 - 1).sum()) < 4.5 * error
