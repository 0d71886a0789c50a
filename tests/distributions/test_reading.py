"""The ways to write a law, and the mistakes in them."""

import numpy as np
import pytest
import sympy as sp
from support import built

from glrsim.distributions.families import FAMILIES
from glrsim.distributions.inputs import standardised
from glrsim.errors import InputError


def model_of(text):
    return built({"parameters": {"a": 2}, "inputs": {"x": text}, "output": "x"})


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("normal(loc=1, variance=4)", "normal(1, 2)"),
        ("lognormal(meanlog=1, sdlog=a)", "lognormal(1, a)"),
        ("uniform(loc=1, scale=a)", "uniform(min=1, max=1 + a)"),
        ("gamma(k=a, mean=4)", "gamma(a, rate=a / 4)"),
        ("gamma(mean=6, sd=3)", "gamma(alpha=4, theta=1.5)"),
        ("beta(mean=0.25, precision=8)", "beta(shape1=2, shape2=6)"),
        ("negative_binomial(size=a, p=0.2)", "negative_binomial(size=a, mu=4 * a)"),
        ("gev(c=a)", "gev(xi=-a)"),
        ("inverse_gaussian(mu=1, dispersion=0.5)", "inverse_gaussian(1, lambda=2)"),
        ("truncated(exponential(rate=a), below=-1)", "exponential(lambda=a)"),
        ("truncated(categorical(values=[1, 2, 3]), above=2.5)", "categorical(weights=[1, 1, 0])"),
    ],
)
def test_other_names_give_the_same_law(written, plain):
    assert model_of(written).inputs == model_of(plain).inputs


def test_no_word_has_two_meanings():
    for family in FAMILIES.values():
        naming = family.naming
        words = [
            *family.defaults,
            *naming.alternatives,
            *naming.ambiguous,
            *" ".join(naming.synonyms.values()).split(),
        ]
        assert len(words) == len(set(words)), family.name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lognormal(mean=1)", "could mean the mean of the value or of its logarithm"),
        ("gamma(a, beta=2)", "could mean 'rate' or 'scale'"),
        ("gamma(shape=a, rate=1, mean=2)", "'mean' does not go with"),
        ("normal(sd=1, variance=1)", "given twice"),
        ("pareto(2, 1)", "name the arguments"),
        ("logistic(a)", r"logistic\(loc=0, scale=1\)"),
        ("triangular(0, 5, a)", "'high - mode' of triangular"),
        ("truncated(normal())", "and its limits"),
        ("truncated(normal(), below=a, above=1)", "the range that is kept"),
        ("truncated(poisson(a), below=0.5)", "whole number"),
        ("truncated(compound(poisson(1), normal()), 0)", "Truncate its count or its size"),
        ("truncated(multivariate_normal([0, 0], [[1, 0], [0, 1]]), 0)", "is a vector"),
        ("categorical(p=[1, 2])", "adds up to 3"),
        ("categorical(p=[a, 1 - a])", r"'p\[2\]' of categorical"),
        ("categorical(p=0.5)", "must be a list"),
        ("categorical(p=[0.5, 0.5], values=[1, 2, 3])", "one length"),
        ("multivariate_normal(cov=[[1, 2], [2, 1]])", "not positive definite"),
        ("multivariate_normal(cov=[[1, a], [a, 1]])", "variance given the earlier elements"),
        ("multivariate_normal(cov=[[1, 0], [a, 1]])", "symmetric"),
        ("multivariate_normal(cov=[1, 2])", "2 rows of 2"),
        ("multivariate_normal(correlation=0.5)", "how many elements"),
        ("resample(file='no such file.csv')", r"no such file\.csv"),
        ("resample(file=a)", "in quotes"),
        ("resample('x.csv', delimiter='ab')", "'delimiter' of resample"),
    ],
)
def test_a_mistake_is_named_at_its_key(text, message):
    with pytest.raises(InputError, match=message) as caught:
        model_of(text)
    assert caught.value.key == ("inputs", "x")


@pytest.mark.parametrize("count", [3, 7])
@pytest.mark.parametrize("is_equal", [True, False])
def test_a_normal_vector_has_its_covariance(count, is_equal):
    sds, places = np.arange(1, count + 1), np.arange(count)
    correlation = 0.5 ** (np.abs(places - places[:, None]).clip(0, 1 if is_equal else None))
    given = "a / 4" if is_equal else correlation.tolist()
    model = model_of(f"multivariate_normal(mean=a, sd={sds.tolist()}, correlation={given})")
    values = sp.Matrix([standardised(each, model.inputs) for each in model.outputs])
    values = values.subs(model.parameter_symbols[0], 2)
    factor = np.array(values.jacobian([each.standard for each in model.inputs]), dtype=float)
    assert factor @ factor.T == pytest.approx(correlation * np.outer(sds, sds))
