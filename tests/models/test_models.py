import numpy as np
import pytest
from scipy import stats
from support import assert_within_errors, built, simulated

import glrsim
from glrsim import InputError, RunError
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import shape_values

LAWS = {
    "normal(mean=a, sd=2 * a)": stats.norm(1.5, 3),
    "lognormal(mu=a, sigma=0.5)": stats.lognorm(0.5, scale=np.exp(1.5)),
    "exponential(rate=a)": stats.expon(scale=1 / 1.5),
    "exponential(mean=a)": stats.expon(scale=1.5),
    "uniform(-1, a)": stats.uniform(-1, 2.5),
    "gamma(shape=a, rate=4)": stats.gamma(1.5, scale=0.25),
    "gamma(0.4, scale=a)": stats.gamma(0.4, scale=1.5),
    "weibull(shape=a, scale=3)": stats.weibull_min(1.5, scale=3),
    "beta(a=a, b=0.7)": stats.beta(1.5, 0.7),
    "student_t(df=a, loc=1, scale=2)": stats.t(1.5, 1, 2),
}


@pytest.mark.parametrize("text", LAWS)
def test_a_law_matches_scipy(text):
    spec = {"parameters": {"a": 1.5}, "inputs": {"x": text}, "output": "x"}
    model, exact = built(spec), LAWS[text]
    (x,), scores = model.inputs, np.array([-4, -1, 0.2, 3.5])
    standard = x.law.standard.at_score(scores, *shape_values([x], model.parameter_symbols, model.values)[0])
    (points,) = vectorised([x.law.transform(x.standard)], model.parameter_symbols, [x.standard])(
        [1.5], [standard]
    )
    np.testing.assert_allclose(points, exact.ppf(stats.norm.cdf(scores)), rtol=1e-7)
    (log_density,) = vectorised([x.law.log_density(x.symbol)], model.parameter_symbols, [x.symbol])(
        [1.5], [points]
    )
    np.testing.assert_allclose(log_density, exact.logpdf(points), rtol=1e-9)
    assert stats.kstest(simulated(spec, 5000), exact.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("change", "key", "message"),
    [
        ({"inputs": {"x": "normall(0, 1)"}}, ("inputs", "x"), "Did you mean 'normal'"),
        ({"inputs": {"x": "normal(mean=0, sdd=1)"}}, ("inputs", "x"), "Did you mean 'sd'"),
        ({"inputs": {"x": "normal(sd=-a)"}}, ("inputs", "x"), "above 0"),
        ({"inputs": {"x": "exponential(2)"}}, ("inputs", "x"), "name the arguments"),
        ({"inputs": {"x": "gamma(rate=2)"}}, ("inputs", "x"), "needs 'shape'"),
        ({"inputs": {"x": "gamma(2, rate=1, scale=1)"}}, ("inputs", "x"), "twice"),
        ({"inputs": {"x": "compound(poisson(previous), lognormal())"}}, ("inputs", "x"), "parameters only"),
        ({"let": {"u": "v + 1", "v": "u"}}, ("let", "v"), "u -> v -> u"),
        ({"let": {"a": "1"}}, ("let", "a"), "already under 'parameters'"),
        ({"let": {"my name": "1"}}, ("let", "my name"), "Rename"),
        ({"output": "x + previos"}, ("output",), "Did you mean 'previous'"),
        ({"initial": 0}, ("initial",), "no effect"),
        ({"output": "previous + x", "initial": "x"}, ("initial",), "before 'x'"),
    ],
)
def test_a_faulty_model_is_refused_at_its_key(change, key, message):
    with pytest.raises(InputError, match=message) as caught:
        built({"parameters": {"a": 1}, "inputs": {"x": "normal(0, 1)"}, "output": "a * x", **change})
    assert caught.value.key == key


def test_the_queue_follows_lindley():
    config = {"task": "simulate", "model": "lognormal_queue", "data": {"simulate": 300}, "seed": 1}
    data, previous = glrsim.run(config).tables["data"], 0
    for row in data.itertuples():
        previous = max(0, previous - row.interarrival) + row.service
        assert row.output == pytest.approx(previous)


def test_modulated_arrivals_follow_their_regime():
    config = {"task": "simulate", "model": "modulated_queue", "data": {"simulate": 20_000}, "seed": 1}
    data = glrsim.run(config).tables["data"]
    assert_within_errors(np.abs(np.diff(data["quiet"])), 0.4, cap=0.004)
    assert_within_errors(np.log(data["interarrival"]) - 2 * data["quiet"], 0, cap=0.01)


def test_step_means_match_the_autoregression():
    model = {"inputs": {"x": "normal(1, 1)"}, "initial": "normal(4, 1)", "output": "previous / 2 + x"}
    config = {"task": "simulate", "model": model, "data": {"simulate": 4}, "replications": 400, "seed": 1}
    steps = glrsim.run(config, jobs=1).summary.dropna(subset="at")
    assert steps["std_error"].max() < 0.07
    assert (abs(steps["estimate"] - (2 + 2 * 0.5 ** steps["at"])) < 4 * steps["std_error"]).all()


def test_a_longer_series_extends_a_shorter_one():
    np.testing.assert_array_equal(simulated("ar1", 50), simulated("ar1", 80)[:50])


def test_an_undefined_value_stops_the_simulation():
    with pytest.raises(RunError, match="not finite at step"):
        simulated({"inputs": {"x": "normal(0, 1)"}, "output": "log(x)"}, 50)
