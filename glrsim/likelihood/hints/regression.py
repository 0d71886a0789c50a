"""Starts for a nonlinear regression, by least squares.

Far from the maximum, the rows' scores say little of the likelihood's curvature, and a step along them may
cross a pole or end on a plateau. The residuals' own Jacobian does better (Levenberg 1944; Marquardt 1963).
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import Input, shape_values
from glrsim.inference.likelihood import Parameters
from glrsim.inference.starts import scattered
from glrsim.models.process.definition import Process
from glrsim.numerics.box import Box
from glrsim.streams import Stream
from glrsim.symbolic.nodes import replaced, symbols_in

_MOST_ROWS, _MOST_PARAMETERS = 2_000, 30
_EVALUATIONS = 100  # for each parameter
_OTHER_STARTS, _DECADES = 12, 2
_CONFIRMATIONS = 3  # starts that end at the least sum of squares, after which no more are tried
_SAME = 1e-4  # of a sum of squares
_TOLERANCE = 1e-10


def least_squares_starts(
    model: Process,
    parameters: Parameters,
    known: Mapping[sp.Symbol, Floats],
    observed: Floats,
    box: Box,
    stream: Stream,
) -> Iterator[Floats]:
    """The start, with the parameters that move the output's centre at their least sum of squares."""
    centre = _centre(model, parameters.at(box.start))
    fitted = np.flatnonzero([centre.has(each) for each in parameters.wrt] & ~box.jumps)
    rows = np.flatnonzero(np.isfinite([observed[0], *known.values()]).all(0))
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS)).astype(int)]
    variables = symbols_in(centre) - set(parameters.symbols)
    if not variables or not variables <= known.keys() or not len(fitted) < min(len(rows), _MOST_PARAMETERS):
        return
    if not (slopes := _nonlinear_slopes(centre, tuple(parameters.wrt[k] for k in fitted))):
        return
    from scipy import optimize  # slow to import

    columns, groups = [each[rows] for each in known.values()], (parameters.symbols, known)
    value, jacobian = vectorised([centre], *groups), vectorised(slopes, *groups)

    def whole(own: Floats) -> Floats:
        theta = box.start.copy()
        theta[fitted] = own
        return theta

    def residuals(own: Floats) -> Floats:
        return value(parameters.at(whole(own)), columns)[0] - observed[0, rows]

    def gradients(own: Floats) -> Floats:
        found = stacked(jacobian(parameters.at(whole(own)), columns), len(rows)).T
        return np.nan_to_num(found, posinf=0, neginf=0)

    others = scattered(box, _OTHER_STARTS, stream, decades=_DECADES)
    ends = []
    # Steps in the parameters' own units and in the Jacobian's often end in different valleys.
    for start, scale in zip([box.start, box.start, *others], ("jac", None) * len(others), strict=False):
        try:
            ends.append(
                optimize.least_squares(
                    residuals,
                    start[fitted],
                    gradients,
                    (box.low[fitted], box.high[fitted]),
                    x_scale=scale or np.where(start[fitted], np.abs(start[fitted]), 1.0),
                    max_nfev=_EVALUATIONS * len(fitted),
                    **dict.fromkeys(("ftol", "xtol"), _TOLERANCE),
                    gtol=None,
                )
            )
        except (ValueError, np.linalg.LinAlgError):  # the formula is undefined there, or overflows
            continue
        best = [each for each in ends if each.cost <= (1 + _SAME) * min(each.cost for each in ends)]
        if len(best) == _CONFIRMATIONS:
            break
    if ends:
        yield whole(best[0].x)


def _centre(model: Process, values: Floats) -> sp.Expr:
    """The first output, with each input at its median, or a count at its mean."""

    def typical(each: Input) -> sp.Expr:
        law = each.law
        if not law.is_continuous:
            return law.named_arguments.get("p" if law.name == "bernoulli" else "mean", each.symbol)
        (shape,) = shape_values([each], model.parameter_symbols, values)
        return law.transform(sp.Float(law.standard.at_score(np.zeros(1), *shape)[0]))

    change: dict[sp.Symbol, sp.Expr] = {}
    for each in (*model.per_subject, *model.inputs):
        change[each.symbol] = replaced(typical(each), change)
    return replaced(model.outputs[0], change)


@lru_cache(maxsize=64)
def _nonlinear_slopes(centre: sp.Expr, wrt: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
    """Nothing for a linear model, even behind a link function, as it has one maximum."""
    inner = centre
    while len(moved := [part for part in inner.args if part.has(*wrt)]) == 1:
        (inner,) = moved
    is_linear = not any(inner.diff(each).has(*wrt) for each in wrt)
    return [] if is_linear else [centre.diff(each) for each in wrt]
