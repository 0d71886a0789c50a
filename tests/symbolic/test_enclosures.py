import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid

from glrsim.compile.codegen import vectorised
from glrsim.symbolic.enclosures import Enclosure, bisected, enclosures
from glrsim.symbolic.expressions import read_expression
from glrsim.symbolic.nodes import symbol

X, Y = symbol("x"), symbol("y")
SCOPE = {"x": X, "y": Y}
ONCE_EACH = [
    "x * y - 3",
    "x^2 + y^3",
    "sqrt(x) + exp(-y^2)",
    "abs(x) * cosh(y)",
    "sin(3 * x) + cos(y)",
    "max(x, 1) - min(y, 0.5)",
    "floor(x) + (y > 1)",
    "normal_cdf(x) / (1 + y^2)",
    "2^x - atan(y)",
    "log1p(x^2) + expm1(y)",
]
OTHERS = ["x / y", "x^y", "y * x^-2", "tan(x) - x", "if(x > y, log(x), y^2)", "lgamma(x) * asin(y)", "x % y"]
ENDS = st.tuples(st.integers(-40, 40), st.integers(0, 40)).map(lambda e: (e[0] / 8, (e[0] + e[1]) / 8))


def bounds_and_values(text, x, y):
    expr = read_expression(text, SCOPE)
    (bounds,) = enclosures([expr], {X: Enclosure(*x), Y: Enclosure(*y)})
    grid = np.meshgrid(np.linspace(*x, 401), np.linspace(*y, 401))
    (values,) = vectorised([expr], (), [X, Y])((), grid)
    return bounds, values[np.isfinite(values)]


@given(st.sampled_from(ONCE_EACH + OTHERS), ENDS, ENDS)
def test_no_value_escapes(text, x, y):
    bounds, values = bounds_and_values(text, x, y)
    slack = 1e-12 * (1 + np.abs(values))
    assert np.all((bounds.low - slack <= values) & (values <= bounds.high + slack))


@pytest.mark.parametrize("text", ONCE_EACH)
def test_the_bounds_are_tight_where_each_name_occurs_once(text):
    bounds, values = bounds_and_values(text, (-1.5, 2.5), (-0.5, 1.5))
    assert list(bounds) == pytest.approx([values.min(), values.max()], abs=2e-3)


def test_bisection_finds_a_pulse_that_no_grid_would():
    pulse = read_expression("exp(-((x - 1234.5) / 0.001)^2)", SCOPE)

    def is_flat(cell):
        (bounds,) = enclosures([pulse], {X: cell})
        return bounds.high - bounds.low < 0.05

    edges, settled = bisected(np.array([0.0, 1e6]), is_flat, 1_000)
    assert settled.all()
    assert trapezoid(np.exp(-(((edges - 1234.5) / 0.001) ** 2)), edges) == pytest.approx(
        0.001 * np.sqrt(np.pi), rel=0.1
    )
    assert not bisected(np.array([0.0, 1e6]), is_flat, 10)[1].all()
