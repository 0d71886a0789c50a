"""Estimators that must agree sample by sample."""

import numpy as np
import sympy as sp
from gradients.cases import EXP, NORMAL, UNIFORM, Case, Phi, build
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from glrsim.numerics.averaging import Chunk

U = np.random.default_rng(1).uniform(0.001, 0.999, (2, 500))


def samples(inputs, output, t, estimator, **model):
    """The derivative's samples, when each input is its quantile at a row of U."""
    (method,) = build(Case(inputs, output, t, Phi, "", model).config(estimator)).plans.values()
    return method.readings.integrand().values(Chunk(2, U.shape[1], np.random.default_rng(0), U))[1]


def payoff(x):
    return np.floor(3 * x) % 4 + x


@settings(max_examples=8)
@given(st.floats(0.2, 5))
def test_glr_u_is_lr_for_a_parameterised_input(t):
    """Peng, Fu, Hu, L'Ecuyer and Tuffin, Section 3.3."""
    glr_u = samples({"u": UNIFORM}, payoff, t, "glr", let={"x": "-log(1 - u) / t"})
    x = -np.log1p(-U[0]) / t
    np.testing.assert_allclose(glr_u, payoff(x) * (1 / t - x), atol=1e-10)
    np.testing.assert_allclose(glr_u, samples({"x": "exponential(rate=t)"}, payoff, t, "lr"), atol=1e-10)


def test_glr_u_is_glr_for_smooth_tails():
    """Their Section 3.4, for a Weibull input of shape 3, whose density dies out at both edges."""
    let = {"x": "(-log(1 - u))^(1/3)"}
    glr_u = samples({"u": UNIFORM, "y": NORMAL}, "x + y < t", 1.2, {"name": "glr", "pivot": "u"}, let=let)
    glr = samples({"x": "weibull(shape=3)", "y": NORMAL}, "x + y < t", 1.2, {"name": "glr", "pivot": "x"})
    x = (-np.log1p(-U[0])) ** (1 / 3)
    np.testing.assert_allclose(glr, (x + special.ndtri(U[1]) < 1.2) * (2 / x - 3 * x**2), atol=1e-9)
    np.testing.assert_allclose(glr_u, glr, atol=1e-9)


def test_glr_has_an_edge_term_for_an_exponential_pivot():
    x, y = -np.log1p(-U)
    found = samples({"x": EXP, "y": EXP}, "x < t * y", 1.5, {"name": "glr", "pivot": "x"})
    np.testing.assert_allclose(found, y - y * (x < 1.5 * y), atol=1e-12)


def test_glr_inverts_the_full_jacobian():
    x, y = special.ndtri(U)
    velocity = np.array(sp.Matrix([[1, 2], [3, -1]]).solve(sp.Matrix([-1, -2])), dtype=float).ravel()
    found = samples({"x": NORMAL, "y": NORMAL}, "x + 2 * y < t and 3 * x - y < 2 * t", 0.5, "glr")
    np.testing.assert_allclose(found, ((x + 2 * y < 0.5) & (3 * x - y < 1)) * (velocity @ [x, y]), atol=1e-12)


def test_ipa_and_lr_of_a_moment_are_those_of_dorsman_and_mandjes():
    x, inputs = -np.log1p(-U[0]) / 2, {"x": "exponential(rate=t)"}
    np.testing.assert_allclose(samples(inputs, "x^3", 2, "ipa"), -3 * x**3 / 2)
    np.testing.assert_allclose(samples(inputs, "x^3", 2, "lr"), x**3 / 2 - x**4, atol=1e-12)


def test_without_jumps_glr_is_lr_and_conditioning_is_ipa():
    model = ({"x": "gamma(shape=2, rate=t)", "y": "normal(t, t)"}, "max(x, y)", 1.5)
    np.testing.assert_allclose(samples(*model, "glr"), samples(*model, "lr"))
    np.testing.assert_allclose(samples(*model, "conditional"), samples(*model, "ipa"))
    np.testing.assert_allclose(
        samples(*model, {"name": "fd", "step": 1e-7}), samples(*model, "ipa"), atol=1e-6
    )
