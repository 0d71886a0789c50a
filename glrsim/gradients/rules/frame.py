"""A stage in a choice of coordinates, and where it jumps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import sympy as sp

from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.rule import Coordinates, NativeRule, Variable, is_expandable
from glrsim.distributions.inputs import user_name
from glrsim.models.process.path import Stage
from glrsim.models.process.program import Payoff, Total
from glrsim.symbolic.nodes import nodes_of, symbols_in
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import Cliff, Floor, Select, Switch, take_side


@dataclass(frozen=True)
class Jump:
    surface: sp.Expr
    node: sp.Expr


class Frame(Coordinates):
    """A stage's reward, moves and density in its variables."""

    def __init__(self, stage: Stage, carried: Sequence[sp.Symbol], is_native: NativeRule) -> None:
        self.stage, self.carried = stage, tuple(carried)
        super().__init__(stage.inputs, is_native)
        for each, count in stage.counts:
            own = self.variables[index := stage.inputs.index(each)]
            self.variables[index] = replace(own, log_density=Total(self.from_inputs(count), own.log_density))
        self.reward = without_plateaus(self.from_inputs(stage.reward))
        self.moves = [without_plateaus(self.from_inputs(move)) for move in stage.moves]
        self.log_density = sp.Add(*(each.log_density for each in self.variables))
        self.continuous = [
            each
            for each in self.variables
            if (each.input.law.standard if each.input in self.transformed else each.input.law).is_continuous
        ]
        self.spread = [*(each.symbol for each in self.continuous), *self.carried]  # what may have a density
        # Moving an input that another's density mentions would change that density too.
        mentioned = {x for each in self.variables for x in symbols_in(each.log_density) - {each.symbol}}
        singles = set(stage.singles)
        self.pivots = [
            each for each in self.continuous if each.input in singles and each.symbol not in mentioned
        ]

    def spreads(self, surface: sp.Expr, but: Variable | None = None) -> bool:
        """Whether the surface may have a density. If not, a small move carries no probability across it."""
        return any(moves_with(surface, each) for each in self.spread if not but or each != but.symbol)

    def moved_jumps(self, exprs: Sequence[sp.Expr], mover: sp.Symbol) -> list[Jump]:
        """The jumps that a pathwise derivative in `mover` would miss."""
        return [
            jump
            for jump in jumps(*exprs)
            if moves_with(jump.surface, mover)
            and (isinstance(jump.node, Payoff) or self.spreads(jump.surface))
        ]

    def describe(self, jump: Jump) -> str:
        if isinstance(jump.node, Payoff):
            return "an argument of the payoff function, which may jump anywhere"
        if isinstance(jump.node, Cliff):
            return f"a pole or a very steep rise in a function of {show(jump.surface)}"
        for each in self.transformed:
            if not each.law.is_continuous and self.from_inputs(each.symbol).has(jump.node):
                return f"the jumps of the discrete input '{user_name(each)}'"
        return f"the jump in {show(jump.node)}"


@lru_cache(maxsize=256)
def frame_of(stage: Stage, carried: tuple[sp.Symbol, ...], is_native: NativeRule) -> Frame:
    return Frame(stage, carried, is_native)


@lru_cache(maxsize=512)
def jumps(*exprs: sp.Expr) -> tuple[Jump, ...]:
    """One for each surface across which some expression is not seen to be continuous."""
    found: dict[object, Jump] = {}
    for node in nodes_of(sp.Tuple(*exprs), Switch | Floor | Payoff):
        if isinstance(node, Payoff):
            found.update({(node, surface): Jump(surface, node) for surface in node.args})
        elif isinstance(node, Floor):
            found[node] = Jump(node.surface, node)
        elif node.jumps and not {node.surface, -node.surface} & set(found):  # noqa: SIM102
            if not all(_is_seamless(expr, node.surface) for expr in exprs):
                found[node.surface] = Jump(node.surface, node)
    return tuple(found.values())


def without_plateaus(expr: sp.Expr) -> sp.Expr:
    """Rewrites a test that can rest exactly on its threshold, as max(x, 0) == 0 does, arm by arm."""

    def split(surface: sp.Expr, above: sp.Expr, below: sp.Expr) -> sp.Expr | None:
        for inner in reversed(nodes_of(surface, Switch)):
            condition, *values = inner.parts(*inner.args)
            arms = [surface.xreplace({inner: value}).as_content_primitive()[1] for value in values]
            if 0 in arms:
                tests = [split(arm, above, below) for arm in arms]
                whole = (
                    Select(a, above, below) if t is None else t for a, t in zip(arms, tests, strict=True)
                )
                return Select(condition, *whole)
        return None

    def rewritten(node: Switch) -> sp.Expr:
        parts = split(*node.parts(*node.args))
        return node if parts is None else parts

    return expr.replace(lambda node: isinstance(node, Switch) and node.jumps, rewritten, simultaneous=False)


def gap(expr: sp.Expr, surface: sp.Expr) -> sp.Expr:
    """How much `expr` rises as the surface turns positive."""
    return take_side(expr, surface, True) - take_side(expr, surface, False)


def _is_seamless(expr: sp.Expr, surface: sp.Expr) -> bool:
    """Whether both sides and the surface itself agree, as in if(x > a, x - a, 0) but not in x == a."""
    on_surface = expr.replace(
        lambda node: isinstance(node, Switch) and node.surface in (surface, -surface),
        lambda node: node.parts(*node.args)[2],
        simultaneous=False,
    )
    return all(_vanishes(take_side(expr, surface, side) - on_surface, surface) for side in (True, False))


def _vanishes(difference: sp.Expr, surface: sp.Expr) -> bool:
    # Another jump may lie on the same surface, where its value says nothing of either side.
    others = [node for node in nodes_of(difference, Switch | Floor) if node.jumps]
    difference = difference.xreplace({node: sp.Dummy(real=True) for node in others})
    for each in sorted(surface.free_symbols, key=str):
        shift, rest = surface.as_independent(each, as_Add=True)
        slope, factor = rest.as_independent(each, as_Add=False)
        if factor == each and (slope.is_number or shift != 0):
            return is_zero(difference.xreplace({each: -shift / slope}))
    return difference == 0


def is_zero(expr: sp.Expr) -> bool:
    """True only if it is; False may also mean that this was not seen."""
    if expr.is_number or not is_expandable(expr):
        return expr == 0
    opaque = {node: sp.Dummy() for node in nodes_of(expr, Switch | Floor | Payoff | Total)}
    return sp.expand(sp.together(expr.xreplace(opaque)).as_numer_denom()[0]) == 0
