import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glrsim import InputError
from glrsim.compile.codegen import compiled, indented, scalar_source, vectorised
from glrsim.symbolic.expressions import UNARY, read_expression
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import Larger, Select, take_side

SCOPE = {name: symbol(name) for name in ("x", "lambda", "E", "S", "beta", "θ")}
VALUES = [0.7, 2.0, 3.0, -1.5, 0.25, 4.0]


def value(text):
    return vectorised([read_expression(text, SCOPE)], SCOPE.values())(np.array(VALUES))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3 ^ 2", 19),
        ("2 ^ 3 ** 2", 512),
        ("-2 ^ 2", -4),
        ("2 ^ -1 * 4", 2),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("1e5 + 100_000 + .5", 200_000.5),
        ("lambda * E + S / beta − θ", -4),
        ("0 < x < 1", 1),
        ("(x <= 0.7) + (x < 0.7) + (x == 0.7) + (x != 0.7)", 2),
        ("not x > 1 and lambda or 0", 1),
        ("min(x, S, 0) + max(x, 2) + abs(S)", 2),
        ("if(S > 0, log(S), 7) + where(S <= 0, 1, sqrt(S))", 8),
        ("7 % 3 + floor(S) + ceil(x) + sign(S)", -1),
        ("sqrt(S^2)", 1.5),
        ("cos(pi) + pow(lambda, 3)", 7),
    ],
)
def test_value(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda + 1", "Did you mean 'lambda'"),
        ("expp(x)", "Did you mean 'exp'"),
        ("2 x", "an operator"),
        ("x = 1", "'=='"),
        ("max(x, 1", "quotes"),
        ("log(x, 2)", "1 argument"),
        ("x + 1/0", "not a finite real"),
        ("x * log(-1)", "not a finite real"),
        ("9^9^9^9", "exponent"),
        ("(((9^999)^999)^999)^999", "not a finite real"),
        ("1e999", "too large"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("__import__('os').getcwd()", "cannot read"),
        ("x.real", "cannot read"),
        ("", "the end"),
    ],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=message):
        read_expression(text, SCOPE)


def test_an_undefined_comparison_is_not_false():
    assert math.isnan(value("log(S) > 0"))


def test_taking_a_side_leaves_no_switch_on_that_surface():
    x = SCOPE["x"]
    assert take_side(Select(x, Select(x, 1, 0), 0) + Larger(0, x), x, True) == 1 + x


def test_generated_source_holds_no_name_of_the_user():
    lines, _ = scalar_source(
        [read_expression("exp(lambda) * beta", SCOPE)], dict.fromkeys(SCOPE.values(), "a")
    )
    assert "lambda" not in "".join(lines)
    assert "beta" not in "".join(lines)


def test_compiled_functions_agree_with_numpy():
    x = SCOPE["x"]
    texts = [*(f"{name}(x)" for name in UNARY), "x^1.5", "x^-3", "2^x", "max(x, 0.5)", "if(x > 0.3, x, 2)"]
    exprs = [read_expression(text, SCOPE) for text in texts]
    exprs += [expr.diff(x) for expr in exprs]
    lines, results = scalar_source(exprs, {x: "x"})
    function = compiled(f"@kernel\ndef f(x):\n    {indented(lines, 1)}\n    return [{', '.join(results)}]").f
    for point in (0.1, 0.77, -0.4):
        np.testing.assert_allclose(function(point), vectorised(exprs, [x])(np.array([point])), rtol=1e-13)


def test_kernel_exp_and_log_match_numpy_to_the_last_places():
    both = compiled(
        "@kernel\ndef f(x, out):\n    for i in range(len(x)):\n        out[0, i], out[1, i] = "
        "exp(x[i]), log(x[i])"
    ).f
    spread = np.random.default_rng(0).normal(size=3000) * np.repeat([0.01, 1, 200], 1000)
    x = np.concatenate([spread, np.exp(spread), [0, np.inf, -np.inf, np.nan, 1e-320, -745, 709.7, 710]])
    out = np.empty((2, len(x)))
    both(x, out)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(out, [np.exp(x), np.log(x)], rtol=6e-16, atol=1e-323)


formulas = st.recursive(
    st.sampled_from(["x", "E", "S", "2", "0.5", "3"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({})".format, inner)
        | st.builds("-{}".format, inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("({})**2".format, inner)
    ),
    max_leaves=8,
)


@given(formulas)
def test_arithmetic_agrees_with_python(text):
    assert value(text) == pytest.approx(eval(text, dict(zip(SCOPE, VALUES, strict=True))), abs=1e-9)


@given(formulas)
def test_a_printed_expression_reads_back(text):
    assert value(show(read_expression(text, SCOPE))) == pytest.approx(value(text), abs=1e-9)


tokens = st.sampled_from([*"x()+-*/^%,<=.09 ", "**", "max", "log", "if", "not ", " and ", "1e300", "'", "["])


@given(st.lists(tokens, max_size=14).map("".join) | st.text(max_size=20))
def test_any_text_is_read_or_refused_clearly(text):
    try:
        assert np.ndim(value(text)) == 0
    except InputError as error:
        assert error.message
