"""Derivatives of a particle's step in one parameter.

Each continuous input y either keeps its standard variable as the parameter moves (the pathwise derivative),
or moves at the speed u that holds its anchor still: the largest part of the step in which it is linear.
That takes the derivative out of the state and off any jump, and adds the likelihood ratio

    d log f(y) + u ∂log f/∂y + ∂u/∂y

to the score. It is valid if u is zero at the edges of y's support. A share κ of the second and 1 − κ of the
first gives the same mean for every κ. A count is always held still.
"""

from collections.abc import Iterator, Mapping, Sequence

import sympy as sp

from glrsim.conditioning.rule import tidy
from glrsim.distributions.inputs import Input, shape_log_density
from glrsim.symbolic.derivative import Rates
from glrsim.symbolic.nodes import nodes_of, symbol, symbols_in
from glrsim.symbolic.switches import Floor, Select, Switch, jump_surfaces

SHARE = symbol("[share]")  # κ: 0 gives the pathwise score of Peng et al. (2020), equations 12 to 14


class InputFlow:
    """`rate` gives derivatives, `score` is what the draws add to the score, and `cliffs` are their jumps.

    `inputs` are in order. Anchors are sought in `places`; with a `share` of 1 an input that has none is its
    own.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        speeds: Mapping[sp.Expr, sp.Expr],
        share: sp.Expr,
        places: Sequence[sp.Expr],
        barred: frozenset[sp.Symbol] = frozenset(),
    ) -> None:
        self.rate, self.share, self.places = Rates(speeds), share, places
        self.score, self.cliffs = sp.S.Zero, list[sp.Expr]()
        self.random = barred | {each.symbol for each in inputs}
        for k, each in enumerate(inputs):
            speed = self._speed(each, barred | {later.symbol for later in inputs[k + 1 :]})
            self.rate.known[each.symbol] = speed

    def _speed(self, each: Input, barred: frozenset[sp.Symbol]) -> sp.Expr:
        law, y = each.law, each.symbol
        still = self.rate.given(y, sp.S.Zero)
        if law.family.log_mass:
            self.score += still(law.log_density(y))
            return sp.S.Zero
        value = law.transform(each.standard)
        if not law.is_continuous:
            self.cliffs += [*jump_surfaces([value]), *(law.arguments if law.parts else ())]
        held = self._holding(each, barred) if law.is_continuous else None
        share = sp.S.Zero if held is None else self.share
        speed = sp.S.Zero
        if share != 1:
            self.score += (1 - share) * still(shape_log_density([each]))
            speed += (1 - share) * still(value)
        if held is not None:
            self.score += share * (self.rate.given(y, held)(law.log_density(y)) + held.diff(y))
            speed += share * held
        return speed

    def _holding(self, each: Input, barred: frozenset[sp.Symbol]) -> sp.Expr | None:
        """The speed u, or None if the input must keep its standard variable."""
        y, edges = each.symbol, [edge for edge in each.law.support if edge not in (-sp.oo, sp.oo)]
        if any(self.rate(edge) != 0 for edge in edges):
            return None
        for anchor in (found for place in self.places for found in _anchors(place, y, barred)):
            slope = anchor.diff(y)
            if slope == 0 or slope.has(Switch, Floor) or symbols_in(slope) & (self.random - {y}):
                continue
            speed = -self.rate.given(y, sp.S.Zero)(anchor) / slope
            speed = tidy(speed) if slope.has(y) else speed
            if speed.diff(y, 2) == 0 and all(speed.xreplace({y: edge}) == 0 for edge in edges):
                return speed if self.share == 1 else Select(slope**2, speed, 0)
        return sp.S.Zero if self.share == 1 else None


def _anchors(expr: sp.Expr, y: sp.Symbol, barred: frozenset[sp.Symbol]) -> Iterator[sp.Expr]:
    """The parts that are smooth in y and hold no barred input, outermost first."""
    for node in reversed(nodes_of(expr, sp.Expr)):
        if not node.has(y):
            continue
        if node.is_Add or node.is_Mul:
            node = node.func(*(part for part in node.args if part.has(y) or not symbols_in(part) & barred))
        is_smooth = not any(each.has(y) for each in nodes_of(node, Switch | Floor))
        if is_smooth and not symbols_in(node) & barred:
            yield node
