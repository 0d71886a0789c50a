"""The mean, the spread and the interval of a predictive law."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import requirements, standardised
from glrsim.distributions.standard import NORMAL
from glrsim.inference.likelihood import Parameters
from glrsim.likelihood.kalman.system import is_linear
from glrsim.models.process.definition import Process
from glrsim.prediction.base import FIGURES, Fitted
from glrsim.symbolic.nodes import replaced, symbols_in

_TAIL = 100  # one in so many draws shows how heavy the tails are
_LEAST_INDICES = (1.15, 2.0)  # of the tail, for a mean and for a standard deviation
_FEWEST_DEGREES = 2.5  # of a t law, which has no variance with two
_AT_ONCE = 2**13  # rows, whose temporaries stay in cache
MOST_UNDEFINED = 0.01  # of the paths, which are then left out


@np.errstate(all="ignore")
def of_draws(draws: Floats, moments: Floats | None, groups: int, level: float) -> Floats:
    """(5, rows), from (rows, paths) in equal groups. `moments` are each path's own mean and variance.

    The ends are draws, so that a count's are whole. NaN marks what the draws cannot show.
    """
    ordered, size = np.sort(draws), draws.shape[1]
    defined = np.full(len(draws), size)
    centres, spreads = (
        (draws, 0.0)
        if moments is None or not np.isfinite(moments).all()
        else (moments[0], moments[1].mean(1))
    )
    if np.isnan(ordered[:, -1]).any():
        defined = size - np.isnan(draws).sum(1)
        centres = np.where(
            np.isnan(draws), np.nanmean(draws, 1, keepdims=True) if defined.all() else np.nan, centres
        )

    def at(shares: Any) -> Floats:
        return np.take_along_axis(ordered, (np.outer(defined, shares)).astype(int).clip(0, size - 1), 1)

    means = centres.mean(1)
    sds = np.sqrt(np.einsum("rp,rp->r", deviations := centres - means[:, None], deviations) / size + spreads)
    noise = deviations.reshape(len(draws), groups, -1).mean(2).std(1) / np.sqrt(groups)
    # Hill's (1975) estimate on either side. An atom at the threshold gives none.
    tail, middle = (np.arange(max(size // _TAIL, 32)) + 0.5) / size, at([0.5])
    sides = (np.log(np.abs(at(each) - middle)) for each in (tail, 1 - tail))
    index = 1 / np.fmax(*(np.nan_to_num(x.mean(1) - x[:, -1], posinf=0) for x in sides))
    means[np.isfinite(means) & (index < _LEAST_INDICES[0])] = np.nan
    sds[index < _LEAST_INDICES[1]] = noise[np.isnan(means)] = np.nan
    figures = np.array([means, sds, *at([0.5 - level / 2, 0.5 + level / 2]).T, noise])
    return np.where(defined >= (1 - MOST_UNDEFINED) * size, figures, np.nan)


def normal_regression(model: Process, wrt: Sequence[sp.Symbol]) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """Each output's mean and variance, if it is normal, with a mean linear in `wrt` and a common variance."""
    noises, found = [each.standard for each in model.inputs], []
    if (
        model.is_recursive
        or any(x.is_compact for x in model.groups)
        or any(x.law.standard is not NORMAL for x in model.inputs)
    ):
        return None
    required = requirements(model.inputs, model.inputs).values()
    for output in (standardised(each, model.inputs) for each in model.outputs):
        if not is_linear(output, noises):
            return None
        mean, variance = (
            replaced(output, dict.fromkeys(noises, sp.S.Zero)),
            sp.Add(*(output.diff(x) ** 2 for x in noises)),
        )
        if not is_linear(mean, wrt) or not symbols_in(variance, *required) <= set(model.parameter_symbols):
            return None
        found.append((mean, variance))
    return found


def of_regression(
    moments: tuple[sp.Expr, sp.Expr],
    model: Process,
    parameters: Parameters,
    fitted: Fitted,
    rows: Dataset,
    level: float,
) -> Floats | None:
    """(5, rows), by Student's t law, or None where the mean and the variance are tied.

    The logarithm of a variance from n rows has the variance 2 / n, which tells n without the rows.
    """
    (mean, variance), values, covariance = moments, parameters.at(fitted.estimate), fitted.covariance
    evaluate = vectorised([variance, *map(variance.diff, parameters.wrt)], parameters.symbols)
    in_mean, in_variance = (np.isin(parameters.wrt, list(symbols_in(each))) for each in moments)
    noise, *slopes = map(float, evaluate(values))
    count = 2 * noise**2 / max(float(slopes @ covariance @ slopes), 1e-12 * noise**2)
    if (in_mean & in_variance).any() or not (degrees := count - in_mean.sum()) > _FEWEST_DEGREES:
        return None
    evaluate = vectorised(
        [mean, *map(mean.diff, compress(parameters.wrt, in_mean))], parameters.symbols, model.covariates
    )
    covariance = covariance[np.ix_(in_mean, in_mean)]
    figures, t = np.zeros((len(FIGURES), len(rows))), special.stdtrit(degrees, 0.5 + level / 2)
    for first in range(0, len(rows), _AT_ONCE):
        own = figures[:, (part := slice(first, first + _AT_ONCE))]
        table = stacked(
            evaluate(values, [rows.covariates[x.name][part] for x in model.covariates]), own.shape[1]
        )
        scale = np.sqrt(
            (noise + np.einsum("pr,pr->r", covariance @ table[1:], table[1:])) * (count / degrees)
        )
        own[:4] = (
            table[0],
            scale * np.sqrt(degrees / (degrees - 2)),
            table[0] - t * scale,
            table[0] + t * scale,
        )
    return figures
