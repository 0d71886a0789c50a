"""Finds, by numbers, the jumps that no comparison or floor shows.

atan(1/u), tanh(tan(u)) and u / abs(u) jump, and to a sample so does tanh(1e9 u). Whether they do depends on
the parameters' values and on the rest of the expression. So each part that could hide a jump is followed to
its zero, between pilot samples on either side. There, the range of a function with a moderate slope shrinks
with the distance, and that of one with a cliff does not.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import standardised
from glrsim.gradients.paths.pilot import pilot_visits
from glrsim.gradients.rules.frame import jumps
from glrsim.models.process.path import Stage, StagedPath
from glrsim.models.process.program import Payoff, Total
from glrsim.numerics.roots import bisect
from glrsim.symbolic.nodes import nodes_of, symbol, symbols_in
from glrsim.symbolic.special import NormalCdf
from glrsim.symbolic.switches import Cliff, Floor, Larger, Select, Smaller, Switch

_PAIRS = 256
# As shares of the way between two samples. Enough of a sample lands on a ramp that is wider.
_DISTANCES = np.array([1e-3, 1e-4, 1e-5, 1e-6])
_OFFSETS = np.array([-1, -1e-3, 1e-3, 1])
_ZOOM, _KEPT_RANGE = 16, 0.5  # a cliff keeps half its range from 16 times as far; a square root, a quarter
_LEAST_HEIGHT = 1e-3  # of the widest range looked at, so that rounding is no cliff
_BY_CHANCE = 2 + 20 * _PAIRS * _DISTANCES  # pairs in which an unrelated kink may lie as near
_TURNING = (sp.exp, sp.log, sp.tanh, sp.erf, sp.atan, sp.asinh, NormalCdf)
_PERIODIC = (sp.sin, sp.cos, sp.tan, sp.cot)


@dataclass(frozen=True)
class Suspect:
    """A part that may hide a jump where `zero` is 0. In terms of the inputs."""

    node: sp.Expr
    zero: sp.Expr
    is_pole: bool = False  # a divisor is 0 there; otherwise it is only steep

    @property
    def surface(self) -> sp.Expr:
        """What must stand still for the cliff to."""
        return self.zero.args[0] if isinstance(self.zero, _PERIODIC) else self.zero


def find_cliffs(path: StagedPath, values: Floats) -> list[Suspect]:
    """One for each place, in any stage."""
    if not any(_suspects(stage) for stage in path.stages):
        return []
    sites = [_Site(path, stage, values) for stage in path.stages]
    visits = pilot_visits(path, values, [site.recorded for site in sites])
    with np.errstate(all="ignore"):
        return list(
            dict.fromkeys(x for site, own in zip(sites, visits, strict=True) for x in site.cliffs(own))
        )


def with_cliffs(path: StagedPath, cliffs: Sequence[Suspect]) -> StagedPath:
    """An equal path, on which the estimators see each cliff as a jump."""
    surfaces = {each.node: each.surface for each in cliffs}
    done: dict[sp.Expr, sp.Expr] = {}

    def marked(expr: sp.Expr) -> sp.Expr:
        if expr not in done:
            parts = tuple(map(marked, expr.args))
            done[expr] = expr if parts == expr.args else expr.func(*parts)
            if expr in surfaces:
                done[expr] *= 1 + Cliff(surfaces[expr])  # a factor, as each term has its own pivots
        return done[expr]

    def marked_stage(stage: Stage) -> Stage:
        inputs = (x.substituted({each: marked(each) for each in x.law.arguments}) for x in stage.inputs)
        return replace(
            stage, inputs=tuple(inputs), moves=tuple(map(marked, stage.moves)), reward=marked(stage.reward)
        )

    return replace(path, stages=tuple(map(marked_stage, path.stages))) if cliffs else path


def _results(stage: Stage) -> sp.Tuple:
    """All that a step computes from its inputs."""
    return sp.Tuple(stage.reward, *stage.moves, *(x for each in stage.inputs for x in each.law.arguments))


def _suspects(stage: Stage) -> list[Suspect]:
    """Innermost first."""
    results = _results(stage)
    visible = {sign * jump.surface for jump in jumps(*results) for sign in (1, -1)}
    # A kink between sums of inputs has no slope but 1 on either side, so it is no end of a ramp.
    plain = {each.symbol for each in stage.inputs}
    for node in nodes_of(results, (sp.Add, Larger, Smaller)):
        if plain.issuperset(node.args):
            plain.add(node)
    found = []
    for node in nodes_of(results, (Switch, sp.Pow, sp.tan, sp.cot, *_TURNING)):
        if isinstance(node, Switch):
            if node not in plain and not (node.jumps and node.surface in visible):
                found.append(Suspect(node, node.surface))
        elif isinstance(node, sp.tan | sp.cot):
            found.append(Suspect(node, (sp.cos if isinstance(node, sp.tan) else sp.sin)(node.args[0])))
        else:
            found.append(Suspect(node, node.exp if node.is_Pow and node.base.is_number else node.args[0]))
    return [each for each in found if not each.zero.is_number]


class _Site:
    """One stage, as a function of what a pilot run records: standard variables, carried values and totals."""

    def __init__(self, path: StagedPath, stage: Stage, values: Floats) -> None:
        self.stage, self.parameters, self.values = stage, path.parameters, values
        self.carried = path.carried
        results = standardised(_results(stage), stage.inputs)
        opaque = nodes_of(results, Total | Payoff)
        self.names = {node: symbol(f"[known {index}]") for index, node in enumerate(opaque)}
        known = [*(each.standard for each in stage.singles), *path.carried]
        self.recorded, self.variables = [*known, *opaque], [*known, *self.names.values()]
        bounded = {x.standard for x in stage.singles if x.law.standard.support == (0, 1)}
        self.is_bounded = np.array([each in bounded for each in self.variables])[:, None]
        # A compound's sizes are not recorded, and their law is of the parameters alone.
        self.results = results.xreplace(self.names)
        self.divisions = [
            node
            for node in nodes_of(self.results, (sp.Pow, sp.tan, sp.cot))
            if not (node.is_Pow and node.exp.is_positive)
        ]

    def at(self, exprs: Sequence[sp.Expr], points: Floats) -> Floats:
        """(expressions, ...) from (variables, ...)."""
        flat = points.reshape(len(points), -1)
        found = vectorised(exprs, self.parameters, self.variables)(self.values, flat)
        return stacked(found, flat.shape[1]).reshape(len(exprs), *points.shape[1:])

    def cliffs(self, visits: Floats) -> Iterator[Suspect]:
        found: list[sp.Expr] = []
        if not visits.size:
            return
        spreads = np.ptp(np.quantile(visits, [0.25, 0.75], axis=1), axis=0)[:, None]
        for suspect in _suspects(self.stage):
            zero = standardised(suspect.zero, self.stage.inputs).xreplace(self.names)
            if (crossed := self._crossings(zero, visits, spreads)) is None:
                continue
            beside = _along(*crossed, _DISTANCES[0] * _OFFSETS[[0, -1]])
            if any(zero.free_symbols <= each.free_symbols and self._parts(each, beside) for each in found):
                continue  # the other end of a ramp
            ungated = self._ungated(standardised(suspect.node, self.stage.inputs).xreplace(self.names), zero)
            if any(self._is_steep(each, *crossed) for each in {self.results: None, ungated: None}):
                found.append(zero)
                yield replace(suspect, is_pole=self._is_pole(*crossed))

    def _crossings(self, zero: sp.Expr, visits: Floats, spreads: Floats) -> tuple[Floats, Floats] | None:
        """Points at which `zero` changes sign, and the way across, each (variables, pairs)."""
        (signs,) = self.at([zero], visits)
        sides = [np.flatnonzero(side) for side in (signs < 0, signs > 0)]
        if not all(map(len, sides)):
            return None
        start, end = (visits[:, side[np.arange(_PAIRS) * len(side) // _PAIRS]] for side in sides)
        used = symbols_in(zero)
        moves = np.array([each in used for each in self.variables])
        way = (end - start) * moves[:, None]
        level = vectorised([zero], self.parameters, compress(self.variables, moves))
        own_start, own_way = start[moves], way[moves]
        share, _ = bisect(lambda x: level(self.values, own_start + x * own_way)[0] > 0, 0.0, 1.0)
        # Between two outliers of a heavy tail any slope would look steep, as would a quantile near its end.
        centre = start + share * way
        spreads = np.where(self.is_bounded, np.minimum(spreads, 2 * np.minimum(centre, 1 - centre)), spreads)
        lengths = np.where(spreads > 0, np.abs(way) / spreads, 0.0).max(0)
        return centre, way / np.maximum(lengths, 1.0)

    def _parts(self, zero: sp.Expr, beside: Floats) -> bool:
        """Whether most of the pairs of points lie on its two sides."""
        return bool(np.mean(self.at([zero], beside)[0].prod(0) < 0) > 0.5)

    def _ungated(self, node: sp.Expr, zero: sp.Expr) -> sp.Tuple:
        """The results with each gate around the node open: a factor or a choice that its zero does not move.

        A gate such as time > 300 may be shut at all the steps that were visited.
        """
        own = symbols_in(zero) - set(self.parameters)
        own = own - set(self.carried) or own

        def is_gate(part: sp.Expr) -> bool:
            return not (used := symbols_in(part)) & own and not used <= set(self.parameters)

        opened: dict[sp.Basic, sp.Basic] = {node: node}
        for outer in nodes_of(self.results, sp.Basic):
            if outer in opened or not any(part in opened for part in outer.args):
                continue
            parts = [opened.get(part, part) for part in outer.args]
            if outer.is_Mul:
                opened[outer] = sp.Mul(*(part for part in parts if not is_gate(part)))
            elif isinstance(outer, Select) and is_gate(outer.surface):
                opened[outer] = parts[1 if outer.args[1] in opened else 2]
            else:
                opened[outer] = outer.func(*parts)
        return opened.get(self.results, self.results)

    def _is_steep(self, results: sp.Tuple, centre: Floats, way: Floats) -> bool:
        offsets = np.array([1, _ZOOM])[:, None, None] * _DISTANCES[:, None] * _OFFSETS
        points = _along(centre, way, offsets)
        found = np.stack([self._without_jumps(results, points, side) for side in (0, -1)])
        near, far = np.moveaxis(np.fmax.reduce(found, -2) - np.fmin.reduce(found, -2), 2, 0)
        far = np.fmax(near, far)
        is_steep: Bools = (near >= _KEPT_RANGE * far) & (near > _LEAST_HEIGHT * far[:, :, :1])
        return bool((is_steep.sum(-1) > _BY_CHANCE).any())

    def _without_jumps(self, results: sp.Tuple, points: Floats, side: int) -> Floats:
        """The results, with each visible jump held as it is at one end of the nearest points."""
        visible = {sign * jump.surface for jump in jumps(*results) for sign in (1, -1)}
        nodes = [
            node
            for node in nodes_of(results, Switch | Floor)
            if isinstance(node, Floor) or (node.jumps and node.surface in visible)
        ]
        held = {node: symbol(f"[held {index}]") for index, node in enumerate(nodes)}
        for node in reversed(nodes):
            sides = None if isinstance(node, Floor) else node.parts(*node.args)[1:]
            results = results.xreplace({node: Select(held[node], *sides) if sides else held[node]})
        sources = [node if isinstance(node, Floor) else node.surface for node in nodes]
        states = self.at(sources, points[:, 0, -1, side]) if nodes else ()
        found = vectorised(results, self.parameters, self.variables, held.values())(
            self.values, points, states
        )
        return np.array([np.broadcast_to(each, points.shape[1:]) for each in found], dtype=float)

    def _is_pole(self, centre: Floats, way: Floats) -> bool:
        """Whether some quotient grows towards the cliff from both sides."""
        if not self.divisions:
            return False
        sizes = np.abs(self.at(self.divisions, _along(centre, way, _DISTANCES[-1] * _OFFSETS)))
        grows = (sizes[:, 1:3] > 2 * sizes[:, [0, -1]]).all(1)
        return bool((grows.mean(-1) > 0.5).any())


def _along(centre: Floats, way: Floats, offsets: Floats) -> Floats:
    """(variables, *offsets.shape, pairs)."""
    shape = (len(centre), *[1] * offsets.ndim, -1)
    return centre.reshape(shape) + offsets[..., None] * way.reshape(shape)
