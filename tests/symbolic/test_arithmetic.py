"""What feeds a jump has the value that plain Python gives it as written, in every engine."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import fitted

import glrsim
from glrsim.compile.codegen import compiled, indented, scalar_source, vectorised
from glrsim.errors import InputError
from glrsim.symbolic.arithmetic import decimal
from glrsim.symbolic.enclosures import enclosures
from glrsim.symbolic.expressions import read_expression
from glrsim.symbolic.nodes import symbol

NAMES = J, K = symbol("j"), symbol("k")
POINTS = np.array(list(itertools.product([1, 3, 7, 10, 29, 49, 1000, 0.1, 0.3, 0.7, 2.5], repeat=2))).T
PYTHON = {name: getattr(math, name) for name in ("floor", "ceil", "sqrt", "log2", "log10")}
PYTHON |= {"mean": lambda x: (x[0] + x[1] + x[2]) / 3, "round": lambda x: math.floor(x + 0.5)}


def forms(parts, *templates):
    return st.builds(str.format, st.sampled_from(templates), parts, parts, parts)


NUMBERS = st.recursive(
    st.sampled_from(["j", "k", "j", "k", "1", "3", "7", "10", "49", "0.1", "0.2", "0.3", "0.7", "1.1"]),
    lambda parts: forms(
        parts,
        *("({} + {})", "({} - {})", "({} * {})", "({} / {})", "({} % {})", "({} + {} - {})"),
        *("({} / {} * {})", "({} % {} / {})", "mean([{}, {}, {}])", "min({}, {})", "sqrt({})", "({})**2"),
    ),
    max_leaves=6,
)
JUMPS = forms(
    NUMBERS,
    *("{} <= {}", "{} < {}", "{} == {}", "{0} * {1} / {1} >= {0}", "({0} + {1}) - {1} > {0}"),
    *("floor({})", "ceil({} / {})", "round({} * 10)", "floor(log10(j * k))", "ceil(log2(k / j))"),
)


def by_python(text, j, k):
    try:
        return float(eval(text, PYTHON | {"j": float(j), "k": float(k)}))
    except (ZeroDivisionError, ValueError):
        return np.nan


def read(text):
    try:
        return read_expression(text, {"j": J, "k": K})
    except InputError:  # a constant such as 1 / 0
        return None


def assert_as_python(text, found, points=POINTS):
    wanted = np.array([by_python(text, *point) for point in points.T])
    is_defined = ~np.isnan(wanted)
    assert np.array_equal(np.broadcast_to(found, len(wanted))[is_defined], wanted[is_defined]), text


@settings(max_examples=200)
@given(JUMPS)
def test_numpy_intervals_and_substitution_agree_with_python(text):
    if (expr := read(text)) is None:
        return
    assert_as_python(text, vectorised([expr], (), NAMES)((), POINTS)[0])
    assert_as_python(text, enclosures([expr], dict(zip(NAMES, POINTS, strict=True)))[0].low)
    few = np.array([x for x in POINTS.T[::13] if not np.isnan(by_python(text, *x))]).reshape(-1, 2)
    exact = [float(expr.xreplace({J: decimal(j), K: decimal(k)})) for j, k in few.tolist()]
    assert_as_python(text, exact, few.T)


@settings(max_examples=4, phases=[Phase.generate])  # shrinking would compile for minutes
@given(st.lists(JUMPS, min_size=40, max_size=40))
def test_kernels_agree_with_python(texts):
    exprs = {text: expr for text in texts if (expr := read(text)) is not None}
    lines, results = scalar_source(list(exprs.values()), {J: "x[0, n]", K: "x[1, n]"})
    lines += [f"found[{row}, n] = {result}" for row, result in enumerate(results)]
    source = f"@kernel\ndef run(x, found):\n    for n in range(x.shape[1]):\n        {indented(lines, 2)}"
    found = np.empty((len(exprs), POINTS.shape[1]))
    compiled(source).run(POINTS.copy(), found)
    for text, values in zip(exprs, found, strict=True):
        assert_as_python(text, values)


def mean_of(model, **keys):
    config = {"task": "sensitivity", "model": {"parameters": {"p": 0.4}, **model}, "seed": 1, **keys}
    return glrsim.run(config, jobs=1).summary.iloc[0]


TENTHS = {"inputs": {"k": "binomial(n=10, p=p)"}}
COIN = {"inputs": {"hit": "bernoulli(p=p)"}}
LEVEL = {"state": {"level": {"initial": 0, "next": "level + hit / 49 * 49 / 4"}}, "output": "level"}


@pytest.mark.parametrize(
    ("model", "keys", "exact"),
    [
        (TENTHS | {"let": {"share": "k / 10"}, "output": "share <= 0.3"}, {}, stats.binom.cdf(3, 10, 0.4)),
        (TENTHS | {"output": "k / 10"}, {"measure": {"mean": "output <= 0.3"}}, stats.binom.cdf(3, 10, 0.4)),
        (
            TENTHS | {"output": "[0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0][k * 49 / 49 + 1]"},
            {},
            stats.binom.pmf(3, 10, 0.4),
        ),
        ({"inputs": {"x": "exponential(mean=5)"}, "output": "p * (min(x, 3) / 10 <= 0.3)"}, {}, 0.4),
        (COIN | {"output": "hit * (time % 49 == 0)"}, {"horizon": 98, "measure": {"total": "output"}}, 0.8),
        # In floating point 1 / 49 * 49 falls short of 1, so that four hits are too few.
        (COIN | LEVEL, {"measure": {"first_passage": "level >= 1"}}, 5 / 0.4),
        ({"inputs": {"x": "exponential(mean=p)"}, "output": "1e18 * log1p(expm1(1e-18 * x))"}, {}, 0.4),
    ],
)
def test_means_at_ties(model, keys, exact):
    found = mean_of(model, **keys, estimator={"samples": 4e4})
    assert not found.std_error > 0.012 * exact
    assert found.estimate == pytest.approx(exact, abs=4 * np.nan_to_num(found.std_error) + 1e-12)


def test_a_chain_compares_and_moves_as_written():
    model = {
        "kind": "dtmc",
        "states": [1, 3, 49],
        "let": {"share": "state / 10"},
        "transitions": [
            {"from": 49, "to": "state / 49", "probability": 1},
            {"from": 1, "to": 3, "probability": "p"},
            {"from": 1, "to": 1, "probability": "1 - p"},
            {"from": 3, "to": 49, "when": "share <= 0.3", "probability": 1},
        ],
    }
    assert mean_of(model, measure={"steady": "share == 0.3"}).estimate == pytest.approx(1 / (2 + 1 / 0.4))


def test_a_weekend_is_two_days_of_every_week():
    days = np.arange(140) % 7
    calls = np.random.default_rng(1).poisson(np.where(days < 5, 20, 4))
    model = {
        "parameters": {"weekday": 10, "weekend": 10},
        "inputs": {"calls": "poisson(mean=if((time - 1) % 7 < 5, weekday, weekend))"},
        "output": "calls",
    }
    found = fitted(glrsim.fit(model, calls, ["weekday", "weekend"])).estimate
    assert list(found) == pytest.approx([calls[days < 5].mean(), calls[days >= 5].mean()], rel=1e-5)


def test_a_count_in_tenths_has_its_law_and_its_fit():
    model = {"parameters": {"p": 0.4}, **TENTHS, "output": "k / 10"}
    law = glrsim.run({"task": "distribution", "model": model, "at": [0.3, 0.6], "seed": 1}, jobs=1).summary
    cdf = law[law.quantity == "cdf"]
    assert np.all(np.abs(cdf.estimate - stats.binom.cdf([3, 6], 10, 0.4)) <= 4 * cdf.std_error + 1e-12)
    assert cdf.std_error.max() < 0.002
    passed = glrsim.fit(model | {"output": "k / 10 <= 0.3"}, [1, 0, 0, 1, 0], ["p"])
    assert stats.binom.cdf(3, 10, fitted(passed).estimate.item()) == pytest.approx(0.4, rel=1e-4)
