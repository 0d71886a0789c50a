"""Finds the few values that a hidden state can take, and the chance of each move between them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from glrsim.distributions.family import IMPOSSIBLE
from glrsim.distributions.inputs import Input, user_name
from glrsim.distributions.law import Law
from glrsim.errors import Refusal
from glrsim.likelihood.series.dynamics import Dynamics, refuse_jumps
from glrsim.symbolic.nodes import reached_from, replaced, symbols_in, written_size
from glrsim.symbolic.switches import Larger, Select, Smaller, Switch, switches, take_side

MOST_VALUES = 64
MOST_MOVES = 1024  # each is derived apart, in a few milliseconds
_LONGEST_VALUE = 20  # parts of a value that is an expression of the parameters; a longer one keeps growing


class Emission(NamedTuple):
    """The outputs' law, once the move is known."""

    outputs: tuple[sp.Expr, ...]
    inputs: tuple[Input, ...]


class FiniteMove(NamedTuple):
    source: int
    target: int
    emission: int
    shown: tuple[sp.Expr, ...]  # as `Dynamics.shown`


@dataclass(frozen=True, eq=False)
class FiniteSystem:
    values: tuple[sp.Tuple, ...]  # of all that is hidden
    first: tuple[sp.Expr, ...]  # each one's chance at the start
    moves: Mapping[FiniteMove, sp.Expr]  # with their chances
    submoves: Mapping[tuple[int, int], sp.Expr]  # of each substep that comes before those moves
    emissions: tuple[Emission, ...]
    limits: tuple[sp.Expr, ...]  # the arguments of the laws behind the chances, which may not be negative

    @cached_property
    def endings(self) -> list[tuple[Any, ...]]:
        """The distinct moves, but for their sources."""
        return list(dict.fromkeys(move[1:] for move in self.moves))

    @cached_property
    def whole_moves(self) -> list[FiniteMove]:
        """From one row to the next."""
        if not self.submoves:
            return list(self.moves)
        return [FiniteMove(source, *ending) for source in range(len(self.values)) for ending in self.endings]


class FiniteSearch:
    """Follows the hidden values from their start until no new one turns up."""

    def __init__(self, dynamics: Dynamics, held: Mapping[sp.Symbol, float]) -> None:
        """`held` has the parameters that are not free."""
        self.dynamics, self.numbers = dynamics, {x: _exact(sp.S(value)) for x, value in held.items()}
        self.values: dict[sp.Tuple, int] = {}
        self.limits: dict[sp.Expr, None] = {}
        self.tried, self.cause = 0, ""  # why the search gave up

    def system(self) -> FiniteSystem | Refusal:
        dynamics, hidden, outputs = self.dynamics, self.dynamics.hidden, len(self.dynamics.outputs)
        emissions: dict[Emission, int] = {}
        first, moves, submoves = (defaultdict[Any, sp.Expr](lambda: sp.S.Zero) for _ in range(3))
        starts = sp.Tuple(*(each.start for each in hidden.values()))
        for target, outcome in self._from(_Outcome(starts, sp.Tuple(), dynamics.model.start_inputs), {}):
            first[target] += outcome.chance
        self.limits.clear()  # those of the start hold for a subject, not for each row
        others = sp.Tuple(*dynamics.outputs, *dynamics.shown.values())
        step = _Outcome(sp.Tuple(*(each.next for each in hidden.values())), others, dynamics.inputs)
        substep = _Outcome(sp.Tuple(*dynamics.substep(hidden)), sp.Tuple(), dynamics.inputs)
        source = 0
        while source < len(self.values) and not self.cause:
            value = dict(zip(hidden, list(self.values)[source], strict=True))
            for target, outcome in self._from(step, value):
                own, shown = tuple(outcome.others[:outputs]), tuple(outcome.others[outputs:])
                emission = emissions.setdefault(Emission(own, outcome.behind(own)), len(emissions))
                moves[FiniteMove(source, target, emission, shown)] += outcome.chance
            for target, outcome in self._from(substep, value) if dynamics.repeats else ():
                submoves[source, target] += outcome.chance
            source += 1
        if self.cause:
            return Refusal(self.cause)
        refuse_jumps([*first.values(), *moves.values(), *submoves.values()], dynamics)
        chances = tuple(first[k] for k in range(len(self.values)))
        limits = tuple(each for each in self.limits if not each.is_number)
        return FiniteSystem(
            tuple(self.values), chances, dict(moves), dict(submoves), tuple(emissions), limits
        )

    def _from(self, step: "_Outcome", value: dict[sp.Symbol, sp.Expr]) -> Iterator[tuple[int, "_Outcome"]]:
        """Each outcome, with the number of the value that it leads to."""
        for outcome in _outcomes(step.given(self.numbers | value)):
            target = sp.Tuple(*map(_exact, outcome.hidden))
            self.tried += 1
            self.cause = self.cause or self._why_not(outcome, target)
            if self.cause:
                return
            self.limits |= dict.fromkeys(outcome.limits)
            yield self.values[target], outcome

    def _why_not(self, outcome: "_Outcome", target: sp.Tuple) -> str:
        if deciding := outcome.behind(outcome.hidden):
            return f"the input '{user_name(deciding[0])}' gives the state endless values"
        if any(written_size(x) > _LONGEST_VALUE for x in target) or symbols_in(target) - set(
            self.dynamics.wrt
        ):
            return "the hidden values are not from a fixed set"
        if self.values.setdefault(target, len(self.values)) >= MOST_VALUES:
            return f"the hidden state takes more than {MOST_VALUES} values"
        if self.tried > MOST_MOVES:
            return f"the hidden state has more than {MOST_MOVES:,} ways to move"
        for each in outcome.behind(outcome.others[: len(self.dynamics.outputs)]):
            if any(each.symbol == cut[0] for cut in outcome.cuts):
                return f"the continuous input '{user_name(each)}' moves both the state and the output"
        return ""


def _exact(value: sp.Expr) -> sp.Expr:
    """So that 0.1 + 0.2 and 0.3 are one value."""
    return sp.Rational(f"{float(value):.15g}") if value.is_number and value.is_finite else value


@dataclass(frozen=True)
class _Outcome:
    """A step in which some of the inputs have fallen."""

    hidden: sp.Tuple
    others: sp.Tuple
    inputs: tuple[Input, ...]
    counted: sp.Expr = sp.S.One  # the chance of the counts that have fallen
    cuts: tuple[
        tuple[sp.Symbol, sp.Expr, bool], ...
    ] = ()  # an input, its cdf at a threshold, and if it is below
    limits: tuple[sp.Expr, ...] = ()

    @property
    def chance(self) -> sp.Expr:
        chance = self.counted
        for x in dict.fromkeys(cut[0] for cut in self.cuts):
            low, high = sp.S.Zero, sp.S.One
            for _, level, is_below in (cut for cut in self.cuts if cut[0] == x):
                if is_below:
                    high = level if high == 1 else Smaller(high, level)
                else:
                    low = level if low == 0 else Larger(low, level)
            chance *= high - low if low == 0 or high == 1 else Larger(high - low, 0)
        return chance

    def given(self, change: Mapping[sp.Symbol, sp.Expr]) -> "_Outcome":
        return replace(
            self,
            hidden=replaced(self.hidden, change),
            others=replaced(self.others, change),
            inputs=tuple(each.substituted(change) for each in self.inputs if each.symbol not in change),
        )

    def beside(self, surface: sp.Expr, positive: bool) -> "_Outcome":
        def side(each: Input) -> Input:
            arguments = tuple(take_side(x, surface, positive) for x in each.law.arguments)
            return Input(each.name, Law(each.law.family, arguments))

        hidden, others = (take_side(x, surface, positive) for x in (self.hidden, self.others))
        return replace(self, hidden=hidden, others=others, inputs=tuple(map(side, self.inputs)))

    def behind(self, exprs: Sequence[sp.Expr]) -> tuple[Input, ...]:
        laws = {each.symbol: each.law.free_symbols for each in self.inputs}
        used = reached_from(symbols_in(*exprs), laws)
        return tuple(each for each in self.inputs if each.symbol in used)


def _outcomes(whole: _Outcome) -> Iterator[_Outcome]:
    """Every way for the inputs behind the hidden values to fall, but those that cannot happen."""
    pending = [whole]
    while pending:
        outcome = pending.pop()
        if outcome.chance == 0:
            continue
        deciding, random = outcome.behind(outcome.hidden), {each.symbol for each in outcome.inputs}
        ready = (each for each in deciding if not each.law.free_symbols & random)
        options = (_by_count(outcome, each) or _by_threshold(outcome, each, deciding) for each in ready)
        if split := next(filter(None, options), None):
            pending += reversed(split)
        else:
            yield outcome


def _by_count(outcome: _Outcome, each: Input) -> list[_Outcome]:
    low, high = each.law.support
    if not (each.law.family.log_mass and low.is_Integer and high.is_Integer and high - low < MOST_VALUES):
        return []
    limits = (*outcome.limits, *each.law.positive.values())
    return [
        replace(outcome.given({each.symbol: k}), counted=outcome.counted * _mass(each.law, k), limits=limits)
        for k in map(sp.Integer, range(int(low), int(high) + 1))
    ]


def _mass(law: Law, count: sp.Expr) -> sp.Expr:
    """Found before the arguments are put in, as a chance of 0 has no logarithm."""
    named = law.named_arguments.items()
    names = [x if name in law.family.whole else sp.Dummy(positive=True) for name, x in named]
    log_mass = Law(law.family, tuple(names)).log_density(count)
    if log_mass.has(IMPOSSIBLE):
        return sp.S.Zero
    return sp.exp(log_mass).xreplace(
        {name: x for name, x in zip(names, law.arguments, strict=True) if name.is_Dummy}
    )


def _by_threshold(outcome: _Outcome, each: Input, deciding: Sequence[Input]) -> list[_Outcome]:
    """Where a continuous input is compared with a known value, as in u < p."""
    x, law = each.symbol, each.law
    whole = sp.Tuple(outcome.hidden, *(argument for other in deciding for argument in other.law.arguments))
    node = next(iter(switches(whole, [x])), None)
    if not (
        isinstance(node, Switch)
        and node.jumps
        and law.family.inverse
        and law.standard.tails_at
        and not law.shape
    ):
        return []
    slope = node.surface.diff(x)
    if not slope.is_number or slope == 0:
        return []
    threshold = -node.surface.xreplace({x: sp.S.Zero}) / slope
    if symbols_in(threshold) & {other.symbol for other in outcome.inputs}:
        return []
    level, (low, high) = law.family.inverse(threshold, *law.arguments), law.support
    if law.name == "uniform":
        level = Smaller(Larger(level, 0), 1)
    else:
        level = sp.exp(law.standard.tails_at(level)[0])
        level = level if low == -sp.oo else Select(threshold - low, level, 0)
        level = level if high == sp.oo else Select(high - threshold, level, 1)
    return [
        replace(
            outcome.beside(node.surface, positive),
            cuts=(*outcome.cuts, (x, level, positive == bool(slope < 0))),
            limits=(*outcome.limits, *law.positive.values()),
        )
        for positive in (False, True)
    ]
