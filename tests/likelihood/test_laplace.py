"""Effects under `per`, against dense normal algebra and nested quadrature."""

import numpy as np
import pandas as pd
import pytest
from likelihood.references import assert_is_maximum
from scipy import special, stats

import glrsim

pytestmark = pytest.mark.filterwarnings("ignore::glrsim.GlrsimWarning")
PER = {"a": {"u": "normal(sd=su)"}, "b": {"w": "normal(sd=sw)"}}
LINEAR = {
    "parameters": {"m": 0, "su": 1, "sw": 1, "sd": 1},
    "per": PER,
    "inputs": {"e": "normal(sd=sd)"},
    "output": "m + u + w + e",
}


def fit(model, frame, data=None, **keys):
    config = {"task": "fit", "model": model, "data": {"file": frame, "column": "y", **(data or {})}}
    return glrsim.run({**config, "fit": list(model["parameters"]), "intervals": "wald", "seed": 1, **keys})


def crossed(seed=1, size=150):
    generator = np.random.default_rng(seed)
    a, b, x = generator.integers(0, 20, size), generator.integers(0, 8, size), generator.normal(size=size)
    u, v, w = generator.normal(size=(3, 20))
    y = 2 + u[a] + 0.8 * v[a] * x + w[b] + generator.normal(0, 0.7, size)
    return pd.DataFrame({"a": [f"site {k}" for k in a], "b": b, "x": x, "y": y})


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def test_crossed_intercepts_and_slopes_are_exact():
    frame = crossed()
    per = {"a": {"u": "normal(sd=su)", "v": "normal(sd=sv)"}, "b": PER["b"]}
    model = {**LINEAR, "parameters": {**LINEAR["parameters"], "sv": 1}, "per": per}

    def loglik(m, su, sw, sd, sv):
        of_a = same(frame.a) * (su**2 + sv**2 * np.outer(frame.x, frame.x))
        covariance = of_a + sw**2 * same(frame.b) + sd**2 * np.eye(len(frame))
        return stats.multivariate_normal.logpdf(frame.y - m, cov=covariance)

    assert_is_maximum(result := fit({**model, "output": "m + u + v * x + w + e"}, frame), loglik)
    assert stats.kstest(result.tables["diagnostics"].pit, "uniform").pvalue > 0.01


def test_one_column_is_the_same_as_subjects():
    frame = crossed(2).assign(y=lambda x: (x.y > 2) * 1)
    model = {
        "parameters": {"m": 0, "su": 1},
        "inputs": {"z": "bernoulli(p=1 / (1 + exp(-m - u)))"},
        "output": "z",
    }
    one = fit({**model, "per": {"a": PER["a"]}}, frame).summary
    other = fit({**model, "per_subject": PER["a"]}, frame, {"subject": "a"}).summary
    assert one.estimate.to_numpy() == pytest.approx(other.estimate, abs=0.012)
    assert one.std_error[:2].to_numpy() == pytest.approx(other.std_error[:2], rel=0.02)


def test_nested_binary_rows_where_laplace_alone_is_off():
    generator = np.random.default_rng(3)
    mean = generator.normal(0, 1, (10, 1, 1)) + generator.normal(0, 1.5, (10, 6, 1))
    y = generator.random((10, 6, 3)) < special.expit(mean)
    frame = pd.DataFrame({"a": np.arange(60).repeat(3), "b": np.arange(10).repeat(18), "y": y.ravel() * 1})
    inputs = {"z": "bernoulli(p=1 / (1 + exp(-m - u - w)))"}
    z, weights = special.roots_hermitenorm(41)
    weights /= weights.sum()

    def loglik(m, su, sw):
        p, hits = special.expit(m + sw * z[:, None] + su * z), y.sum(2)[..., None, None]
        return np.log((p**hits * (1 - p) ** (3 - hits) @ weights).prod(1) @ weights).sum()

    model = {"parameters": {"m": 0, "su": 1, "sw": 1}, "per": PER, "inputs": inputs, "output": "z"}
    assert_is_maximum(fit(model, frame), loglik, share=0.02)


def test_simulated_rows_share_the_effects_of_their_levels():
    columns = {"a": list("pqpqr"), "b": [1, 1, 2, 2, 1]}
    rows = glrsim.run(
        {"task": "simulate", "model": LINEAR, "data": {"simulate": 5, "covariates": columns}, "seed": 1}
    ).tables["data"]
    assert (same(rows.u) == same(pd.Series(columns["a"]))).all()
    assert (same(rows.w) == same(pd.Series(columns["b"]))).all()
    assert rows.output.to_numpy() == pytest.approx(rows.u + rows.w + rows.e)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"per": {"c": PER["a"], "b": PER["b"]}}, "model.per.c.*no column 'c'"),
        ({"per": {"a": {"u": "gamma(shape=su)"}, "b": PER["b"]}}, "'u' is not normal"),
        ({"per": {"a": {"u": "normal(sd=su * exp(x))"}, "b": PER["b"]}}, "'x' changes within one"),
        ({"per": {"a": PER["a"], "b": {**PER["a"], **PER["b"]}}}, "already under 'per.a'"),
        ({"state": {"s": {"initial": 0, "next": "s + e"}}, "output": "m + u + w + s"}, "with a state"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(change, message):
    with pytest.raises(glrsim.InputError, match=message):
        fit(LINEAR | change, crossed())


def test_effects_with_two_modes_are_refused():
    frame = crossed().assign(y=lambda x: x.groupby("a").y.transform("mean") ** 2 / 4 + 0.3 * x.x)
    model = LINEAR | {"parameters": {"su": 1, "sw": 1}, "inputs": {"e": "normal(sd=0.3)"}}
    with pytest.raises(glrsim.RunError, match="several values of an effect"):
        fit(model | {"output": "(u - 0.1)^2 + w + e"}, frame)


def two_state_chain(**effects):
    moves = [{"from": "well", "to": "ill", "rate": "a * u"}, {"from": "ill", "to": "well", "rate": 1}]
    return {
        "kind": "ctmc",
        "parameters": {"a": 0.6, "s": 0.8},
        "states": ["well", "ill"],
        "transitions": moves,
        **effects,
    }


@pytest.mark.parametrize("key", ["subject", "site"])
def test_an_effect_in_a_chains_rate_matches_quadrature(key):
    law = "gamma(shape=1 / s, scale=s)" if key == "subject" else "lognormal(mu=0, sigma=s)"
    model = two_state_chain(initial="well", per_subject={"u": law})
    frame = glrsim.run(
        {"task": "simulate", "model": model, "data": {"simulate": 30, "subjects": 30}, "seed": 1}
    ).tables["data"]
    frame = frame.assign(y=frame.state, site=(frame.subject - 1) // 2)
    ill = (frame.y == "ill").to_numpy().reshape(30, 31)
    pairs = [((ill[:, :-1] == i) & (ill[:, 1:] == j)).sum(1) for i in (0, 1) for j in (0, 1)]
    counts = np.reshape(pairs, (4, -1, 1 + (key == "site"))).sum(2)
    weights = stats.norm.pdf(scores := np.linspace(-7, 7, 401))

    def loglik(a, s):
        u = stats.gamma.isf(stats.norm.sf(scores), 1 / s, scale=s) if key == "subject" else np.exp(s * scores)
        mixed = -np.expm1(-(a * u + 1)) / (a * u + 1)
        logs = counts.T @ np.log([1 - a * u * mixed, a * u * mixed, mixed, 1 - mixed])
        return special.logsumexp(logs, 1, weights / weights.sum()).sum()

    model = model if key == "subject" else two_state_chain(per={"site": {"u": law}})
    result = fit(model, frame)
    assert_is_maximum(result, loglik, 0.03)
    assert stats.kstest(result.tables["diagnostics"].pit, "uniform").pvalue > 0.01


def test_a_subject_of_a_chain_may_not_change_its_level():
    frame = pd.DataFrame({"y": ["well", "ill"] * 5, "site": [1] * 5 + [2] * 5})
    with pytest.raises(glrsim.InputError, match="'site' changes at row 6"):
        fit(two_state_chain(per={"site": {"u": "lognormal(mu=0, sigma=s)"}}), frame)


def test_the_error_of_a_coarse_rule_is_in_the_simulation_error(monkeypatch):
    generator, level = np.random.default_rng(2), np.arange(80).repeat(4)
    y = 1 * (generator.logistic(size=320) < 2 * generator.normal(size=80)[level])
    model = {
        "parameters": {"m": 0, "su": 1},
        "per": {"a": PER["a"]},
        "inputs": {"e": "bernoulli(logistic(m + u))"},
        "output": "e",
    }
    exact = fit(model, frame := pd.DataFrame({"a": level, "y": y})).summary
    monkeypatch.setattr("glrsim.likelihood.laplace.likelihood._ORDERS", (3, 5))
    coarse = fit(model, frame).summary
    miss = abs(coarse["estimate"] - exact["estimate"])
    assert miss.iloc[-1] > 0.01
    assert (miss < 2 * coarse["mc_error"]).all()
