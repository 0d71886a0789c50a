"""Every fast way of summing over events gives what the definition gives."""

import tracemalloc

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from support import built, observation_of

from glrsim import RunError
from glrsim.compile.codegen import vectorised
from glrsim.distributions.draws import CHUNK, Draws
from glrsim.distributions.inputs import shape_values
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.rows.event_sums import Binned, Gridded, Indexed, Pairwise, Sorted, event_sums
from glrsim.likelihood.rows.glr import GlrDesign, density_and_gradient
from glrsim.likelihood.rows.plane_index import PlaneIndex, PlaneKernels
from glrsim.likelihood.rows.separation import separate_plane
from glrsim.numerics.binning import Thresholds
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbol

THETA = symbol("theta")


def markov(output):
    return {
        "parameters": {"theta": 0.7},
        "inputs": {"x": "normal(0, 1)", "y": "normal(0, 1)"},
        "output": output,
    }


def setting(spec, size, rows):
    observation = observation_of(spec)
    design = GlrDesign(observation, density_and_gradient([THETA]), (observation.inputs[0].name,))
    ((level, weights),) = design.events().items()
    generator = np.random.default_rng(1)
    data = Rows(
        generator.standard_t(2, rows).round(1), generator.normal(size=(len(observation.context), rows))
    )
    weights = (*weights.values(), sp.S.One)
    engine = event_sums(level, weights, observation, (THETA,))
    return (
        engine,
        observation,
        [level, *weights],
        Draws(observation.inputs, size, Stream(1), lasting=True),
        data,
    )


@pytest.mark.parametrize(
    ("spec", "way"),
    [
        ("iid_linear_gaussian", Binned),
        ("ar1", Sorted),
        (markov("theta + previous * (x + y)"), Sorted),
        ("lognormal_queue", Gridded),
        (markov("x + tanh(theta * previous + y)"), Pairwise),
    ],
)
def test_sums_equal_the_definition(spec, way):
    engine, *rest = setting(spec, CHUNK + 777, 400 if way is Gridded else 60)
    engine = engine.direct if isinstance(engine, Indexed) else engine
    assert type(engine) is way
    assert_equal_to_definition(spec, engine, *rest, (0.3, 0.9))


@pytest.mark.parametrize(
    ("spec", "size"),
    [
        ("iid_linear_t", 2_200_000),
        ("lognormal_queue", 300_000),
        (markov("previous * x + theta * y"), 70_000),
        (markov("theta * x + previous * y"), 70_000),
        (markov("x + 100 * theta * y"), 300_000),
        (markov("x + theta * y") | {"inputs": {"x": "normal(0, 1)", "y": "poisson(0.5)"}}, 1_100_000),
    ],
)
def test_an_index_built_at_one_value_serves_all_others(spec, size):
    engine, observation, exprs, draws, rows = setting(spec, size, 43)
    assert_equal_to_definition(spec, engine, observation, exprs, draws, rows, (0.3, 0.31, -2.0))
    assert draws.made[engine] is not None


def test_an_upright_line_needs_no_index():
    spec = markov("y + theta * x")
    observation = observation_of(spec)
    x, y = observation.standards
    level = THETA * (x + y) + (THETA - 1) * y**3
    engine = event_sums(level, (x,), observation, (THETA,))
    draws = Draws(observation.inputs, 300_000, Stream(1), lasting=True)
    rows = Rows(np.linspace(-2, 2, 15), np.zeros((0, 15)))
    assert_equal_to_definition(spec, engine, observation, [level, x], draws, rows, (0.5, 0.0, 1.0))
    assert draws.made[engine] is not None


def assert_equal_to_definition(spec, engine, observation, exprs, draws, rows, thetas):
    shapes = shape_values(observation.inputs, observation.parameters, built(spec).values)
    samples = np.hstack(list(draws.chunks(shapes)))
    function = vectorised(exprs, observation.parameters, observation.context, observation.standards)
    values = built(spec).values
    for theta in thetas:
        values[0] = theta
        below, total = engine.sums(draws, values, rows)
        for row in range(0, len(rows), 7):
            level, *weights = np.broadcast_arrays(*function(values, rows.context[:, row], samples))
            np.testing.assert_allclose(below[row], np.dot(weights, level <= rows.observed[row]), atol=1e-7)
            np.testing.assert_allclose(total[row], np.sum(weights, axis=1), atol=1e-7)


def test_an_undefined_sample_is_not_dropped():
    engine, _, _, draws, rows = setting(markov("x + log(theta + y)"), 1000, 5)
    with pytest.raises(RunError, match="undefined"):
        engine.sums(draws, np.array([0.7]), rows)


def test_memory_is_flat_beyond_the_kept_samples():
    engine, observation, _, small, rows = setting("iid_linear_gaussian", 10, 1000)
    engine.sums(small, np.ones(1), rows)
    draws = Draws(observation.inputs, 4_000_000, Stream(1), kept_bytes=2_000_000)
    tracemalloc.start()
    first, second = (engine.sums(draws, np.ones(1), rows)[0] for _ in range(2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6_000_000
    np.testing.assert_array_equal(first, second)


numbers = st.lists(st.floats(allow_nan=False) | st.sampled_from([0.0, 1.0, 1.5]), min_size=1, max_size=40)


@given(numbers, numbers)
def test_the_lookup_table_places_keys_as_a_binary_search_does(thresholds, keys):
    keys = np.array(keys + thresholds)
    places = np.empty(len(keys), np.uint32)
    Thresholds(np.array(thresholds)).place(keys, places)
    np.testing.assert_array_equal(places, np.searchsorted(np.sort(thresholds), keys))


slopes = st.floats(-50, 50) | st.just(0.0)


@given(st.integers(1, 6000), slopes, st.lists(st.tuples(st.floats(-20, 20), slopes), min_size=1, max_size=5))
def test_an_index_of_any_size_counts_the_samples_under_any_line(size, shear, lines):
    observation, values = observation_of("iid_linear_t"), built("iid_linear_t").values
    u, v = observation.standards
    plane = separate_plane(u + THETA * v, [sp.S.One], {u, v}, {THETA})
    draws = Draws(observation.inputs, size, Stream(size))
    x, y = np.hstack(list(draws.chunks([(), (2.0,)])))
    intercepts, slopes = np.transpose(lines)[:, None]
    counts = PlaneIndex(PlaneKernels(plane, observation), draws, values, shear).sums(intercepts, slopes)
    np.testing.assert_array_equal(counts[:, 0], (x <= intercepts.T - slopes.T * y).sum(1))
