"""The compiled draws of a GLR batch follow their laws."""

import numpy as np
import pytest
from scipy import stats

from glrsim.distributions.kernel_draws import fill
from glrsim.distributions.standard import NORMAL, STUDENT
from glrsim.streams import Stream


@pytest.mark.parametrize(
    ("standard", "shape", "law"),
    [(NORMAL, (), stats.norm())] + [(STUDENT, (df,), stats.t(df)) for df in (0.5, 2, 7.5, 1e14)],
)
def test_draws_follow_their_law_into_the_tails_and_are_independent(standard, shape, law):
    draws = np.empty(400_001)
    fill(draws, standard, shape, Stream(1))
    edges = np.array([0, 1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 1 - 1e-3, 1 - 1e-4, 1])
    counts = np.bincount(np.searchsorted(law.ppf(edges[1:-1]), draws))
    assert stats.chisquare(counts, len(draws) * np.diff(edges)).pvalue > 1e-3
    eighths = np.searchsorted(law.ppf(np.arange(1, 8) / 8), draws)
    assert stats.chisquare(np.bincount(8 * eighths[:-1:2] + eighths[1::2])).pvalue > 1e-3


def test_a_stream_decides_the_draws():
    first, again, other = np.empty((3, 101))
    for draws, stream in ((first, Stream(1)), (again, Stream(1)), (other, Stream(1).child(0))):
        fill(draws, NORMAL, (), stream)
    assert np.array_equal(first, again)
    assert not np.isin(first, other).any()
