"""Functions of the parameters, with intervals as good as the parameters' own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Bools, Floats, stacked, with_entry
from glrsim.compile.codegen import vectorised
from glrsim.errors import InputError, at_key
from glrsim.inference.intervals import WALD_ERROR, first_crossing, percentiles, wald_holds, way_along
from glrsim.inference.likelihood import Objective, Parameters, RowEstimates, totals_of, wrapped
from glrsim.inference.profile import refitted
from glrsim.inference.result import Fit, Maximum
from glrsim.models.base import Model
from glrsim.models.groups import scope_of_parameters
from glrsim.symbolic.elements import named_elements
from glrsim.symbolic.expressions import translate_value
from glrsim.symbolic.nodes import nodes_of, symbols_in
from glrsim.symbolic.switches import Floor, Switch
from glrsim.symbolic.syntax import is_name, parse
from glrsim.symbolic.vectors import flattened

_SLACK = 0.5  # of the penalty that holds a function near a value, in standard errors
_TOLERANCE = 1e-3  # of an end's distance from the estimate
_DEEPEST = 50  # in log-likelihood
_FAR = 1e100  # stands for an open end
_DOUBLINGS, _NEAR_POLE = 17, 100  # a search that breaks off after so many standard errors is at a pole
_STEP = 1e-7  # of a difference, in standard errors
_POINTS = 257  # across one parameter's interval


class Derived:
    """The entries of `derived`, with vectors spelled out. Raises InputError with the key."""

    def __init__(self, texts: Mapping[str, str], model: Model, parameters: Parameters) -> None:
        self.parameters, self.exprs = parameters, dict[str, sp.Expr]()
        scope = scope_of_parameters(model.parameters, model.groups)
        for name, text in texts.items():
            with at_key("derived", name):
                if name in scope or not is_name(name):
                    cause = (
                        "a parameter has this name" if name in scope else "a name is letters, digits and '_'"
                    )
                    raise InputError(f"{cause}. Choose another.")
                scope[name] = translate_value(parse(text), scope)
                self.exprs |= named_elements(name, scope[name])
                if not symbols_in(*flattened(scope[name])) & set(parameters.wrt):
                    raise InputError("this holds no parameter that is fitted. Use one, or remove this.")

    def function(self, name: str, steps: Floats) -> Callable[[Floats], Floats]:
        """From the free parameters to the value, and then its slopes by central differences."""
        expr, parameters = self.exprs[name], self.parameters
        used = np.flatnonzero(np.isin(parameters.wrt, list(symbols_in(expr))))
        evaluate, moves = (
            vectorised([expr], parameters.symbols),
            np.zeros((len(parameters.values), len(used))),
        )
        moves[parameters.free[used], range(len(used))] = steps[used]
        moves = np.column_stack([np.zeros(len(moves)), moves, -moves])

        def with_slopes(theta: Floats) -> Floats:
            values, found = evaluate(parameters.at(theta)[:, None] + moves)[0], np.zeros(1 + len(theta))
            found[0], found[1 + used] = values[0], np.subtract(*values[1:].reshape(2, -1)) / (2 * steps[used])
            return found

        return with_slopes

    def beside(self, draws: Floats) -> Floats:
        """Draws of the free parameters, with a further column for each function."""
        values = vectorised(self.exprs.values(), self.parameters.symbols)(self.parameters.at(draws.T))
        return np.hstack([draws, stacked(values, len(draws)).T])

    def true_values(self, truth: Mapping[str, float]) -> dict[str, float]:
        """Given those of the parameters that simulated data were drawn with."""
        values = np.array([truth.get(each.name, np.nan) for each in self.parameters.symbols])
        return dict(
            zip(
                self.exprs,
                map(float, vectorised(self.exprs.values(), self.parameters.symbols)(values)),
                strict=True,
            )
        )

    @np.errstate(all="ignore")
    def of(self, fit: Fit, level: float, only_if_skewed: bool) -> Fit:
        """With an entry for each function."""
        rows, warnings = [], []
        steps = _STEP * (np.nan_to_num(fit.std_error) + 1e-3 * np.abs(fit.estimate) + 1e-100)
        for name, expr in self.exprs.items():
            function, used = self.function(name, steps), np.isin(self.parameters.wrt, list(symbols_in(expr)))
            value, slopes = (found := function(fit.estimate))[0], found[1:]
            jumps = any(each.jumps for each in nodes_of(expr, (Switch, Floor)))
            error = noise = np.nan
            if fit.covariance is not None and not jumps and slopes.any():
                error = float(np.sqrt(slopes[used] @ fit.covariance[np.ix_(used, used)] @ slopes[used]))
                noise = float(
                    np.abs(slopes[used]) @ fit.mc_error[used]
                )  # at most, however the errors are tied
            ends = _interval(fit, function, used, error, level, only_if_skewed)
            if np.isnan(ends).any():
                cause = "the fit gives it no standard error, or it is undefined near the estimate"
                warnings.append(f"{name} has no interval, as {'it moves in steps' if jumps else cause}.")
            rows.append([value, error, noise, *ends])
        table = np.reshape(rows, (-1, 5))
        return replace(
            fit,
            estimate=table[:, 0],
            std_error=table[:, 1],
            mc_error=table[:, 2],
            interval=table[:, 3:],
            offset=None,
            warnings=warnings,
        )


def _interval(
    fit: Fit,
    function: Callable[[Floats], Floats],
    used: Bools,
    error: float,
    level: float,
    only_if_skewed: bool,
) -> Sequence[float]:
    (value, *slopes), critical = function(fit.estimate), float(special.ndtri(0.5 + level / 2))
    if fit.resampled is not None:
        values = np.reshape([function(each)[0] for each in fit.resampled], (-1, 1))
        return percentiles(np.array([value]), values, level)[0]
    wald, maximum = (value - critical * error, value + critical * error), fit.maximum
    if fit.interval is None or maximum is None:
        return wald
    if used.sum() == 1:  # whose own interval allows for its limits, its edges and its jumps
        return _across(function, fit.estimate, int(used.argmax()), fit.interval[used][0])
    if not np.isfinite(error) or (way := way_along(maximum, np.array(slopes), critical)) is None:
        return wald
    reached = np.array([function(fit.estimate + sign * way)[0] for sign in (-1, 1)])
    if (
        only_if_skewed
        and np.all(abs(reached - wald) < WALD_ERROR * critical * error)
        and wald_holds(maximum, way, critical)
    ):
        return wald
    return [_profile_end(maximum, function, sign * way, sign * critical, error) for sign in (-1, 1)]


def _across(function: Callable[[Floats], Floats], theta: Floats, index: int, ends: Floats) -> Sequence[float]:
    """The function's range over one parameter's interval. A pole within that leaves it open."""
    far = np.clip(ends, -_FAR, _FAR)
    table = np.array([function(with_entry(theta, index, x)) for x in np.linspace(far[0], far[1], _POINTS)])
    values, rises = table[:, 0], np.sign(table[:, 1 + index])
    if np.any((rises[1:] == rises[:-1]) & (np.diff(values) * rises[1:] < 0)):
        return -np.inf, np.inf
    values = np.append(values, [function(with_entry(theta, index, x))[0] for x in (theta[index], *ends)])
    return (np.nan, np.nan) if np.isnan(table[1:-1, 0]).any() else (np.nanmin(values), np.nanmax(values))


def _profile_end(
    maximum: Maximum, function: Callable[[Floats], Floats], way: Floats, critical: float, error: float
) -> float:
    """The function's furthest value at which the profile likelihood is `critical`² / 2 down.

    Maximising ℓ − (g − aim)² / 2w² gives a point of g's profile exactly, whatever the aim and the width w.
    """
    top, box, width = maximum.top, maximum.box, _SLACK * error
    for edge in (each for each in maximum.edges if each.is_support):
        box = box.holding(edge.index, edge.limit)
    known = {(centre := function(top.theta)[0]): top.theta}

    @cache
    def excess(aim: float) -> float:
        if aim == centre:
            return -1.0
        nearest = min(known, key=lambda each: abs(each - aim))
        guesses = [known[nearest], box.advance(known[nearest], way * (aim - nearest) / (critical * error))]
        found = refitted(_penalised(maximum.objective, function, aim, width), box, maximum.ascent, guesses)
        known[aim] = found.theta
        drop = top.estimates.loglik - totals_of(maximum.objective)(found.theta, False).loglik
        return float(np.sqrt(2 * np.clip(drop, 0, _DEEPEST)) / abs(critical) - 1)

    aim = first_crossing(
        excess, centre, critical * error * 2.0 ** np.arange(_DOUBLINGS), critical * np.inf, _TOLERANCE
    )
    if np.isfinite(aim):
        otherwise = critical * np.inf if abs(aim - centre) > _NEAR_POLE * error else np.nan
        return function(known[aim])[0] if abs(excess(aim)) < WALD_ERROR else otherwise
    # The data set no limit. The function's own range may, and then it has stopped following the aim.
    *_, before, last = (
        function(known[each])[0] for each in sorted(known, key=lambda each: abs(each - centre))
    )
    return last if abs(last - before) < _TOLERANCE * error else aim


def _penalised(
    objective: Objective, function: Callable[[Floats], Floats], aim: float, width: float
) -> Objective:
    def with_penalty(plain: Objective, theta: Floats, gradient: bool = True) -> RowEstimates:
        found, scaled = plain(theta, gradient), function(theta) / width
        miss, slopes = scaled[0] - aim / width, scaled[1:] if gradient else np.empty(0)
        whole = RowEstimates.total(found.loglik - miss**2 / 2, found.score - miss * slopes)
        if gradient and whole.usable:  # the penalty's curvature joins the rows'
            vars(whole).update(unit_scores=np.vstack([found.unit_scores, slopes]), rows=np.inf)
        return whole

    return wrapped(objective, with_penalty)
