"""Finds that a mean is infinite, from how fast the measure grows towards a tail or a pole.

Let one draw go to where the probability beyond it is exp(−t), and hold the others. If the measure then grows
as exp(ξ t), its mean is finite only for ξ < 1: ξ is the extreme value index (de Haan and Ferreira 2006).
A sample cannot tell 0.95 from 1.05, but the expression can be evaluated far beyond any sample.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats, stacked
from glrsim.distributions.inputs import Input, user_name
from glrsim.errors import NotApplicableError, RunError
from glrsim.gradients.paths.pilot import pilot_visits
from glrsim.gradients.paths.steps import steps_of
from glrsim.models.process.path import ALIVE, ENDLESS, StagedPath, mean_track
from glrsim.models.process.program import Payoff, Program, Total
from glrsim.numerics.roots import bisect
from glrsim.streams import Stream
from glrsim.symbolic.arithmetic import loosened
from glrsim.symbolic.enclosures import Enclosure, enclosures
from glrsim.symbolic.nodes import nodes_of, replaced
from glrsim.symbolic.switches import Magnitude

_SPACING = 3.0
_DEPTHS = _SPACING * np.arange(1, 65)  # t: down to a probability of 1e-83
_INFINITE = 0.995  # an index that is 1 but for the error in measuring it
# Long paths are not sampled by importance. Beyond their largest draw lie about ξ / (1 − ξ) times its
# share of the mean, which from this index on is over two standard errors, however many samples are taken.
_OUT_OF_REACH = 0.76
_LIGHT = 0.1  # an index that no recursion raises to 1. A lognormal's reads as σ / 15
_BASES, _BASE_SD, _MOST_BASE = 128, 1.5, 4.0  # the other draws' scores, wide enough to take uncommon branches
_POLE_SCORES = np.linspace(-5.5, 5.5, 24) + 0.0071  # a pole further out is in no sample's reach
_NEAREST = 33.0  # the depth to which a pole's place is known
_SHORTFALL = 0.006  # of an index, for each further input: a normal tail is a little under exp(−x²/2)
_MOST_TOGETHER, _LAG = 3, 0.7
_FOLLOWED, _MOST_STEPS = 5, 1 << 16  # copies of each large draw, and their steps on a long path
_LARGEST = 1e8  # times a usual value: no long path gets over more within those steps
_POWERS = 0.25  # the grid to which a measured power is rounded, as it is nearly always whole
_FEW_STEPS = 8  # before a fixed horizon, at each of which a large draw is tried
Way = tuple[str, Callable[[Floats], Floats]]  # where an input goes, and its scores at some depths
_REMEDY = (
    "Bound the measure, as with min(), or ask for a probability, or for quantiles with 'task: distribution'."
)


def require_finite_mean(path: StagedPath, values: Floats) -> None:
    """Raises NotApplicableError with the cause."""
    with np.errstate(all="ignore"), suppress(RunError):  # of a payoff function that rejects values so far out
        mean, heaviest = "long-run mean" if path.window else "mean", (0.0, "")
        for index, cause in _causes(path, values):
            if index >= _INFINITE:
                raise NotApplicableError(
                    f"the {mean} is infinite or does not exist: {cause} as fast as the probability falls, "
                    f"or faster. {_REMEDY}"
                )
            heaviest = max(heaviest, (index, cause))
    if path.is_long and heaviest[0] >= _OUT_OF_REACH:
        raise NotApplicableError(
            f"the {mean} rests on draws too rare for any run of long paths: {heaviest[1]} nearly as fast "
            f"as the probability falls, so the variance is infinite. {_REMEDY} With a fixed 'horizon' and no "
            "'until', auto reaches such draws."
        )


def _causes(path: StagedPath, values: Floats) -> Iterator[tuple[float, str]]:
    """Extreme value indices, each with a clause on what grows."""
    # A steady path forgets its first stage, and an endless one never gets to its last.
    is_endless = any(each.repeats == ENDLESS for each in path.stages)
    indices = range(bool(path.window and path.carried), len(path.stages) - is_endless)
    steps = [_StageFunction(path, index, values) for index in indices if path.stages[index].inputs]
    if steps := [each for each in steps if not each.is_light()]:
        recorded = [list(path.carried)] * len(path.stages)
        states = pilot_visits(path, values, recorded) if path.carried else [np.zeros((0, 1))] * len(recorded)
        for step in steps:
            yield from step.causes(states[step.index])
    if is_endless and set(path.carried) - {ALIVE}:
        from glrsim.gradients.paths.excursions import compounds_without_bound  # imports Numba, which is slow

        if compounds_without_bound(path, values):
            yield np.inf, "in rare runs of steps, the measure grows"


def _growth_index(results: Floats, is_stepped: bool) -> Floats:
    """ξ for each ladder of results at _DEPTHS, which run along the last axis. 0 without a steady growth.

    It leaves out the first third of the finite depths, where other terms still count, and the last quarter,
    where digits are lost.
    """
    count = np.isfinite(results).cumprod(-1).sum(-1, keepdims=True)
    slopes = np.diff(np.log(np.abs(results - results[..., :1]))) / _SPACING
    depths = np.arange(slopes.shape[-1])
    used = np.ma.array(slopes, mask=(depths < np.maximum(count // 3, 1)) | (depths >= 3 * count // 4))
    is_steady = ((used > _LIGHT / 2) & (used < np.inf)).all(-1)
    # A count rises by uneven steps, of which the last may be cut short.
    index = (
        used.mean(-1) + 0.5 * np.ma.ptp(used, -1) / used.count(-1) if is_stepped else np.ma.median(used, -1)
    )
    return np.ma.where(is_steady, index, 0.0).filled(0.0)


class _StageFunction:
    """One stage's reward and moves, as functions of its inputs' normal scores and the carried values."""

    def __init__(self, path: StagedPath, index: int, values: Floats) -> None:
        step = steps_of(path, (mean_track(path),)).stages[index]
        self.path, self.index, self.values, self.stage = path, index, values, step.stage
        self.shapes, self.variables = (
            step.shapes(values),
            [*(x.standard for x in step.stage.inputs), *path.carried],
        )
        exprs = loosened(sp.Tuple(step.rows.get(0, 0), *step.updates))
        # One large size of a compound acts as many do.
        self.exprs = replaced(exprs, {node: sp.Mul(*node.args) for node in nodes_of(exprs, Total)})

    def is_light(self) -> bool:
        """Whether interval arithmetic shows that nothing grows fast, with all inputs far out at once."""
        if self.exprs.has(Payoff):
            return False
        depths = _DEPTHS[[len(_DEPTHS) // 2, -1]]
        scores = special.ndtri_exp(-depths)
        box = dict.fromkeys(self.path.carried, Enclosure(-depths, depths))
        for each in self.stage.inputs:
            ends = zip(
                (self._at(each, scores), self._at(each, -scores)), each.law.standard.support, strict=True
            )
            box[each.standard] = Enclosure(*(x if np.ptp(x) else float(edge) for x, edge in ends))
        box |= dict(zip(self.path.parameters, self.values, strict=True))
        with np.errstate(all="ignore"):
            sizes = stacked([1 + np.maximum(-low, high) for low, high in enclosures(self.exprs, box)], 2)
            return bool((np.diff(np.log(sizes)) < _LIGHT * np.diff(depths)).all())

    def causes(self, states: Floats) -> Iterator[tuple[float, str]]:
        """For each tail or pole. `states` are carried values before the step."""
        if not states.shape[1]:
            return
        generator, inputs = Stream(0, ("moments",)).generator(), self.stage.inputs
        scores = np.clip(_BASE_SD * generator.standard_normal((len(inputs), _BASES)), -_MOST_BASE, _MOST_BASE)
        others = [*map(self._at, inputs, scores), *generator.choice(states, _BASES, axis=1)]
        for each in inputs:
            if not each.law.is_continuous and (divisors := _divisors(self.exprs)):
                counts = self._at(each, _POLE_SCORES[None])
                reward, *sizes = self._along([self.exprs[0], *divisors], {each: counts}, others)
                if (np.isinf(reward) & ~np.all(sizes, 0)).any():
                    yield np.inf, f"where '{user_name(each)}' makes a divisor exactly 0, the measure grows"
        ways = {each: list(self._ways(each)) for each in inputs}
        routes = [{each: way} for each in inputs for way in (*ways[each][:2], *self._poles(each, others))]
        for group in self._groups():
            routes += [dict(zip(group, own, strict=True)) for own in product(*(ways[x] for x in group))]
        for route in routes:
            where = " and ".join(name for name, _ in route.values())
            # The inputs share the depth. Each lags a little, so that two with one law never coincide.
            depths = (_DEPTHS + _LAG * np.arange(len(route))[:, None]) / len(route)
            draws = {
                x: self._at(x, way(own)) for (x, (_, way)), own in zip(route.items(), depths, strict=True)
            }
            results = self._along(self.exprs, draws, others)
            for own in draws.values():  # floating point may get no nearer
                results[..., 1:] = np.where(np.diff(own) != 0, results[..., 1:], np.nan)
            indices = _growth_index(results, is_stepped=not all(x.law.is_continuous for x in route))
            yield indices[0].max() + _SHORTFALL * (len(route) - 1), f"{where}, the measure grows"
            if indices[1:].max(initial=0) > _LIGHT and len(route) == 1:
                yield self._later_index(results, indices), f"{where}, what later steps add grows"

    def _groups(self) -> list[tuple[Input, ...]]:
        """Continuous inputs that meet in one divisor or exponent, and may together leave no mean."""
        exponents = [x.exp for x in nodes_of(self.exprs, (sp.exp, sp.Pow))]
        inputs = [each for each in self.stage.inputs if each.law.is_continuous]
        found = (
            tuple(x for x in inputs if part.has(x.standard)) for part in (*_divisors(self.exprs), *exponents)
        )
        return [each for each in dict.fromkeys(found) if 1 < len(each) <= _MOST_TOGETHER]

    def _ways(self, each: Input) -> Iterator[Way]:
        """Into its tails, and to its median, where a centred input is 0."""
        name = user_name(each)
        yield f"in the upper tail of '{name}'", lambda depths: -special.ndtri_exp(-depths)[None]
        yield f"in the lower tail of '{name}'", lambda depths: special.ndtri_exp(-depths)[None]
        yield f"at the centre of '{name}'", lambda depths: np.exp(-depths)[None]

    def _at(self, each: Input, scores: Floats) -> Floats:
        return np.array(each.law.standard.at_score(scores, *self.shapes[each.standard.name]))

    def _along(
        self, exprs: Sequence[sp.Expr], draws: Mapping[Input, Floats], others: Sequence[Floats]
    ) -> Floats:
        """(expressions, bases, draws), where these inputs alone take these draws."""
        moved = {each.standard: own for each, own in draws.items()}
        shape = (_BASES, next(iter(draws.values())).shape[1])
        given = [moved.get(x, row[:, None]) for x, row in zip(self.variables, others, strict=True)]
        if self.path.payoff:  # which takes flat arrays
            given = [np.broadcast_to(x, shape).ravel() for x in given]
        program = Program(exprs, self.path.parameters, self.variables, (), self.path.payoff)
        found = program(self.values, given, {}, math.prod(shape))
        return np.array(
            [np.broadcast_to(np.reshape(x, shape) if np.ndim(x) == 1 else x, shape) for x in found]
        )

    def _poles(self, each: Input, others: Sequence[Floats]) -> Iterator[Way]:
        """To where the input takes a divisor to 0, at a place of its own for each base."""
        for divisor in _divisors(self.exprs) if each.law.standard.is_continuous else ():
            if divisor.has(each.standard) and (roots := self._roots(divisor, each, others)) is not None:
                for side in (1, -1):
                    yield f"where '{user_name(each)}' takes a divisor to 0", partial(_beside, roots, side)

    def _roots(self, divisor: sp.Expr, each: Input, others: Sequence[Floats]) -> Floats | None:
        """The likeliest for each base."""

        def signs(scores: Floats) -> Floats:
            return np.sign(self._along([divisor], {each: self._at(each, scores)}, others)[0])

        if not (crosses := abs(np.diff(signs(_POLE_SCORES[None]))) == 2).any():
            return None
        cells = (crosses / np.abs(_POLE_SCORES[1:] + _POLE_SCORES[:-1])).argmax(1, keepdims=True)
        first = signs(_POLE_SCORES[cells])
        return bisect(lambda x: signs(x) != first, _POLE_SCORES[cells], _POLE_SCORES[cells + 1])[0]

    def _later_index(self, results: Floats, indices: Floats) -> float:
        """That of a carried value, times the power of it that the rest of the path earns.

        A queue's total wait is the square of a large job, as it lasts as long as it is large.
        """
        from glrsim.gradients.paths.excursions import later_sums  # imports Numba, which is slow

        which, base = np.unravel_index(indices[1:].argmax(), indices[1:].shape)
        states = results[1:, base]
        states = states[:, : 3 * np.isfinite(states[which]).cumprod().sum() // 4]
        if self.path.is_long:
            states = states[:, np.abs(states[which]) < _LARGEST * (np.abs(states[which, :1]) + 1)]
        if states.shape[1] < 2:
            return 0.0
        lengths = (
            [_MOST_STEPS] if self.path.is_long else range(0 if self.index else _FEW_STEPS, _FEW_STEPS + 1)
        )
        powers = []
        for most in lengths:
            sums = later_sums(self.path, self.values, self.index, np.tile(states, _FOLLOWED), most)
            sums = np.median(np.abs(sums.reshape(_FOLLOWED, -1)), 0)
            last = max(np.isfinite(sums).cumprod().sum() - 1, 0)
            growth, size = (np.log(abs(x[last] / x[last - 1])) for x in (sums, states[which]))
            powers.append(np.nan_to_num(growth / size, posinf=0))
        return round(max(powers) / _POWERS) * _POWERS * float(indices[1 + which, base])


def _beside(roots: Floats, side: int, depths: Floats) -> Floats:
    """No nearer than the roots are known."""
    return roots + side * np.exp(-np.minimum(depths, _NEAREST))


def _divisors(exprs: sp.Tuple) -> list[sp.Expr]:
    """What changes sign at a pole."""
    found = [sp.cos(node.args[0]) for node in nodes_of(exprs, sp.tan)]
    for power in (node for node in nodes_of(exprs, sp.Pow) if not node.exp.is_positive):
        found += [power.base, *(node.args[0] for node in nodes_of(power.base, (Magnitude, sp.Pow)))]
    return list(dict.fromkeys(found))
