"""What a particle carries beside its state, so that the filter also yields the score.

Peng et al. (2020), equations 12 to 14, carry the tangent dS/dθ and the running sum of
W = d log p/dθ + d log p/ds · dS/dθ. The tangent of a persistent state grows without bound, and the
score's variance with it. So at each move a share κ of the tangent may be handed to an input x of that
move, by parts:

    v = κ (dS/dθ) / (dS/dx),    W += -dv/dx - v d log f/dx,    dS/dθ *= 1 - κ.

Every κ gives the same mean. 0 is the paper's pathwise score, and 1 the likelihood ratio of the transition.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from glrsim.derive.chances import Chances
from glrsim.derive.particle_weights import jumping_symbols, log_weight_and_slopes
from glrsim.derive.pieces import Scheme
from glrsim.model.expressions import symbol
from glrsim.model.process import Input
from glrsim.model.state_space import StateMove, StateSpace
from glrsim.model.switches import Select, jump_surfaces, switches

SHARE = symbol("[share]")  # κ

Pair = tuple[int, sp.Symbol]  # a component of the state, and a parameter


def _tangent(state: sp.Symbol, parameter: sp.Symbol) -> sp.Symbol:
    return symbol(f"d[{state}/{parameter}]")


class Derivatives:
    """With `transfer`, κ is 1 wherever a move allows it, so that those components have no tangent.

    `rough` marks the parameters that move a jump. Nothing is derived for them.
    """

    def __init__(
        self,
        space: StateSpace,
        scheme: Scheme,
        wrt: tuple[sp.Symbol, ...],
        transfer: bool,
        chances: Chances | None,
    ) -> None:
        self.space, self.scheme, self.wrt, self.transfer = space, scheme, wrt, transfer
        self.chances, by_slices = chances, chances.slicing.sampled if chances else ()
        self.sampled = tuple(dict.fromkeys([*scheme.sampled, *by_slices]))  # beside the move's inputs
        self.is_numeric = scheme.is_numeric or (chances is not None and chances.log_terms is None)
        self.pivots = _pivots(space.move, space.observation.context)
        self.start_pivots = _pivots(space.start, ())
        reached = {each: self._reached(each) for each in wrt}
        self.rough = np.array([self._moves_a_jump(each, *reached[each]) for each in wrt], dtype=bool)
        self.smooth = tuple(each for each, rough in zip(wrt, self.rough, strict=True) if not rough)
        self.pairs: list[Pair] = [(k, each) for each in self.smooth for k in sorted(reached[each][0])]
        self.before = (*space.before, *(_tangent(space.before[k], each) for k, each in self.pairs))
        self.after = (*space.states, *(_tangent(space.states[k], each) for k, each in self.pairs))
        moved = {space.states[k] for each in self.smooth for k in reached[each][1]}
        moved |= {space.before[k] for k, _ in self.pairs}
        observation = space.observation
        used = observation.standard_output.free_symbols.union(
            *(x.law.free_symbols for x in observation.inputs)
        )
        # The symbols in which the observation's density is differentiated.
        self.slopes = tuple(s for s in (*self.smooth, *sorted(moved, key=str)) if s in used)

    @property
    def has_choice_of_share(self) -> bool:
        return not self.transfer and any(k in self.pivots for k, _ in self.pairs)

    def _reached(self, parameter: sp.Symbol) -> tuple[set[int], set[int]]:
        """The components whose tangent may be other than zero before a move, and after one."""
        space = self.space

        def depending(move: StateMove, pivots: Mapping[int, Input], on: Sequence[sp.Symbol]) -> set[int]:
            found = {k for k, value in enumerate(move.values) if value.has(*on)}
            return found - set(pivots) if self.transfer else found

        before, after = depending(space.start, self.start_pivots, [parameter]), set[int]()
        for _ in range(len(space.states) + 1):
            after = depending(space.move, self.pivots, [parameter, *(space.before[k] for k in before)])
            before |= after
        return before, after

    def _moves_a_jump(self, parameter: sp.Symbol, before: set[int], after: set[int]) -> bool:
        space = self.space
        moving = {parameter, *(space.before[k] for k in before), *(space.states[k] for k in after)}
        moves = (space.start, space.move)
        surfaces = jump_surfaces(expr for move in moves for expr in (*move.values, move.log_law))
        inputs = (*space.start.inputs, *space.model.inputs)
        compounds = [argument for each in inputs if each.law.parts for argument in each.law.arguments]
        jumps = sp.Tuple(*surfaces, *compounds).free_symbols
        if isinstance(space.model.initial, sp.Expr):  # enters as data, which carry no tangent
            jumps |= space.model.initial.free_symbols
        jumps |= self.chances.jumping_symbols if self.chances else set()
        return bool(moving & (jumps | jumping_symbols(self.scheme)))

    @cached_property
    def start(self) -> list[sp.Expr]:
        """The first values of `after`, and then of the sums of W."""
        return self._carried(self.space.start, self.start_pivots)

    @cached_property
    def move(self) -> list[sp.Expr]:
        """The values of `after` in terms of `before`, and then what the move adds to W."""
        return self._carried(self.space.move, self.pivots)

    def _carried(self, move: StateMove, pivots: Mapping[int, Input]) -> list[sp.Expr]:
        share = sp.S.One if self.transfer else SHARE
        tangents, scores = {}, []
        for parameter in self.smooth:
            score = self._total_derivative(move.log_law, parameter)
            for k, value in enumerate(move.values):
                tangent = self._total_derivative(value, parameter)
                if k in pivots and tangent != 0:
                    x, law = pivots[k].standard, pivots[k].law
                    scale = value.diff(x).as_independent(x, as_Add=False)[0]
                    velocity = tangent / value.diff(x)
                    weight = -velocity.diff(x) - velocity * law.standard_log_density(x).diff(x)
                    score += Select(scale**2, share * weight, 0)
                    tangent *= 1 - (share if self.transfer else Select(scale**2, share, 0))
                tangents[k, parameter] = tangent
            scores.append(score)
        carried = [*move.values, *(tangents[pair] for pair in self.pairs), *scores]
        return [expr.xreplace(move.counts) for expr in carried]

    def _total_derivative(self, expr: sp.Expr, parameter: sp.Symbol) -> sp.Expr:
        live = [self.space.before[k] for k, each in self.pairs if each == parameter]
        return expr.diff(parameter) + sp.Add(*(expr.diff(s) * _tangent(s, parameter) for s in live))

    def observed_scores(self, slopes: Sequence[sp.Expr]) -> list[sp.Expr]:
        """W of equation 13, from the log density's derivative in each of `self.slopes`."""
        slope, space = dict(zip(self.slopes, slopes, strict=True)), self.space
        return [
            slope.get(parameter, sp.S.Zero)
            + sp.Add(
                *(
                    slope.get(s, 0) * _tangent(s, parameter)
                    for k, each in self.pairs
                    for s in (space.states[k], space.before[k])
                    if each == parameter
                )
            )
            for parameter in self.smooth
        ]

    @cached_property
    def weight(self) -> list[sp.Expr]:
        """The log weight and W, for a scheme in closed form. NaN where a law's argument is invalid."""
        log_weight, slopes = log_weight_and_slopes(self.scheme, self.chances, self.slopes)
        unknown = set(self.space.observation.standards) - {each.standard for each in self.sampled}
        for required in self.space.random_requirements:
            if not required.free_symbols & unknown:
                log_weight = Select(required, log_weight, sp.nan)
        return [log_weight, *self.observed_scores(slopes)]


def _pivots(move: StateMove, observed: Sequence[sp.Symbol]) -> dict[int, Input]:
    """For each component that has one, an input that moves it alone, smoothly and with no edge."""
    pivots: dict[int, Input] = {}
    for each in move.inputs:
        x = each.standard
        users = [k for k, value in enumerate(move.values) if value.has(x)]
        has_no_edge = each.law.is_continuous and each.law.standard.support == (-sp.oo, sp.oo)
        if len(users) != 1 or not has_no_edge or sp.Tuple(*observed, *move.counts.values()).has(x):
            continue
        value = move.values[users[0]]
        scale, rest = value.diff(x).as_independent(x, as_Add=False)
        never_flat = all(factor == 1 or factor.func is sp.exp for factor in sp.Mul.make_args(rest))
        random_scale = scale.has(*move.standards, *move.counts) or switches(scale, scale.free_symbols)
        if never_flat and not random_scale and not switches(value, [x]):
            pivots.setdefault(users[0], each)
    return pivots


@lru_cache(maxsize=32)
def smoothest(
    space: StateSpace, scheme: Scheme, wrt: tuple[sp.Symbol, ...], chances: Chances | None = None
) -> Derivatives:
    """A state without a tangent may pass through jumps, so κ is held at 1 where that rescues a parameter."""
    options = (Derivatives(space, scheme, wrt, transfer, chances) for transfer in (False, True))
    return min(options, key=lambda each: each.rough.sum())
