"""Machine-derived GLR weights against the paper's, and against exact densities."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats
from support import assert_within_errors, built, observation_of

from glrsim import NotApplicableError
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.weights import derive_weights
from glrsim.distributions.draws import Draws
from glrsim.distributions.inputs import shape_values
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.rows.glr import GlrDensity, GlrDesign, density_and_gradient
from glrsim.models.process.definition import PREVIOUS
from glrsim.models.process.observation import OBSERVED
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.switches import Larger

THETA = symbol("theta")


def paper_terms(name, pivot, tilt=False):
    observation = observation_of(name)
    return [
        derive_weights(observation, pivot, quantity, tilt).terms for quantity in density_and_gradient([THETA])
    ]


def assert_weights(terms, level, *weights):
    for (term,), weight in zip(terms, weights, strict=True):
        assert sp.expand(term.level - level) == 0
        assert sp.simplify(term.weight - weight) == 0


@pytest.mark.parametrize("name", ["iid_linear_gaussian", "iid_linear_t"])
def test_linear_weights_are_the_papers(name):
    x1, x2 = symbol("x1"), symbol("x2")
    assert_weights(paper_terms(name, "x1"), x1 + THETA * x2, -x1, x2 * (1 - x1**2))


def test_autoregressive_weights_are_the_papers():
    x = symbol("x")
    assert_weights(paper_terms("ar1", "x"), THETA * PREVIOUS + x, -x, PREVIOUS * (1 - x**2))


def test_queue_weights_are_the_papers_before_and_after_the_change_of_variables():
    x1, x2, s = symbol("N[service]"), symbol("N[interarrival]"), symbol("service_sigma")
    wait = Larger(0, PREVIOUS - sp.exp(symbol("arrival_sigma") * x2 + symbol("arrival_mu")))
    factor = -sp.exp(-THETA - s * x1) / s
    assert_weights(
        paper_terms("lognormal_queue", "service"),
        wait + sp.exp(s * x1 + THETA),
        factor * (x1 + s),
        factor * ((x1 + s) ** 2 / s - (x1 + s) - 1 / s),
    )
    factor = -sp.exp(s**2 / 2 - THETA) / s
    assert_weights(
        paper_terms("lognormal_queue", "service", tilt=True),
        wait + sp.exp(s * x1 - s**2 + THETA),
        factor * x1,
        factor * (x1**2 / s - x1 - 1 / s),
    )


def model(inputs, output, theta=1.0):
    return {"parameters": {"theta": theta}, "inputs": inputs, "output": output}


def estimates(spec, pivot, quantities, points, size=40_000):
    """(groups, points, quantities), by the definition: no fast kernel is involved.

    Each batch gives four groups, as an error from only 16 of these skewed means is itself too uncertain.
    """
    observation, values = observation_of(spec), built(spec).values
    shapes = shape_values(observation.inputs, observation.parameters, values)
    found = np.zeros((16, 4, len(points), len(quantities)))
    for group in range(16):
        samples = np.hstack(list(Draws(observation.inputs, size, Stream(1, (group,))).chunks(shapes)))
        for k, quantity in enumerate(quantities):
            for term in derive_weights(observation, pivot, quantity).terms:
                function = vectorised(
                    [term.level, term.weight], observation.parameters, observation.standards
                )
                level, weight = function(values, samples)
                terms = np.broadcast_to((level <= np.array(points)[:, None]) * weight, (len(points), size))
                found[group, :, :, k] += terms.reshape(len(points), 4, -1).mean(2).T
    return found.reshape(64, len(points), -1)


def test_a_parameter_in_the_density_has_the_factor_that_the_paper_drops():
    spec = model({"x": "normal(mean=theta, sd=1)"}, "x", theta=0)
    assert_within_errors(
        estimates(spec, "x", [(OBSERVED, THETA)], [0.5]), 0.5 * stats.norm.pdf(0.5), cap=0.002
    )


z, t = sp.symbols("z t", positive=True)
UNIFORM, NORMAL, EXPONENTIAL = "uniform(low=0, high=1)", "normal(mean=0, sd=1)", "exponential(rate=1)"
TWO_STAGES = (sp.exp(-z / t) - sp.exp(-z)) / (t - 1)
GAUSSIAN = sp.exp(-(z**2) / (2 * (1 + t**2))) / sp.sqrt(2 * sp.pi * (1 + t**2))
BLURRED_UNIFORM = (sp.erf(z / sp.sqrt(2)) - sp.erf((z - t) / sp.sqrt(2))) / (2 * t)
CASES = {
    "first pivot": (model({"a": NORMAL, "b": NORMAL}, "a + theta * b", 1.5), "a", GAUSSIAN),
    "second pivot": (model({"a": NORMAL, "b": NORMAL}, "a + theta * b", 1.5), "b", GAUSSIAN),
    "uniform edges": (model({"a": UNIFORM, "b": UNIFORM}, "-theta * log(a) - log(b)", 1.5), "a", TWO_STAGES),
    "an edge term with a pivot of its own": (
        model({"a": EXPONENTIAL, "b": EXPONENTIAL}, "theta * a + b", 1.5),
        "b",
        TWO_STAGES,
    ),
    "a rate": (model({"a": "exponential(mean=theta)", "b": EXPONENTIAL}, "a + b", 1.5), "a", TWO_STAGES),
    "a moving edge": (model({"a": "uniform(0, theta)", "b": NORMAL}, "a + b", 1.5), "a", BLURRED_UNIFORM),
    "one input": (model({"a": EXPONENTIAL}, "theta * a", 1.5), "a", sp.exp(-z / t) / t),
    "a shape": (
        model({"a": "gamma(shape=theta + 3)"}, "a", 1.5),
        "a",
        z ** (t + 2) * sp.exp(-z) / sp.gamma(t + 3),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_weights_of_three_orders_are_unbiased(name):
    spec, pivot, density = CASES[name]
    points, quantities = [0.5, 2.0], [(OBSERVED, *[THETA] * order) for order in range(3)]
    exact = [
        [float(density.diff(t, order).subs({z: point, t: 1.5})) for order in range(3)] for point in points
    ]
    assert_within_errors(estimates(spec, pivot, quantities, points), exact, cap=0.02)
    design = GlrDesign(observation_of(spec), tuple(quantities), ())
    assert design.with_valid_pivots(pivot, built(spec).values, np.zeros((0, 1))).pivots == (pivot,)


@pytest.mark.parametrize(
    ("inputs", "output", "cause"),
    [
        ({"x": "lognormal(mu=0.5, sigma=0.5)"}, "theta * sin(x)", "slope in 'x' reaches zero"),
        ({"x": NORMAL}, "theta * x^3", "not integrable"),
        ({"x": NORMAL, "y": NORMAL}, "theta * x * y", "reaches zero"),
        ({"x": NORMAL, "y": NORMAL}, "max(x, theta * y)", "kink"),
        ({"x": NORMAL, "u": UNIFORM}, "x + (u < theta / 2)", "moves a jump"),
        ({"x": "gamma(shape=theta)"}, "x", "die out"),
        ({"x": "gamma(shape=0.5)"}, "theta * x", "infinite"),
    ],
)
def test_invalid_weights_are_refused(inputs, output, cause):
    design = GlrDesign(observation_of(model(inputs, output)), density_and_gradient([THETA]), ())
    with pytest.raises(NotApplicableError, match=f"{cause}.*conditional"):
        design.with_valid_pivots(None, np.ones(1), np.zeros((0, 1)))


def glr_groups(pivots, upper_tail, points):
    observation = observation_of("iid_linear_gaussian")
    density = GlrDensity(GlrDesign(observation, density_and_gradient([THETA]), pivots, upper_tail), (THETA,))
    rows, values = Rows(points, np.zeros((0, len(points)))), np.ones(1)
    shares = density.mixture(values, rows, Stream(2))
    batches = (Draws(observation.inputs, 4000, Stream(1, (group,))) for group in range(200))
    return np.array([(density.by_pivot(draws, values, rows) * shares).sum(1) for draws in batches])


def test_mixing_and_switching_keep_the_mean_and_cut_the_variance():
    points = np.array([-1.0, 3.0])
    exact = [
        [float(GAUSSIAN.diff(t, order).subs({z: point, t: 1})) for order in range(2)] for point in points
    ]
    plain, switched, mixed = (
        glr_groups(pivots, upper_tail, points)
        for pivots, upper_tail in ((("x1",), False), (("x1",), True), (("x1", "x2"), False))
    )
    for groups in (plain, switched, mixed):
        assert_within_errors(groups, exact, cap=0.002)
    assert switched[:, 1, 0].var() < 0.25 * plain[:, 1, 0].var()
    assert mixed[:, :, 0].var(0).sum() < 0.7 * plain[:, :, 0].var(0).sum()
