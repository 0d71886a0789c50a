"""Resampling, pools of inputs, and the reuse of a batch by change of measure."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import built

from glrsim.likelihood.particle.pools import ReusedBatch, Stratified
from glrsim.numerics.points import systematic
from glrsim.streams import Stream


@given(
    st.lists(st.one_of(st.just(0.0), st.floats(1e-9, 1e9)), min_size=1, max_size=30).filter(any),
    st.integers(1, 200),
    st.floats(0, 0.999),
)
def test_systematic_resampling_gives_each_particle_its_due_to_within_one(weights, count, shift):
    weights = np.array(weights)
    offspring = np.bincount(systematic(weights, count, shift), minlength=len(weights))
    assert offspring.sum() == count
    assert np.all(np.abs(offspring - count * weights / weights.sum()) < 1 + 1e-9)
    assert not offspring[weights == 0].any()


def space_driven_by(law):
    model = {
        "parameters": {"a": 1.0},
        "inputs": {"y": law, "x": "normal()"},
        "state": {"s": {"initial": 0, "next": "s / 2 + y"}},
        "output": "s + x",
    }
    return built(model)


@pytest.mark.parametrize(
    ("law", "standard"),
    [
        ("gamma(shape=a)", stats.gamma(2.5)),
        ("student_t(df=a)", stats.t(2.5)),
        ("exponential(rate=a)", stats.expon),
    ],
)
def test_a_pool_follows_its_law_far_more_closely_than_random_draws(law, standard):
    space = space_driven_by(law)
    source = Stratified(space.move_inputs, space.parameter_symbols, 100, Stream(1))
    source.pools(np.array([1.0]))
    (pool,) = source.pools(np.array([2.5]))
    assert stats.kstest(pool, standard.cdf).statistic < 2 / len(pool)


def test_a_widened_pool_reaches_far_into_the_tails_and_its_weights_restore_the_law():
    space = space_driven_by("normal(mean=a)")
    source = Stratified(space.move_inputs, space.parameter_symbols, 100, Stream(1), widened=1)
    (pool,), weights = source.pools(np.ones(1)), np.exp(source.log_ratios[0])
    assert np.mean(pool > 4.5) > 100 * stats.norm.sf(4.5)
    assert np.mean(weights * (pool > 4.5)) == pytest.approx(stats.norm.sf(4.5), rel=0.1)
    np.testing.assert_allclose([np.mean(weights * pool**k) for k in (0, 1, 2)], [1, 0, 1], atol=1e-3)


def test_a_batch_is_reweighted_until_its_effective_size_falls_below_the_threshold():
    space, size = space_driven_by("lognormal(mu=a)"), 50_000
    batch = ReusedBatch(space.move_inputs, space.parameter_symbols, size, 1 / 3, Stream(1))
    (first,) = batch.pools(np.array([0.0]))
    (shifted,) = batch.pools(np.array([0.7]))
    assert batch.batches == 1
    # The same inputs come back, as the standard variables that they are under the new law.
    assert np.isin(np.round(shifted + 0.7, 8), np.round(first, 8)).mean() > 0.999
    assert batch.effective_size(np.array([0.7])) == pytest.approx(size * np.exp(-0.49), rel=0.03)
    assert stats.kstest(shifted, "norm").statistic < 2 / np.sqrt(size * np.exp(-0.49))
    batch.pools(np.array([1.3]))  # exp(-1.3^2) = 0.18
    assert batch.batches == 2
    assert batch.effective_size(np.array([1.3])) == pytest.approx(size)


def test_a_batch_covers_a_support_that_has_grown():
    space = space_driven_by("uniform(low=0, high=a)")
    batch = ReusedBatch(space.move_inputs, space.parameter_symbols, 10_000, 1 / 3, Stream(1))
    batch.pools(np.array([1.0]))
    assert stats.kstest(batch.pools(np.array([2.0]))[0], "uniform").statistic < 0.02
