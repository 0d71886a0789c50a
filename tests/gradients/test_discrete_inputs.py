"""Counts and compounds, as every task draws them."""

import pickle

import numpy as np
import pytest
from gradients.cases import CLAIMS, claims_tail
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from glrsim import InputError
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset, Observed
from glrsim.distributions.standard import POISSON
from glrsim.models.process.build import build_model
from glrsim.models.process.simulation import Simulator
from glrsim.models.process.spec import ModelSpec
from glrsim.streams import Stream

COUNTS = {
    "bernoulli(p=0.3)": stats.bernoulli(0.3),
    "geometric(p=0.4)": stats.geom(0.4),
    "poisson(3)": stats.poisson(3),
}


def simulated(model, size):
    return Simulator(model).fill(Dataset(Observed.points(np.zeros(size))), Stream(1)).values[0]


def model_of(law):
    return build_model(ModelSpec(inputs={"y": "normal()", "x": law}, output="x"))


@pytest.mark.parametrize("law", COUNTS)
def test_a_count_has_its_textbook_law(law):
    model, exact = model_of(law), COUNTS[law]
    values, seen = np.unique(simulated(model, 50_000), return_counts=True)
    expected = 50_000 * exact.pmf(values)
    assert (abs(seen - expected) < 4 * np.sqrt(expected) + 2).all()
    count = model.inputs[1]
    assert not count.law.is_continuous
    (log_mass,) = vectorised([count.law.log_density(count.symbol)], [count.symbol])([values])
    np.testing.assert_allclose(log_mass, exact.logpmf(values))


@given(st.floats(1e-3, 1e5), st.floats(1e-9, 1 - 1e-6))
def test_the_poisson_quantile_inverts_the_distribution_function(mean, level):
    (count,) = POISSON.at_uniform(np.array([level]), mean)
    assert stats.poisson.cdf(count - 1, mean) - 1e-12 <= level <= stats.poisson.cdf(count, mean) + 1e-12


def test_a_compound_has_its_law_whether_drawn_or_looked_up():
    model = pickle.loads(pickle.dumps(model_of(CLAIMS.format(3, 2))))
    standard = pickle.loads(pickle.dumps(model.inputs[1].law)).standard
    scores = special.ndtri((np.arange(120_000) + 0.5) / 120_000)
    for totals in (simulated(model, 120_000), standard.at_score(scores, 3, 2)):
        for level in (0, 1, 3):
            assert (totals > level).mean() == pytest.approx(claims_tail(3, 2, level), abs=0.006)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("bernoulli(p=1.2)", "'1 - p' of bernoulli must be above 0"),
        ("poisson(mean=-1)", "'mean' of poisson must be above 0"),
        ("compound(count=normal(), size=normal())", "Choose from: bernoulli, geometric, poisson"),
        ("compound(count=3, size=normal())", "write both laws in place"),
        ("compound(count=poisson(1))", "needs 'size'"),
        ("compound(count=poisson(1), size=normal(0, -1))", "'size sd' of compound must be above 0"),
        ("compound(count=poisson(1), size=lognormal(y))", "parameters only"),
        ("compound(count=poisson(1), size=compound(poisson(1), normal()))", "cannot be a compound"),
    ],
)
def test_a_bad_law_is_named(law, message):
    with pytest.raises(InputError, match=message) as error:
        model_of(law)
    assert error.value.key == ("inputs", "x")
