"""A particle's whole step: its draws, what it solves for, its weight, and the derivatives of all three."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import sympy as sp

from glrsim.derive.branches import LOG_ZERO, MAX_BRANCHES, where
from glrsim.derive.particles.cargo import Cargo
from glrsim.derive.particles.courses import Course, OutputSolver, in_order
from glrsim.derive.particles.flows import InputFlow
from glrsim.derive.particles.noise import OwnNoise, if_valid, own_noise
from glrsim.derive.particles.records import Recorded, uniform
from glrsim.derive.rule import tidy
from glrsim.derive.tangents import SHARE
from glrsim.errors import NotApplicableError
from glrsim.model.expressions import symbol
from glrsim.model.laws.families import FAMILIES
from glrsim.model.laws.law import Law
from glrsim.model.nodes import replaced
from glrsim.model.process import Input, inputs_behind, symbols_in
from glrsim.model.switches import Larger, Select, jump_surfaces

_CHOICE = uniform("course")

Pivots = tuple[str | None, ...]  # for each output, the input to solve it for where that is possible


@dataclass(frozen=True)
class Stride:
    """What a particle does once, in terms of what it carries and of the inputs' standard variables."""

    inputs: tuple[Input, ...]
    carried: Sequence[sp.Expr]  # the new values and their tangents, and then what is added to each score
    weight: Sequence[sp.Expr] = ()  # its logarithm, and then more for each score; nothing outside a row


@dataclass(frozen=True)
class _Way:
    """A course, with the weights of the outputs that were not solved."""

    course: Course
    values: Sequence[sp.Expr]  # what is carried on
    unsolved: Course  # the same step before anything was solved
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


class Guided:
    """Raises NotApplicableError. `rough` marks the parameters that move a jump, and get no score."""

    def __init__(self, space: Cargo, wrt: tuple[sp.Symbol, ...], pivots: Pivots | None = None) -> None:
        self.space, self.wrt, model = space, wrt, space.model
        self.pivots = pivots or (None,) * len(space.cells)
        step = Course(space.inputs, (*model.last_substep.outputs, *space.moved))
        self.step = reduce(_freed, filter(None, self.pivots), step)
        self.noises = {k: noise for k in range(len(space.cells)) if (noise := self._own_noise(k))}
        forms = [
            tuple(Recorded.MISSING if k in self.noises else kind for k, kind in enumerate(form))
            for form in space.kinds.forms
        ]
        distinct = list(dict.fromkeys(forms))
        self.stride_of_form = np.array([distinct.index(form) for form in forms])
        moved = tuple(model.move.carried[each] for each in space.names)
        outside = [Course(space.start_inputs, space.starts)]
        outside += [Course(model.move.inputs, moved)] * (model.substeps > 1)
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

    def _own_noise(self, k: int) -> OwnNoise | None:
        step, space, pivot = self.step, self.space, self.pivots[k]
        shared = inputs_behind(sp.Tuple(*step.values[:k], *step.values[k + 1 :]), step.drawn)
        own = [each for each in inputs_behind(step.values[k], step.drawn) if each not in shared]
        found = None
        if own and pivot in (None, *(each.name for each in own)):
            found = own_noise(k, step.values[k], own, space.parameters, self.wrt, space.kinds, pivot)
        if not found and space.kinds.truncated[k]:
            raise NotApplicableError(
                "with a hidden state, truncated rows need an output with one input of its own, whose cdf "
                "has a closed form. Move any others into the state.",
                ("data", "truncated"),
            )
        return found

    def _ways(self, form: tuple[Recorded, ...]) -> list[_Way]:
        space, noises, outputs = self.space, list(self.noises.values()), len(form)
        own = {each.name for noise in noises for each in noise.inputs}
        context = [part for noise in noises for part in noise.context.values()]
        step = Course(
            tuple(each for each in self.step.drawn if each.name not in own), (*self.step.values, *context)
        )
        diffuse = space.diffuse | {each.symbol for each in step.drawn if each.law.is_continuous}
        courses = [step]
        for k, kind in enumerate(form):
            solver = OutputSolver(k, self.pivots[k], self.wrt, space.hidden, diffuse)
            courses = [new for old in courses[: MAX_BRANCHES + 1] for new in solver(old, kind)]
        unsolved, ways = replace(step, values=step.values[outputs:][: len(space.names)]), []
        for course in courses:
            rest = iter(course.values[outputs:])
            values = [next(rest) for _ in space.names]
            placed = [replace(each, context={name: next(rest) for name in each.context}) for each in noises]
            ways.append(_Way(course, values, unsolved, placed))
        return ways

    def _attempts(self, parameter: sp.Symbol) -> Iterator[_Score | None]:
        """An edge at which a density dies out may move, but makes the score heavy-tailed if it does."""
        has_fading = any(x.fades for ways in self.ways for way in ways for x in way.course.guards)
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
    def strides(self) -> list[Stride]:
        """The start, a substep before the last if there is any, and then one for each kind of row."""
        return [self._stride(number) for number in range(len(self.ways))]

    @property
    def has_choice_of_share(self) -> bool:
        return any(SHARE in symbols_in(*each.carried) for each in self.strides)

    @property
    def solved(self) -> list[str]:
        """The inputs that some row fixes."""
        return list(dict.fromkeys(name for ways in self.ways for way in ways for name in way.course.pivots))

    def _stride(self, number: int) -> Stride:
        logs, carried, inputs = [], [], {_CHOICE.standard: _CHOICE}
        for index, way in enumerate(self.ways[number]):
            own = [self.derived[each].ways[number][index] for each in self.smooth]
            noises = (replaced(each.log_weight, each.context) for each in way.noises)
            log = where(way.course.guards, sp.Add(way.course.log_weight, *noises), sp.Float(LOG_ZERO))
            values = [*way.values, *(x for each in own for x in each.tangents), *(x.score for x in own)]
            drawn = draws(way.course.drawn, self.space.parameters)
            logs.append(replaced(log, drawn))
            carried.append([replaced(each, drawn) for each in values])
            inputs |= {
                x.standard: x for each in (way.course.drawn, *(n.inputs for n in way.noises)) for x in each
            }
        log_weight, chosen = _one_of(logs, carried)
        is_row = number >= 1 + (self.space.model.substeps > 1)
        used = symbols_in(log_weight, *chosen)
        weight = [log_weight, *[sp.S.Zero] * len(self.smooth)] * is_row
        return Stride(tuple(each for name, each in inputs.items() if name in used), chosen, weight)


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
    course, context = way.course, [part for noise in way.noises for part in noise.context.values()]
    wanted = sp.Tuple(*way.values, *context, course.log_weight, *(each.surface for each in course.guards))
    inputs = inputs_behind(wanted, in_order(course.drawn))
    cliffs = [*course.cliffs, *jump_surfaces([*way.values, *context, course.log_weight, *course.cliffs])]
    cliffs += jump_surfaces(x for each in inputs for x in each.law.arguments)
    cliffs += [each.surface for each in course.guards if each.fades and is_strict]
    if share == 1:
        flow = InputFlow(inputs, speeds, share, [*way.values, *cliffs, *context])
    else:
        barred = frozenset(each.symbol for each in way.unsolved.drawn) - {each.symbol for each in inputs}
        flow = InputFlow(inputs, speeds, share, way.unsolved.values, barred)
    score, rates = flow.score + flow.rate(course.log_weight), list(map(flow.rate, [*cliffs, *flow.cliffs]))
    for noise in way.noises:
        for name, slope in noise.slopes.items():
            if (speed := flow.rate(noise.context.get(name, name))) != 0:
                score += speed * replaced(slope, noise.context)
                rates += [speed] * (name in noise.jumping)
    return _Derived(list(map(flow.rate, way.values)), score), rates


def _one_of(logs: Sequence[sp.Expr], values: Sequence[Sequence[sp.Expr]]) -> tuple[sp.Expr, list[sp.Expr]]:
    """The sum of the courses' weights, and the values of one that is drawn in proportion to its weight."""
    if len(logs) == 1:
        return logs[0], list(values[0])
    top = reduce(Larger, logs, sp.Float(LOG_ZERO))
    weights = [sp.exp(sp.Add(log, -top, evaluate=False), evaluate=False) for log in logs]
    total, chosen = sp.Add(*weights), list(values[-1])
    for k in reversed(range(len(logs) - 1)):
        surface = sp.Add(*weights[: k + 1]) - _CHOICE.symbol * total
        chosen = [Select(surface, own, later) for own, later in zip(values[k], chosen, strict=True)]
    return top + sp.log(total), chosen


def _freed(step: Course, pivot: str) -> Course:
    """With each input whose law the pivot enters written out, so that the outputs show the pivot."""
    for each in step.drawn:
        (own,) = (x for x in step.drawn if x.name == each.name)
        is_later = any(x.name == pivot for x in inputs_behind(sp.Tuple(*own.law.arguments), step.drawn))
        if is_later and own.law.is_continuous and (plain := next(_standard_laws(own.law), None)):
            drawn = tuple(Input(own.standard.name, plain) if x == own else x for x in step.drawn)
            step = replace(step, drawn=drawn).at({own.symbol: own.law.transform(own.standard)})
    return step


def _standard_laws(law: Law) -> Iterator[Law]:
    """Those under which an input is this law's standard variable."""
    x = sp.Dummy()
    for family in FAMILIES.values():
        if family.standard is law.standard and family.inverse and len(family.shape) == len(law.shape):
            arguments = {**family.defaults, **dict(zip(family.shape, law.shape, strict=True))}.values()
            if (
                None not in arguments
                and (plain := Law(family, tuple(map(sp.S, arguments)))).transform(x) == x
            ):
                yield plain
