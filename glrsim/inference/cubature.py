"""A few weighted draws that stand for many, and the law of a result that is known only at those."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from glrsim.arrays import Floats, Ints

_MOST_MOMENTS, _MOST_DEGREE = 66, 11


def _scores(draws: Floats) -> Floats:
    return (draws - draws.mean(0)) / np.where(draws.std(0) > 0, draws.std(0), 1)


def representatives(draws: Floats) -> tuple[Ints, Floats]:
    """Their places, and weights under which they have all the draws' first moments (Tchakaloff 1957)."""
    from scipy import optimize  # slow to import

    scores, size = _scores(draws), draws.shape[1]
    degree = max((k for k in range(2, _MOST_DEGREE + 1) if comb(size + k, k) <= _MOST_MOMENTS), default=0)
    terms = [x for k in range(degree + 1) for x in combinations_with_replacement(range(size), k)]
    terms += [(k,) * power for k in range(size) for power in (1, 2)] * (not degree)
    moments = np.linalg.qr(np.column_stack([scores[:, list(each)].prod(1) for each in terms]))[0]
    # Scaling each draw's moments to length 1 makes the solver prefer ordinary draws to far ones.
    lengths = np.linalg.norm(moments, axis=1)
    weights = (
        optimize.nnls((moments / lengths[:, None]).T, moments.mean(0), maxiter=100 * len(terms))[0] / lengths
    )
    return (places := np.flatnonzero(weights > 0)), weights[places] / weights.sum()


@np.errstate(all="ignore")
def law_over(draws: Floats, results: Callable[[Floats], Floats], level: float) -> Floats:
    """(4, results): each one's mean, its spread and its interval. NaN if it is undefined for some draws.

    The mean and the spread are the representatives'. The ends come from a spline through their results.
    """
    from scipy.interpolate import RBFInterpolator  # slow to import

    (places, weights), scores = representatives(draws), _scores(draws)[:, draws.std(0) > 0]
    values = np.array([results(draws[k]) for k in places])
    means, is_positive = weights @ values, (values > 0).all(0)
    known = np.nan_to_num(np.where(is_positive, np.log(values), values), posinf=0, neginf=0)
    axes = np.linalg.svd(scores, full_matrices=False)
    points = axes.U[:, 1e-8 * axes.S[0] < axes.S] * np.sqrt(len(scores))  # a Dirichlet's draws lie in a plane
    spline = RBFInterpolator(points[places], known, kernel="cubic", smoothing=1e-9)(points)
    ends = np.quantile(np.where(is_positive, np.exp(spline), spline), [0.5 - level / 2, 0.5 + level / 2], 0)
    figures = np.array([means, np.sqrt(weights @ (values - means) ** 2), *ends])
    return np.where(np.isfinite(values).all(0), figures, np.nan)
