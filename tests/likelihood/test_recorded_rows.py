"""The likelihood and score of counts, intervals and truncated rows, against formulas written with SciPy."""

from functools import reduce

import numpy as np
import pytest
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime

import glrsim
from glrsim.data.dataset import Dataset, Observed
from glrsim.errors import NotApplicableError
from glrsim.inference.likelihood import Parameters, variance_of_mean
from glrsim.inference.smooth import SmoothSteps
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.ways import RowWays
from glrsim.models.process.build import build_model
from glrsim.models.process.spec import ModelSpec
from glrsim.numerics.box import Box
from glrsim.streams import Stream

INF = np.inf
C = np.array([0.0, 1.0, 2.0, 0.5, 1.0, 0.0])
COUNTS = np.array([0.0, 3, 1, 7, 3, 0])
LOW, HIGH = np.array([-INF, 0.5, 1.0, 2.0, 0.7, 4.0]), np.array([0.4, 1.5, 1.0, INF, 0.8, INF])


def estimates(inputs, output, low, high=None, samples=2**13, extra=None, **recording):
    spec = {"parameters": {"a": 1.3, "b": 0.6}, "inputs": inputs, "output": output, **(extra or {})}
    model, ends = build_model(ModelSpec(**spec), ["c"]), np.atleast_2d(low)
    observed = Observed.points(ends) if high is None else Observed(ends, np.atleast_2d(high))
    data = Dataset(observed, covariates={"c": np.resize(C, ends.shape[1])}, **recording)
    parameters = Parameters(model.parameter_symbols, model.values, np.arange(2))
    box = Box(("a", "b"), model.values, np.full(2, -INF), np.full(2, INF))
    likelihoods = RowWays(RowModel(model, parameters.wrt), data, parameters).likelihoods()
    return [SmoothSteps(each, box).objective(samples, Stream(1))(model.values) for each in likelihoods]


def assert_matches(found, loglik, cap=0.0):
    """Within 4.5 standard errors, which `cap` limits; to six digits where nothing is simulated."""
    theta = np.array([1.3, 0.6])
    exact = [loglik(*theta), *approx_fprime(theta, lambda x: loglik(*x), 1e-5, centered=True).ravel()]
    for each in found:
        errors = np.array([each.loglik_error, *np.sqrt(variance_of_mean(each.score_noise.sum(1)))])
        assert errors.max() <= cap
        assert np.all(np.abs([each.loglik, *each.score] - np.array(exact)) <= 4.5 * errors + 1e-5 + cap / 50)


def of_intervals(law):
    with np.errstate(divide="ignore"):
        return np.where(LOW == HIGH, law.logpdf(LOW), np.log(law.sf(LOW) - law.sf(HIGH))).sum()


@pytest.mark.parametrize(
    ("inputs", "output", "law"),
    [
        ({"x": "normal(a * c, b)"}, "x", lambda a, b: stats.norm(a * C, b)),
        ({"x": "normal()"}, "exp(a - b * x)", lambda a, b: stats.lognorm(b, scale=np.exp(a))),
        ({"x": "weibull(a, b + c)"}, "x", lambda a, b: stats.weibull_min(a, scale=b + C)),
        ({"x": "gamma(a, rate=b)"}, "x", lambda a, b: stats.gamma(a, scale=1 / b)),
        ({"x": "gamma(a, rate=b)"}, "1 / x", lambda a, b: stats.invgamma(a, scale=b)),
        ({"x": "student_t(a, c, b)"}, "x", lambda a, b: stats.t(a, C, b)),
        ({"x": "beta(a, b)"}, "5 * x", lambda a, b: stats.beta(a, b, scale=5)),
        ({"x": "normal(a, b)"}, "abs(x)", lambda a, b: stats.foldnorm(a / b, scale=b)),
        ({"x": "normal(a)"}, "b * x^2", lambda a, b: stats.ncx2(1, a * a, scale=b)),
    ],
)
def test_intervals_of_one_input_are_exact(inputs, output, law):
    assert_matches(estimates(inputs, output, LOW, HIGH), lambda a, b: of_intervals(law(a, b)))


def test_intervals_of_an_output_without_a_closed_inverse():
    def loglik(a, b):
        grid = np.linspace(-9, 9, 400_001)
        low, high = (np.interp(end, a * grid + b * grid**3, grid) for end in (LOW, HIGH))
        return np.log(
            np.where(
                LOW == HIGH,
                stats.norm.pdf(low) / (a + 3 * b * low**2),
                special.ndtr(-low) - special.ndtr(-high),
            )
        ).sum()

    assert_matches(estimates({"x": "normal()"}, "a * x + b * x^3", LOW, HIGH), loglik, cap=0.01)


def test_intervals_of_a_sum_average_over_the_other_input():
    found = estimates({"x": "normal(sd=b)", "y": "exponential(mean=a)"}, "x + y", LOW, HIGH)
    assert_matches(found, lambda a, b: of_intervals(stats.exponnorm(a / b, scale=b)), cap=0.1)


def inflated(b, law):
    return np.log(b * law.pmf(COUNTS) + (1 - b) * (COUNTS == 0))


def two_counts(first, second):
    shares = np.arange(8)[:, None]
    return np.log((first.pmf(shares) * second.pmf(COUNTS - shares)).sum(0))


@pytest.mark.parametrize(
    ("inputs", "output", "logs"),
    [
        ({"k": "poisson(a * b)"}, "k", lambda a, b: stats.poisson.logpmf(COUNTS, a * b)),
        ({"k": "poisson(exp(a + b * c))"}, "k", lambda a, b: stats.poisson.logpmf(COUNTS, np.exp(a + b * C))),
        ({"k": "binomial(7 + 2 * c, b / a)"}, "k", lambda a, b: stats.binom.logpmf(COUNTS, 7 + 2 * C, b / a)),
        (
            {"k": "negative_binomial(size=b, mean=a + c)"},
            "k",
            lambda a, b: stats.nbinom.logpmf(COUNTS, b, b / (b + a + C)),
        ),
        ({"k": "geometric(b / a)"}, "k - 1", lambda a, b: stats.geom.logpmf(COUNTS + 1, b / a)),
        ({"k": "poisson(a)", "on": "bernoulli(b)"}, "on * k", lambda a, b: inflated(b, stats.poisson(a))),
        (
            {"k": "poisson(a + c)", "u": "uniform()"},
            "if(u < b, k, 0)",
            lambda a, b: inflated(b, stats.poisson(a + C)),
        ),
        (
            {"on": "bernoulli(b)", "k": "poisson(a * on + 0.5)"},
            "k",
            lambda a, b: np.log(
                b * stats.poisson.pmf(COUNTS, a + 0.5) + (1 - b) * stats.poisson.pmf(COUNTS, 0.5)
            ),
        ),
        (
            {"k": "poisson(a)", "j": "binomial(2 * c, b)"},
            "j + k",
            lambda a, b: two_counts(stats.binom(2 * C, b), stats.poisson(a)),
        ),
        (
            {"k": "poisson(a)", "j": "poisson(b + c)"},
            "j + k",
            lambda a, b: stats.poisson.logpmf(COUNTS, a + b + C),
        ),
        (
            {"k": "poisson(a + b)"},
            "min(k, 7)",
            lambda a, b: np.where(
                COUNTS < 7, stats.poisson.logpmf(COUNTS, a + b), stats.poisson.logsf(6, a + b)
            ),
        ),
        (
            {"x": "normal(a, 3 * b)"},
            "round(x)",
            lambda a, b: np.log(np.diff(stats.norm.cdf([COUNTS - 0.5, COUNTS + 0.5], a, 3 * b), axis=0)),
        ),
        (
            {"x": "normal(a, 3 * b)"},
            "ceil(max(x, 0))",
            lambda a, b: np.log(
                np.diff(stats.norm.cdf([np.where(COUNTS, COUNTS - 1, -INF), COUNTS], a, 3 * b), axis=0)
            ),
        ),
        (
            {"x": "gamma(a, rate=b)"},
            "floor(2 * x) / 2",
            lambda a, b: np.log(np.diff(stats.gamma.cdf([COUNTS, COUNTS + 0.5], a, scale=1 / b), axis=0)),
        ),
        (
            {"x": "gamma(a)", "on": "bernoulli(b)"},
            "on * x",
            lambda a, b: np.where(COUNTS, np.log(b) + stats.gamma.logpdf(COUNTS + 1e-300, a), np.log(1 - b)),
        ),
    ],
)
def test_counts_and_mixed_outputs_are_exact(inputs, output, logs):
    assert_matches(estimates(inputs, output, COUNTS), lambda a, b: logs(a, b).sum())


def test_an_output_that_is_a_count_on_one_branch():
    z = np.array([0.0, 3, 0.4, -1.2, 1])

    def loglik(a, b):
        return np.where(
            z % 1, stats.norm.logpdf(z, b), stats.norm.logsf(1, b) + stats.poisson.logpmf(z, a)
        ).sum()

    assert_matches(estimates({"x": "normal(b)", "k": "poisson(a)"}, "if(x < 1, x, k)", z), loglik)


def test_an_atom_written_with_fewer_digits_raises_no_alarm():
    z = np.round(0.1 * np.maximum(np.random.default_rng(1).normal(0.3, 1, 400), 0.7), 8)
    model = {"parameters": {"m": 0}, "inputs": {"x": "normal(m)"}, "output": "0.1 * max(x, 0.7)"}
    assert glrsim.fit(model, z, "m", seed=1).warnings == []


def test_a_count_whose_mean_is_another_input():
    found = estimates({"g": "gamma(a, rate=a)", "k": "poisson(g * (b + c))"}, "k", COUNTS)
    assert_matches(found, lambda a, b: stats.nbinom.logpmf(COUNTS, a, a / (a + b + C)).sum(), cap=0.02)


def test_a_count_far_in_the_tail_keeps_its_digits():
    assert_matches(
        estimates({"k": "poisson(a * b)"}, "k", [900.0]), lambda a, b: stats.poisson.logpmf(900, a * b)
    )


def test_censored_and_truncated_counts():
    low, window = np.array([1.0, 2, 4]), Observed(np.full((1, 3), 1.0), np.full((1, 3), INF))

    def loglik(a, b):
        law = stats.nbinom(b, b / (a + b))
        return np.log([law.pmf(1), law.cdf(3) - law.cdf(1), law.sf(3)] / law.sf(0)).sum()

    assert_matches(
        estimates({"k": "negative_binomial(size=b, mean=a)"}, "k", low, [1, 3, INF], window=window), loglik
    )


def test_a_weight_is_as_many_rows():
    inputs, weights = {"x": "normal(a, b)"}, np.array([1, 2, 3, 1, 4, 2])
    (weighted,) = estimates(inputs, "x", LOW, HIGH, weights=weights.astype(float))
    (repeated,) = estimates(inputs, "x", LOW.repeat(weights), HIGH.repeat(weights))
    assert [weighted.loglik, *weighted.score] == pytest.approx([repeated.loglik, *repeated.score])
    np.testing.assert_allclose(*(each.unit_scores.T @ each.unit_scores for each in (weighted, repeated)))


@pytest.mark.parametrize(
    "output", ["if(c > 0, x, min(x, 2))", "min(x, if(c > 0, 1e9, 2))", "(c > 0) * x + (c <= 0) * min(x, 2)"]
)
def test_a_covariate_may_switch_a_limit_off(output):
    z = np.array([2.0, 2.0, 3.0, 0.4, 1.0, 1.5])

    def loglik(a, b):
        law = stats.weibull_min(a, scale=b)
        return np.where((C == 0) & (z == 2), law.logsf(2), law.logpdf(z)).sum()

    assert_matches(estimates({"x": "weibull(a, b)"}, output, z), loglik)


def test_a_covariate_of_zero_may_switch_the_input_off():
    z = C * np.array([1.0, 2.0, 3.0, 0.4, 1.0, 1.5])
    assert_matches(
        estimates({"x": "normal(a, b)"}, "c * x", z),
        lambda a, b: stats.norm.logpdf(z[C > 0], a * C[C > 0], b * C[C > 0]).sum(),
    )


def test_a_vector_with_missing_components():
    z = np.array([[1.0, np.nan, 0.3, np.nan], [2.0, 1.0, np.nan, np.nan]])

    def loglik(a, b):
        both = stats.multivariate_normal([a, a], [[1, 1], [1, 1 + b * b]]).logpdf(z[:, 0])
        return both + stats.norm.logpdf(1.0, a, np.hypot(1, b)) + stats.norm.logpdf(0.3, a)

    assert_matches(estimates({"x": "normal(a)", "y": "normal(sd=b)"}, ["x", "x + y"], z), loglik, cap=0.01)


AUTOREGRESSION = ({"x": "normal(sd=a)"}, "b * previous + x")


def joint(a, b, steps):
    decay = np.tril(b ** np.subtract.outer(np.arange(steps), np.arange(steps)).clip(0))
    return a * a * decay @ decay.T


def test_missing_rows_of_an_autoregression_are_integrated_out():
    z = np.array([0.5, np.nan, 2.0, np.nan, np.nan, -1.0, 0.3, np.nan])
    seen = ~np.isnan(z)
    found = estimates(*AUTOREGRESSION, z, samples=1024, extra={"initial": 0})
    assert_matches(
        found,
        lambda a, b: stats.multivariate_normal(cov=joint(a, b, 8)[seen][:, seen]).logpdf(z[seen]),
        cap=1e-3,
    )


def test_the_previous_of_a_rounded_or_censored_row_is_its_true_value():
    def loglik(a, b):
        def path(second, first):
            return (
                stats.norm._pdf(first / a)
                * stats.norm._pdf((second - b * first) / a)
                * stats.norm._pdf((0.2 - b * second) / a)
            )

        return np.log(integrate.dblquad(path, -0.5, 1.5, 1, 15, epsabs=1e-12)[0] / a**3)

    found = estimates(*AUTOREGRESSION, [-0.5, 1, 0.2], [1.5, INF, 0.2], samples=1024, extra={"initial": 0})
    assert_matches(found, loglik, cap=1e-3)


def test_a_missing_count_is_summed_out():
    def loglik(a, b):
        between, kept = np.arange(60), np.arange(4)[:, None]
        onwards = (stats.binom.pmf(kept, between, b) * stats.poisson.pmf(3 - kept, a)).sum(0)
        return np.log(stats.poisson.pmf(between, a) @ onwards)

    inputs = {"kept": "binomial(previous, b)", "new": "poisson(a)"}
    assert_matches(
        estimates(inputs, "kept + new", [np.nan, 3], samples=1024, extra={"initial": 0}), loglik, cap=1e-3
    )


def test_a_rounded_walk_that_rests_on_an_atom():
    z, edges = np.array([0.0, 1, 0, 0, 2, 1, 0]), np.linspace(0, 2.5, 1001)
    places = np.append(0, (edges[1:] + edges[:-1]) / 2)

    def loglik(a, b):
        moves = np.diff(special.ndtr((edges - places[:, None] + b) / a), prepend=0)
        return np.log(
            reduce(lambda law, seen: law @ moves * (np.round(places) == seen), z, places == 0).sum()
        )

    found = estimates(
        {"x": "normal(sd=a)"}, "max(0, previous + x - b)", z - 0.5, z + 0.5, 1024, {"initial": 0}
    )
    assert_matches(found, loglik, cap=1e-3)


def test_a_count_that_scales_a_continuous_input_fits_once_rounded():
    inputs, counts = {"k": "poisson(a)", "x": "exponential(mean=b)"}, np.arange(1, 40)[:, None]
    with pytest.raises(NotApplicableError, match="'rounded'"):
        estimates(inputs, "k * x", COUNTS)

    def loglik(a, b):
        cells = np.diff(stats.expon.cdf([[COUNTS - 0.5], [COUNTS + 0.5]], scale=b * counts), axis=0)[0]
        return np.log((stats.poisson.pmf(counts, a) * cells).sum(0) + np.exp(-a) * (COUNTS == 0)).sum()

    assert_matches(estimates(inputs, "k * x", COUNTS - 0.5, COUNTS + 0.5), loglik)


def test_a_binomials_trials_cannot_be_fitted():
    model = {"parameters": {"n": 9}, "inputs": {"k": "binomial(n, 0.5)"}, "output": "k"}
    with pytest.raises(NotApplicableError, match=r"whole number.*sweep"):
        glrsim.fit(model, COUNTS, "n")
