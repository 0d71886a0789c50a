"""A particle's whole step: its draws, what it solves for, its weight, and the derivatives of all three."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.conditioning.branches import MAX_BRANCHES, where
from glrsim.conditioning.rule import tidy
from glrsim.conditioning.schemes import MIX
from glrsim.distributions.inputs import Input, draw_each, inputs_behind, uniform_input
from glrsim.distributions.law import standard_law
from glrsim.errors import NotApplicableError
from glrsim.likelihood.particle.flows import SHARE, InputFlow
from glrsim.likelihood.particle.records import Recorded
from glrsim.likelihood.particle.solving import Case, OutputSolver, in_order
from glrsim.likelihood.particle.state import ParticleState
from glrsim.likelihood.particle.weights import OwnNoise, if_valid, own_noise
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.streams import Stream
from glrsim.symbolic.nodes import replaced, symbol, symbols_in
from glrsim.symbolic.switches import Larger, Select, jump_surfaces

_MOST_WIDENED = 4  # inputs; each one's importance weights cost a few percent of the effective size
_CHOICE = uniform_input("case")

Pivots = tuple[str | None, ...]  # for each output, the input to solve it for where that is possible


@dataclass(frozen=True)
class Move:
    """What a particle does once, in terms of what it carries and of the inputs' standard variables."""

    inputs: tuple[Input, ...]
    carried: Sequence[sp.Expr]  # the new values and their tangents, and then what is added to each score
    weight: Sequence[sp.Expr] = ()  # its logarithm, and then anything to tally; nothing outside a row


@dataclass(frozen=True)
class _Way:
    """A case, with the weights of the outputs that were not solved."""

    case: Case
    values: Sequence[sp.Expr]  # what is carried on
    unsolved: Case  # the same step before anything was solved
    noises: Sequence[OwnNoise] = ()


@dataclass(frozen=True)
class _Derived:
    """Of one way in one parameter."""

    tangents: Sequence[sp.Expr]
    score: sp.Expr


@dataclass(frozen=True)
class _Score:
    """In one parameter."""

    share: sp.Expr
    live: list[int]  # the carried values that have a tangent
    ways: list[list[_Derived]]


class Proposal:
    """Raises NotApplicableError. `rough` marks the parameters that move a jump, and get no score.

    Where each output has a noise of its own, this is the bootstrap filter of Peng et al. (2020), equation 4:
    a particle moves freely, and the row then weights it. With `is_external`, no formula gives those weights.
    """

    def __init__(
        self,
        space: ParticleState,
        wrt: tuple[sp.Symbol, ...],
        pivots: Pivots | None = None,
        is_external: bool = False,
    ) -> None:
        self.space, self.wrt, model = space, wrt, space.model
        self.pivots = pivots or (None,) * len(space.cells)
        step = Case(space.inputs, (*model.last_substep.outputs, *space.moved))
        self.step = reduce(_freed, filter(None, self.pivots), step)
        self.noises = {
            k: noise for k in range(len(space.cells)) if (noise := self._own_noise(k, is_external))
        }
        self.external = [noise for noise in self.noises.values() if noise.weigher]
        self.repeats = model.substeps - 1
        forms = [
            tuple(Recorded.MISSING if k in self.noises else kind for k, kind in enumerate(form))
            for form in space.kinds.forms
        ]
        distinct = list(dict.fromkeys(forms))
        self.move_of_form = np.array([distinct.index(form) for form in forms])
        moved = tuple(model.move.carried[each] for each in space.names)
        outside = [Case(space.start_inputs, space.starts)]
        outside += [Case(model.move.inputs, moved)] * (model.substeps > 1)
        self.ways = [[_Way(each, each.values, each)] for each in outside] + list(map(self._ways, distinct))
        if sum(map(len, self.ways)) > MAX_BRANCHES:
            raise NotApplicableError(
                f"the outputs' branches and missing values combine in over {MAX_BRANCHES} ways. Give each "
                "output a noise term of its own.",
                ("model", "output"),
            )
        found = {each: next(filter(None, self._attempts(each)), None) for each in wrt}
        self.derived = {each: own for each, own in found.items() if own}
        self.smooth, self.rough = tuple(self.derived), np.array([not found[each] for each in wrt], dtype=bool)
        self.held = [each for each in self.smooth if self.derived[each].share == 1]
        self.pairs = [(k, each) for each in self.smooth for k in self.derived[each].live]
        self.before = (*space.names, *(_tangent(space.names[k], each) for k, each in self.pairs))

    def _own_noise(self, k: int, is_external: bool) -> OwnNoise | None:
        step, space, pivot = self.step, self.space, self.pivots[k]
        shared = inputs_behind(sp.Tuple(*step.values[:k], *step.values[k + 1 :]), step.drawn)
        own = [each for each in inputs_behind(step.values[k], step.drawn) if each not in shared]
        found = None
        if own and pivot in (None, MIX, *(each.name for each in own)):
            found = own_noise(space, k, step.values[k], own, self.wrt, pivot, is_external)
        if not found and space.kinds.truncated[k]:
            raise NotApplicableError(
                "with a hidden state, truncated rows need an output with one input of its own. Move any "
                "others into the state.",
                ("data", "truncated"),
            )
        return found

    def _ways(self, form: tuple[Recorded, ...]) -> list[_Way]:
        space, noises, outputs = self.space, list(self.noises.values()), len(form)
        own = {each.name for noise in noises for each in noise.observation.inputs}
        context = [part for noise in noises for part in noise.context.values()]
        step = Case(
            tuple(each for each in self.step.drawn if each.name not in own), (*self.step.values, *context)
        )
        diffuse = space.diffuse | {each.symbol for each in step.drawn if each.law.is_continuous}
        cases = [step]
        for k, kind in enumerate(form):
            solver = OutputSolver(k, self.pivots[k], self.wrt, space.hidden, diffuse)
            cases = [new for old in cases[: MAX_BRANCHES + 1] for new in solver(old, kind)]
        unsolved, ways = replace(step, values=step.values[outputs:][: len(space.names)]), []
        for case in cases:
            rest = iter(case.values[outputs:])
            values = [next(rest) for _ in space.names]
            placed = [replace(each, context={name: next(rest) for name in each.context}) for each in noises]
            ways.append(_Way(case, values, unsolved, placed))
        return ways

    def _attempts(self, parameter: sp.Symbol) -> Iterator[_Score | None]:
        """An edge at which a density dies out may move, but makes the score heavy-tailed if it does."""
        has_fading = any(x.fades for ways in self.ways for way in ways for x in way.case.guards)
        for is_strict in (True, False)[: 1 + has_fading]:
            yield from (self._derived(parameter, share, is_strict) for share in (SHARE, sp.S.One))

    def _derived(self, parameter: sp.Symbol, share: sp.Expr, is_strict: bool) -> _Score | None:
        """None if a jump moves."""
        tangents = [_tangent(each, parameter) for each in self.space.names]
        speeds = {parameter: sp.S.One, **dict(zip(self.space.names, tangents, strict=True))}
        found = [[_along(way, speeds, share, is_strict) for way in ways] for ways in self.ways]
        every = [pair for ways in found for pair in ways]
        still = dict.fromkeys(tangents, sp.S.Zero)
        while live := [
            each
            for k, each in enumerate(tangents)
            if each in still and any(replaced(own.tangents[k], still) != 0 for own, _ in every)
        ]:
            still = {each: zero for each, zero in still.items() if each not in live}
        if any(tidy(replaced(rate, still)) != 0 for _, rates in every for rate in rates):
            return None
        kept = [k for k, each in enumerate(tangents) if each not in still]

        def pruned(own: _Derived) -> _Derived:
            return _Derived([replaced(own.tangents[k], still) for k in kept], replaced(own.score, still))

        return _Score(share, kept, [[pruned(own) for own, _ in ways] for ways in found])

    @cached_property
    def start(self) -> Move:
        return self._move(0)

    @cached_property
    def moves(self) -> list[Move]:
        """A substep before the last, if there is any, and then one for each kind of row."""
        return [self._move(number) for number in range(1, len(self.ways))]

    @cached_property
    def widened(self) -> tuple[Input, ...]:
        """The inputs of which a part is drawn from a wider law."""
        moving = {each.name for each in self.space.model.move_inputs}
        found = tuple(each for each in self._drawn if each.name in moving)
        return () if self.repeats or len(found) > _MOST_WIDENED else found

    @cached_property
    def _drawn(self) -> list[Input]:
        return list({each.standard: each for move in self.moves for each in move.inputs}.values())

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        """Those that need a pool, the widened ones first."""
        return (*self.widened, *(each for each in self._drawn if each not in self.widened))

    def ratios(self, move: Move) -> list[int]:
        """The pools whose importance weights a move must take."""
        drawn = {each.standard for each in move.inputs}
        return [index for index, each in enumerate(self.widened) if each.standard in drawn]

    def first_particles(
        self, values: Floats, given: Floats, count: int, share: float, stream: Stream
    ) -> Floats:
        """(carried values + tangents + scores, count). `given` is that of the first row."""
        space, start = self.space, self.start
        standards = [each.standard for each in start.inputs]
        evaluate = vectorised(start.carried, (*space.parameters, SHARE, *space.given), standards)
        drawn = draw_each(start.inputs, space.parameters, values, stream.generator(), count)
        return stacked(evaluate(np.concatenate([values, [share], given]), drawn), count)

    @property
    def has_choice_of_share(self) -> bool:
        return any(SHARE in symbols_in(*each.carried) for each in (self.start, *self.moves))

    @property
    def solved(self) -> list[str]:
        """The inputs that some row fixes."""
        return list(dict.fromkeys(name for ways in self.ways for way in ways for name in way.case.pivots))

    def _move(self, number: int) -> Move:
        logs, carried, inputs = [], [], {_CHOICE.standard: _CHOICE}
        for index, way in enumerate(self.ways[number]):
            own = [self.derived[each].ways[number][index] for each in self.smooth]
            noises = (replaced(each.log_weight, each.context) for each in way.noises)
            log = where(way.case.guards, sp.Add(way.case.log_weight, *noises), sp.Float(LOG_ZERO))
            values = [*way.values, *(x for each in own for x in each.tangents), *(x.score for x in own)]
            drawn = draws(way.case.drawn, self.space.parameters)
            logs.append(replaced(log, drawn))
            carried.append([replaced(each, drawn) for each in values])
            inputs |= {
                x.standard: x
                for each in (way.case.drawn, *(n.observation.inputs for n in way.noises))
                for x in each
            }
        log_weight, chosen = _one_of(logs, carried)
        used, weight = symbols_in(log_weight, *chosen), [log_weight] * (number > bool(self.repeats))
        return Move(tuple(each for name, each in inputs.items() if name in used), chosen, weight)


def draws(inputs: Sequence[Input], parameters: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """Each input in standard variables."""
    found: dict[sp.Symbol, sp.Expr] = {}
    for each in in_order(inputs):
        if each.standard != each.symbol:
            value = if_valid(each.law, each.law.transform(each.standard), parameters)
            found[each.symbol] = replaced(value, found)
    return found


def _tangent(name: sp.Symbol, parameter: sp.Symbol) -> sp.Symbol:
    return symbol(f"d[{name}/{parameter}]")


def _along(
    way: _Way, speeds: dict[sp.Expr, sp.Expr], share: sp.Expr, is_strict: bool
) -> tuple[_Derived, list[sp.Expr]]:
    """The derivatives, and the speeds of all jumps.

    A tuned share only keeps the state's derivative small, so its anchors are those of the free move.
    """
    case, context = way.case, [part for noise in way.noises for part in noise.context.values()]
    wanted = sp.Tuple(*way.values, *context, case.log_weight, *(each.surface for each in case.guards))
    inputs = inputs_behind(wanted, in_order(case.drawn))
    cliffs = [*case.cliffs, *jump_surfaces([*way.values, *context, case.log_weight, *case.cliffs])]
    cliffs += jump_surfaces(x for each in inputs for x in each.law.arguments)
    cliffs += [each.surface for each in case.guards if each.fades and is_strict]
    if share == 1:
        flow = InputFlow(inputs, speeds, share, [*way.values, *cliffs, *context])
    else:
        barred = frozenset(each.symbol for each in way.unsolved.drawn) - {each.symbol for each in inputs}
        flow = InputFlow(inputs, speeds, share, way.unsolved.values, barred)
    score, rates = flow.score + flow.rate(case.log_weight), list(map(flow.rate, [*cliffs, *flow.cliffs]))
    for noise in way.noises:
        for name, slope in noise.slopes.items():
            if (speed := flow.rate(noise.context.get(name, name))) != 0:
                score += speed * replaced(slope, noise.context)
                rates += [speed] * (name in noise.jumping)
    return _Derived(list(map(flow.rate, way.values)), score), rates


def _one_of(logs: Sequence[sp.Expr], values: Sequence[Sequence[sp.Expr]]) -> tuple[sp.Expr, list[sp.Expr]]:
    """The sum of the cases' weights, and the values of one that is drawn in proportion to its weight."""
    if len(logs) == 1:
        return logs[0], list(values[0])
    top = reduce(Larger, logs, sp.Float(LOG_ZERO))
    weights = [sp.exp(sp.Add(log, -top, evaluate=False), evaluate=False) for log in logs]
    total, chosen = sp.Add(*weights), list(values[-1])
    for k in reversed(range(len(logs) - 1)):
        surface = sp.Add(*weights[: k + 1]) - _CHOICE.symbol * total
        chosen = [Select(surface, own, later) for own, later in zip(values[k], chosen, strict=True)]
    return top + sp.log(total), chosen


def _freed(step: Case, pivot: str) -> Case:
    """With each input whose law the pivot enters written out, so that the outputs show the pivot."""
    for each in step.drawn:
        (own,) = (x for x in step.drawn if x.name == each.name)
        is_later = any(x.name == pivot for x in inputs_behind(sp.Tuple(*own.law.arguments), step.drawn))
        if is_later and own.law.is_continuous and (plain := standard_law(own.law)):
            drawn = tuple(Input(own.standard.name, plain) if x == own else x for x in step.drawn)
            step = replace(step, drawn=drawn).at({own.symbol: own.law.transform(own.standard)})
    return step
