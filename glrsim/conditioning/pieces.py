"""The terms of a conditional density, and their derivatives.

On a branch g, the density of the output at z, given the other inputs, is

    sum over the roots x* of g = z of   1{the branch applies} f(x*) / |dg/dx (x*)|.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

import sympy as sp

from glrsim.conditioning.branches import Guard
from glrsim.conditioning.roots import Root
from glrsim.conditioning.rule import tidy
from glrsim.distributions.inputs import Input
from glrsim.models.process.observation import Observation
from glrsim.symbolic.switches import jump_surfaces, switches

NUMERIC_COST = 15

Flow = dict[sp.Symbol, sp.Expr]  # the speed of each symbol that moves


@dataclass(frozen=True)
class Piece:
    """One branch and its pivot. Without a pivot the branch is discrete: an atom, or a count."""

    output: sp.Expr
    conditions: tuple[Guard, ...]
    inputs: tuple[Input, ...]  # all of the observation's
    pivot: Input | None = None
    roots: tuple[Root, ...] | None = ()  # None: to be found numerically
    rivals: tuple[Input, ...] = ()  # other pivots that share this branch
    log_factor: sp.Expr = sp.S.Zero  # from the pivots of a vector's other components
    integrated: tuple[Input, ...] = ()  # out of the conditions, whose probability `log_factor` holds
    steps: tuple[sp.Expr, ...] | None = None  # where `log_factor` may jump, if not at all of its switches

    @property
    def symbols(self) -> set[sp.Symbol]:
        """All that the piece depends on, once its pivot is solved for."""
        found = sp.Tuple(
            self.output, self.log_factor, *(each.surface for each in self.conditions)
        ).free_symbols
        return found - {self.pivot.standard} if self.pivot else found

    @property
    def cost(self) -> int:
        """Of one sample at one point, in evaluations of a simple formula."""
        return NUMERIC_COST if self.roots is None else len(self.roots)

    @property
    def sampled(self) -> list[Input]:
        symbols = self.symbols
        return [each for each in self.inputs if each.standard in symbols]

    def log_density(self) -> sp.Expr:
        """At a root. Rivals share the branch by the power heuristic, which favours the smoothest."""
        if self.pivot is None:
            return sp.S.Zero
        own = self._log_height(self.pivot)
        ratios = [sp.exp(2 * (own - self._log_height(rival))) for rival in self.rivals]
        return self.log_factor + own - sp.log(1 + sp.Add(*ratios))

    def _log_height(self, pivot: Input) -> sp.Expr:
        positive = {each.standard for each in self.inputs if each.law.standard.support[0] == 0}
        log_slope = _log_abs(self.output.diff(pivot.standard), positive)
        return pivot.law.standard_log_density(pivot.standard) - log_slope

    def score(self, wrt: sp.Symbol) -> sp.Expr:
        """The derivative of the piece's mean is the mean of this times exp(`log_density`).

        It holds only if `flow(wrt)` is not None. Samples that flow are paid for as in `rule`.
        """
        flow = self.flow(wrt) or {}
        score = self._along(self.log_density(), {wrt: sp.S.One, **flow})
        for each in self.sampled:
            x, speed = each.standard, flow.get(each.standard, sp.S.Zero)
            if each.law.parts:
                continue
            log_density = each.law.standard_log_density(x)
            score += log_density.diff(wrt) + speed.diff(x) + speed * log_density.diff(x)
        return score

    def flow(self, wrt: sp.Symbol) -> Flow | None:
        """How the samples must move with `wrt` so that no jump of the integrand crosses them.

        Holding them still across a jump would lose a term. None if no such movement is found.
        """
        return _flow(self, wrt)

    def _along(self, expr: sp.Expr, flow: Flow) -> sp.Expr:
        """The rate of change, with the pivot moving so that the output stays at z."""

        def rate(of: sp.Expr) -> sp.Expr:
            return sp.Add(*(speed * of.diff(symbol) for symbol, speed in flow.items()))

        if self.pivot is None or not expr.has(x := self.pivot.standard):
            return rate(expr)
        return rate(expr) - expr.diff(x) * rate(self.output) / self.output.diff(x)

    def _jumps(self) -> list[sp.Expr]:
        """Surfaces on which the integrand, or the density itself, may jump."""
        random, standards = ({each.standard for each in group} for group in (self.sampled, self.inputs))
        guards = [guard for root in self.roots or () for guard in root.guards if not guard.fades]
        surfaces = jump_surfaces([self.output], random)
        surfaces += jump_surfaces([self.log_factor], standards) if self.steps is None else self.steps
        surfaces += jump_surfaces((each.surface for each in self.conditions), standards)
        surfaces += [part for guard in guards if (part := guard.edge).has(*random)]
        return [*(each.surface for each in self.conditions if not each.fades), *surfaces]


@lru_cache(maxsize=512)
def _flow(piece: Piece, wrt: sp.Symbol) -> Flow | None:
    if any(each.law.parts and wrt in each.law.free_symbols for each in piece.sampled):
        return None  # a compound has no density to differentiate
    if wrt not in piece.symbols:
        return {}
    if piece.roots is None and piece.sampled:
        return None  # roots may appear and vanish anywhere
    jumps = piece._jumps()
    for flow in _flows_to_try(piece, wrt, jumps):
        rates = (piece._along(surface, {wrt: sp.S.One, **flow}) for surface in jumps)
        if all(tidy(rate) == 0 for rate in rates):
            return flow
    return None


def _flows_to_try(piece: Piece, wrt: sp.Symbol, jumps: list[sp.Expr]) -> Iterator[Flow]:
    """None of them carries probability across the edge of a support."""
    yield {}
    random = {each.standard for each in piece.inputs} | {each.symbol for each in piece.inputs}
    movable = [each for each in piece.sampled if each.law.is_continuous]
    # The likelihood ratio: inputs keep their values, and their densities take up the change.
    held = {}
    for each in movable:
        if not each.law.free_symbols & random and all(edge.is_number for edge in each.law.support):
            value = each.law.transform(each.standard)
            held[each.standard] = tidy(-value.diff(wrt) / value.diff(each.standard))
    yield held
    # GLR: an unbounded input that enters a surface linearly moves with it.
    for each in movable:
        for surface in jumps if not any(edge.is_finite for edge in each.law.standard.support) else ():
            slope = tidy(piece._along(surface, {each.standard: sp.S.One}))
            speed = tidy(-piece._along(surface, {wrt: sp.S.One}) / slope) if slope != 0 else sp.nan
            at_root = piece.pivot is not None and speed.has(piece.pivot.standard)
            if slope != 0 and not slope.has(*random) and not at_root and not switches(speed, [each.standard]):
                yield {each.standard: speed}


def _log_abs(expr: sp.Expr, positive: set[sp.Symbol]) -> sp.Expr:
    if expr.is_Mul:
        return sp.Add(*(_log_abs(each, positive) for each in expr.args))
    if expr.func is sp.exp:
        return expr.args[0]
    if expr.is_Pow:
        return expr.exp * _log_abs(expr.base, positive)
    if expr in positive:  # whose square underflows at the edge, where quadrature looks
        return sp.log(expr)
    return sp.log(abs(expr)) if expr.is_number else sp.log(expr**2) / 2


@dataclass(frozen=True)
class Scheme:
    """Pieces whose densities add up to the output's."""

    observation: Observation
    pieces: tuple[Piece, ...]

    @property
    def sampled(self) -> tuple[Input, ...]:
        """The inputs that are left to integrate over."""
        used = set().union(*(piece.symbols for piece in self.pieces))
        return tuple(each for each in self.observation.inputs if each.standard in used)

    @property
    def coordinates(self) -> list[int]:
        """Of a point, for each sampled input. Inputs that no piece samples together can share one."""
        given: dict[Input, int] = {}
        for each in self.sampled:
            beside = {
                given.get(other) for piece in self.pieces if each in piece.sampled for other in piece.sampled
            }
            given[each] = next(number for number in count() if number not in beside)
        return list(given.values())

    @property
    def pivots(self) -> list[str]:
        return list(dict.fromkeys(piece.pivot.name for piece in self.pieces if piece.pivot))

    @property
    def cost(self) -> int:
        return sum(piece.cost for piece in self.pieces)

    @property
    def is_numeric(self) -> bool:
        return any(piece.roots is None for piece in self.pieces)

    def is_rough_in(self, wrt: sp.Symbol) -> bool:
        """Whether some piece has no valid score in `wrt`."""
        return any(piece.flow(wrt) is None for piece in self.pieces)

    def is_smooth_in(self, wrt: sp.Symbol) -> bool:
        """Whether the estimate on fixed points is continuous in `wrt`, with the score as its gradient."""
        in_shape = any(shape.has(wrt) for each in self.sampled for shape in each.law.shape)
        return not in_shape and all(piece.flow(wrt) == {} for piece in self.pieces)
