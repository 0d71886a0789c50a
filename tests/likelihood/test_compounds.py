"""The law of a compound's total, and fits of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from support import fitted, loglik, observation_of, simulated

import glrsim
from glrsim.compile.codegen import vectorised
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.totals.family import total_family
from glrsim.distributions.totals.terms import VALUE, symbolic
from glrsim.errors import NotApplicableError, RunError

COUNTS = {
    "poisson": ((2.5,), stats.poisson(2.5)),
    "geometric": ((0.4,), stats.geom(0.4)),
    "binomial": ((5, 0.6), stats.binom(5, 0.6)),
    "negative_binomial": ((0.7, 2.0), stats.nbinom(0.7, 0.7 / 2.7)),
}


def log_density(count, size, shape, x):
    """With its derivatives in x and in each argument."""
    law = symbolic(total_family(FAMILIES[count], FAMILIES[size]))
    log = law.log_density(VALUE)
    exprs = [log, *(log.diff(each) for each in (VALUE, *law.arguments))]
    return np.array(vectorised(exprs, law.arguments, [VALUE])(shape, [np.asarray(x, dtype=float)]))


def standard(count, size):
    return total_family(FAMILIES[count], FAMILIES[size]).standard


def model(parameters, count, size, output="x", **others):
    inputs = {"x": f"compound(count={count}, size={size})", **others}
    return {"parameters": parameters, "inputs": inputs, "output": output}


def tweedie(x, mean, shape, scale):
    """The log density of a Poisson sum of gammas, by Wright's generalised Bessel function."""
    positive = np.where(x > 0, x, 1.0)
    series = special.log_wright_bessel(shape, 0, mean * (positive / scale) ** shape)
    return np.where(x > 0, series - positive / scale - np.log(positive), 0) - mean


@pytest.mark.parametrize(("mean", "shape"), [(0.01, 2.0), (3.0, 0.3), (300.0, 1.5)])
def test_gamma_sizes_give_tweedies_density(mean, shape):
    x = max(mean, 1) * shape * 7 * np.geomspace(0.01, 5, 40)
    found = log_density("poisson", "gamma", (mean, shape, 1 / 7), x)[0] + np.log(-np.expm1(-mean))
    assert found == pytest.approx(tweedie(x, mean, shape, 7), abs=1e-8)


@pytest.mark.parametrize(
    ("count", "values"), [*((name, each[0]) for name, each in COUNTS.items()), ("poisson", (400.0,))]
)
def test_the_lattice_agrees_with_the_series_into_both_tails(count, values):
    lattice, series = standard(count, "weibull"), standard(count, "exponential")
    x = series.at_score(np.linspace(-6, 6, 25), *values, 0.25)
    found = log_density(count, "weibull", (*values, 1, 4), x)
    exact = log_density(count, "exponential", (*values, 0.25), x)
    assert found[0] == pytest.approx(exact[0], abs=3e-7)
    assert found[-1] == pytest.approx(-exact[-1] / 16, rel=1e-5, abs=1e-6)
    assert lattice.cdf(x, *values, 1, 4) == pytest.approx(series.cdf(x, *values, 0.25), rel=1e-6)
    assert lattice.survival(x, *values, 1, 4) == pytest.approx(series.survival(x, *values, 0.25), rel=1e-6)


@pytest.mark.parametrize(
    ("size", "values", "law", "x"),
    [
        ("lognormal", (1, 2), stats.lognorm(2, scale=np.e), [0.01, 3, 500, 1e5]),
        ("weibull", (0.4, 3), stats.weibull_min(0.4, scale=3), [1e-6, 1, 50, 3000]),
        ("weibull", (6, 3), stats.weibull_min(6, scale=3), [1, 4, 6, 9]),
        ("student_t", (3, 1, 2), stats.t(3, 1, 2), [-60, 0, 3, 200]),
        ("beta", (0.6, 1.5), stats.beta(0.6, 1.5), [0.01, 0.7, 1.2, 1.9]),
    ],
)
def test_two_sizes_match_a_convolution_by_quadrature(size, values, law, x):
    def twice(at):
        low = max(law.support()[0], at - law.support()[1])
        half = integrate.tanhsinh(
            lambda y: np.exp(law.logpdf(y) + law.logpdf(at - y)), low, at / 2, rtol=1e-10, minlevel=6
        )
        return 2 * half.integral

    pairs = np.array([twice(at) for at in x])
    exact = pairs if size == "beta" else (2 * law.pdf(x) + pairs) / 3
    assert log_density("binomial", size, (2, 0.5, *values), x)[0] == pytest.approx(np.log(exact), abs=1e-6)


def test_uniform_sizes_match_irwin_and_hall():
    x, n = np.array([-2.5, 0.1, 4, 11, 30]), np.arange(2, 50)
    weights = stats.poisson.pmf(n, 6) / stats.poisson.sf(1, 6)
    exact = sum(w * stats.irwinhall(k, loc=-k, scale=4).pdf(x) for k, w in zip(n, weights, strict=True))
    assert log_density("poisson", "uniform", (6, -1, 3), x)[0] == pytest.approx(np.log(exact), abs=1e-6)


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize(
    ("size", "values", "law"),
    [
        ("bernoulli", (0.3,), stats.bernoulli(0.3)),
        ("geometric", (0.4,), stats.geom(0.4)),
        ("poisson", (1.5,), stats.poisson(1.5)),
        ("binomial", (3, 0.4), stats.binom(3, 0.4)),
        ("negative_binomial", (2, 3), stats.nbinom(2, 0.4)),
    ],
)
def test_sizes_that_are_counts_match_repeated_convolution(count, size, values, law):
    (own, counts), k = COUNTS[count], np.arange(25.0)
    exact, power, masses = np.zeros(len(k)), 1.0 * (k == 0), law.pmf(k)
    for weight in counts.pmf(np.arange(300)):
        exact, power = exact + weight * power, np.convolve(power, masses)[: len(k)]
    assert np.exp(log_density(count, size, (*own, *values), k)[0]) == pytest.approx(exact, rel=1e-9)
    family = total_family(FAMILIES[count], FAMILIES[size])
    below, above = family.tails(k, *own, *values)
    assert (below, above) == (pytest.approx(exact.cumsum()), pytest.approx(1 - exact.cumsum()))
    scores = np.linspace(-2, 0.5, 12)
    quantiles = np.searchsorted(exact.cumsum(), special.ndtr(scores))
    assert family.standard.at_score(scores, *own, *values).tolist() == quantiles.tolist()


@pytest.mark.parametrize(
    ("size", "values"),
    [
        ("gamma", (0.7, 2)),
        ("normal", (1, 0.5)),
        ("lognormal", (0.5, 1.5)),
        ("weibull", (0.5, 2)),
        ("beta", (2, 3)),
        ("uniform", (0.5, 2)),
        ("student_t", (4, 1, 2)),
    ],
)
def test_derivatives_quantiles_and_draws_follow_the_density(size, values):
    shape, law = np.array([3, 4, *values]), standard("negative_binomial", size)
    scores = np.linspace(-3, 3, 7)
    x = law.at_score(scores, *shape)
    assert law.cdf(x, *shape) == pytest.approx(special.ndtr(scores), abs=1e-5)
    log, *slopes = log_density("negative_binomial", size, shape, x)
    for slope, step in zip(slopes, 1e-4 * np.eye(len(slopes)), strict=True):
        up, down = (
            log_density("negative_binomial", size, shape + side * step[1:], x * (1 + side * step[0]))[0]
            for side in (1, -1)
        )
        assert slope * (x if step[0] else 1) == pytest.approx((up - down) / 2e-4, rel=1e-3, abs=1e-3)
    rise = law.cdf(x * 1.0001, *shape) - law.cdf(x * 0.9999, *shape)
    assert rise / (2e-4 * x) == pytest.approx(np.exp(log), rel=1e-3)
    draws = law.draw(np.random.default_rng(1), 4000, *shape)
    assert stats.kstest(draws, lambda at: law.cdf(at, *shape)).pvalue > 1e-3


def test_nearly_equal_sizes_make_a_staircase():
    x, counts = np.array([10, 15.9, 22, 37, 52, 1e4]), stats.poisson(0.1)
    found = standard("poisson", "lognormal").survival(x, 0.1, np.log(15), 0.004)
    assert found == pytest.approx(counts.sf(x // 15) / counts.sf(0), rel=1e-6, abs=1e-20)


def test_a_value_does_not_depend_on_its_company():
    x = np.geomspace(0.1, 300, 9)
    together = log_density("poisson", "lognormal", (2, 0, 1), x)[0]
    assert [log_density("poisson", "lognormal", (2, 0, 1), [at])[0, 0] for at in x] == pytest.approx(
        together, rel=1e-13
    )


def test_invalid_arguments_and_impossible_values_have_no_density():
    assert np.isnan(log_density("poisson", "lognormal", (2, 0, -1), [1.0])[0]).all()
    assert (log_density("poisson", "lognormal", (2, 0, 1), [-1.0])[0] == -np.inf).all()
    assert (log_density("poisson", "poisson", (2, 1), [-1, 0.5])[0] == -np.inf).all()


def test_the_rewritten_model_survives_pickling():
    observation = observation_of(model({"t": 2}, "poisson(t)", "beta(t, 3)"))
    assert pickle.loads(pickle.dumps(observation)) == observation


def fit(spec, values, **keys):
    pd.DataFrame({"z": values}).to_csv("z.csv", index=False)
    config = {"model": spec, "data": {"file": "z.csv"}, "fit": list(spec["parameters"]), "seed": 1}
    return glrsim.run(config | keys)


def assert_is_the_maximum(result, log_density_of, start):
    exact = optimize.minimize(lambda theta: -log_density_of(*theta).sum(), start, method="Nelder-Mead")
    rows, total = fitted(result), loglik(result)
    assert rows["converged"].all()
    assert (abs(rows["estimate"] - exact.x) < 0.1 * rows["std_error"]).all()
    assert abs(total["estimate"] + exact.fun) < 4.5 * total["std_error"] + 0.01 < 0.6


def test_a_tweedie_fit_is_the_exact_one():
    spec = model({"m": 1.2, "k": 2, "s": 40}, "poisson(m)", "gamma(k, scale=s)")
    z = simulated(spec, 200)
    assert_is_the_maximum(fit(spec, z), lambda *theta: tweedie(z, *theta), [1.2, 2, 40])


def test_a_total_with_noise_fits():
    spec = model({"p": 0.4, "m": 2}, "geometric(p)", "normal(m, 0.5)", "x + y", y="normal(0, 0.7)")
    z, n = simulated(spec, 30), np.arange(1, 100)

    def exact(p, m):
        return np.log(stats.norm.pdf(z[:, None], n * m, np.sqrt(0.25 * n + 0.49)) @ stats.geom.pmf(n, p))

    assert_is_the_maximum(fit(spec, z), exact, [0.4, 2])


@pytest.mark.parametrize(
    ("count", "size", "keys", "cause"),
    [
        ("poisson(2)", "uniform(0, t)", {}, "edge of the uniform sizes"),
        ("binomial(t, 0.5)", "exponential(rate=1)", {}, "is a whole number"),
        ("poisson(t)", "exponential(rate=1)", {"estimator": "glr"}, "no GLR weights"),
        ("poisson(t)", "exponential(rate=1)", {"estimator": "input"}, "Use auto"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(count, size, keys, cause):
    with pytest.raises(NotApplicableError, match=cause):
        fit(model({"t": 3}, count, size), [0, 1.5, 2.5], **keys)


def test_a_row_beyond_the_lattice_stops_the_fit():
    spec = model({"p": 0.5}, "geometric(p)", "weibull(2, 1)")
    with pytest.raises((RunError, NotApplicableError), match="computed on a lattice"):
        fit(spec, [1e9, 2e9], fit={"p": {"bounds": [0.4, 0.6]}})
