"""Laws and functions as formulas, against SciPy and mpmath."""

import pickle

import mpmath
import numpy as np
import pytest
import sympy as sp
from distributions.cases import CASES, CONTINUOUS, COUNTS
from scipy import special, stats
from support import built

from glrsim.compile.codegen import compiled, indented, scalar_source, vectorised
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.quantiles import KeptRange
from glrsim.symbolic.expressions import read_expression
from glrsim.symbolic.nodes import symbol

A, B, X = map(symbol, "abx")
LEVELS = np.array([1e-6, 0.013, 0.31, 0.53, 0.83, 0.9999])
STEP = 1e-5


def law_of(case):
    return built(case.model()).inputs[0].law


def with_slopes(expr, case, x):
    found = vectorised([expr, expr.diff(A), expr.diff(B)], [A, B], [X])([case.a, case.b], [x])
    return np.array(np.broadcast_arrays(*found))


def differences(function, case):
    ahead, behind = (
        np.array([function(case.exact(a=case.a + step)), function(case.exact(b=case.b + step))])
        for step in (STEP, -STEP)
    )
    return np.array([function(case.exact()), *(ahead - behind) / (2 * STEP)])


@pytest.mark.parametrize("name", CASES)
def test_densities_and_scores(name):
    case = CASES[name]
    x, law = case.exact().ppf(LEVELS[1:-1]), law_of(case)
    exact = differences(lambda own: own.log_height(x), case)
    assert with_slopes(law.log_density(X), case, x) == pytest.approx(exact, rel=1e-5, abs=1e-7)
    assert pickle.loads(pickle.dumps(law)) == law


@pytest.mark.parametrize("name", CONTINUOUS)
def test_quantiles_their_slopes_and_their_inverse(name):
    case = CASES[name]
    law = law_of(case)
    standard = law.standard.at_uniform(LEVELS)
    found = with_slopes(law.transform(X), case, standard)
    assert found == pytest.approx(differences(lambda own: own.ppf(LEVELS), case), rel=1e-5, abs=1e-5)
    inverse = law.family.inverse(X, *law.arguments)
    assert law.standard.cdf(with_slopes(inverse, case, found[0])[0]) == pytest.approx(LEVELS, rel=1e-7)
    draws = with_slopes(law.transform(X), case, law.standard.draw(np.random.default_rng(1), 2000))[0]
    assert stats.kstest(draws, case.exact().cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", COUNTS)
def test_counts_quantiles_and_tails(name):
    case = CASES[name]
    law, exact, k = law_of(case), case.exact(), np.arange(12.0)
    assert list(with_slopes(law.transform(X), case, law.standard.at_uniform(LEVELS))[0]) == list(
        exact.ppf(LEVELS)
    )
    below, above = law.family.tails(k, *vectorised(law.arguments, [A, B])([case.a, case.b]))
    assert below == pytest.approx(exact.cdf(k)) and above == pytest.approx(1 - exact.cdf(k))


def test_kernels_agree_with_arrays():
    texts = [
        "normal_quantile(x)",
        "log(1 - normal_cdf(100 * x))",
        "exp(-100 * x)",
        "log(x)",
        "log1p(x / 1e9)",
        "lgamma(x)",
    ]
    exprs = [read_expression(text, {"x": X}) for text in texts]
    exprs += [exprs[-1].diff(X, order) for order in (1, 2, 3)]
    exprs += [FAMILIES["negative_binomial"].log_mass(sp.S(3), size, X) for size in (X, 1e15 * X)]
    exprs += [KeptRange(FAMILIES["gamma"].standard, (X,)).drawn(X).diff(X)]
    lines, results = scalar_source(exprs, {X: "x"})
    body = indented([*lines, f"return {', '.join(results)}"], 1)
    found = compiled(f"@kernel\ndef f(x):\n    {body}").f(0.37)
    assert found == pytest.approx([float(x) for x in vectorised(exprs, [X])([0.37])], rel=1e-9, abs=0)


def test_normal_functions_keep_their_digits_in_the_tails():
    texts = [
        "normal_cdf(-x)",
        "1 - normal_cdf(x)",
        "log(normal_cdf(-10 * x))",
        "normal_quantile(exp(-x^2 / 2))",
    ]
    found = vectorised([read_expression(text, {"x": X}) for text in texts], [X])([30.0])
    exact = [stats.norm.sf(30), stats.norm.sf(30), special.log_ndtr(-300), special.ndtri_exp(-450)]
    assert found == pytest.approx(exact, rel=1e-12, abs=0)
    assert float(read_expression("normal_quantile(0.975) + lgamma(1e9)", {})) == pytest.approx(
        1.96 + special.gammaln(1e9)
    )


@pytest.mark.parametrize("size", [1e-4, 3, 49, 51, 1e4, 1e9, 1e21])
def test_a_negative_binomial_keeps_its_digits_at_any_size(size):
    def exact(r, k=7, mean=4):
        ways = mpmath.loggamma(k + r) - mpmath.loggamma(r) - mpmath.loggamma(k + 1)
        return ways + r * mpmath.log(r / (r + mean)) + k * mpmath.log(mean / (r + mean))

    family = FAMILIES["negative_binomial"]
    log = family.log_mass(X, A, B)
    found, slope = vectorised([log, A * log.diff(A)], [A, B, X])([size, 4.0, 7.0])
    with mpmath.workdps(70):
        assert found == pytest.approx(float(exact(mpmath.mpf(size))), abs=1e-13)
        assert slope == pytest.approx(float(size * mpmath.diff(exact, mpmath.mpf(size))), abs=1e-12)
        below = float(sum(mpmath.exp(exact(mpmath.mpf(size), k)) for k in range(8)))
    assert list(family.tails(7.0, size, 4.0)) == pytest.approx([below, 1 - below], rel=1e-9)


def test_inverse_gaussian_quantiles_converge_at_any_shape():
    scores, shapes = np.linspace(-12, 12, 49), np.logspace(-8, 10, 19)[:, None]
    window = KeptRange(FAMILIES["inverse_gaussian"].standard, (A,))
    (value,) = vectorised([window.drawn(X)], [A], [X])([shapes], [scores])
    (back,) = vectorised([window.position(X)], [A], [X])([shapes], [value])
    assert np.abs(back - scores).max() < 1e-5


def test_a_window_far_out_in_a_tail():
    case = CASES["normal from"]._replace(b=60)
    law = law_of(case)
    found = with_slopes(law.transform(X), case, law.standard.at_uniform(LEVELS))[0]
    assert found == pytest.approx(stats.truncnorm(59, np.inf, 1).ppf(LEVELS), rel=1e-12)


@pytest.mark.parametrize(
    ("text", "law"),
    [("poisson(a * b)", stats.poisson(6e6)), ("binomial(1e6, a / 10)", stats.binom(10**6, 0.2))],
)
def test_huge_counts_are_drawn_at_their_quantiles(text, law):
    case = CASES["logit"]._replace(text=text, a=2, b=3e6)
    own = law_of(case)
    drawn = (own.family.unshaped or own.family).transform(X, *own.arguments)
    assert list(with_slopes(drawn, case, LEVELS)[0]) == list(law.ppf(LEVELS))
