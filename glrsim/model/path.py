"""A model and what is measured on it, as stages that carry values forward and add up rewards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import sympy as sp

from glrsim.arrays import Floats
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import symbol
from glrsim.model.nodes import PayoffFunction, Total
from glrsim.model.process import Input, Process, requirements
from glrsim.model.switches import Step

OUTPUT = symbol("[output]")
Aggregate = Literal["final", "mean", "total"]


@dataclass(frozen=True)
class Stage:
    """`repeats` alike steps. Each draws the inputs afresh, and adds weight × reward to the result."""

    inputs: tuple[Input, ...]
    counts: tuple[
        tuple[Input, sp.Expr], ...
    ]  # the inputs that are a compound's sizes, and how many are drawn
    moves: tuple[sp.Expr, ...]  # the new carried values; none after the last step
    reward: sp.Expr
    weight: sp.Expr
    repeats: int = 1

    @cached_property
    def sizes(self) -> tuple[Input, ...]:
        return tuple(each for each, _ in self.counts)

    @cached_property
    def singles(self) -> tuple[Input, ...]:
        return tuple(each for each in self.inputs if each not in self.sizes)

    @cached_property
    def requirements(self) -> dict[str, sp.Expr]:
        return requirements(self.inputs, self.inputs)


@dataclass(frozen=True)
class StagedPath:
    """The steps of a path, grouped into stages that are alike."""

    parameters: tuple[sp.Symbol, ...]
    carried: tuple[sp.Symbol, ...]
    stages: tuple[Stage, ...]
    payoff: PayoffFunction | None = field(default=None, compare=False)

    @property
    def steps(self) -> int:
        return sum(stage.repeats for stage in self.stages)

    @property
    def singles(self) -> tuple[Input, ...]:
        return tuple(dict.fromkeys(each for stage in self.stages for each in stage.singles))

    def outside_domain(self, values: Floats) -> str | None:
        """The argument of an input that these parameter values make invalid, if there is one."""
        for stage in self.stages:
            for what, expr in stage.requirements.items():
                is_fixed = expr.free_symbols <= set(self.parameters)
                if is_fixed and not vectorised([expr], self.parameters)(values)[0] > 0:
                    return what
        return None


def make_path(
    model: Process,
    measure: sp.Expr = OUTPUT,
    aggregate: Aggregate = "final",
    horizon: int = 1,
    payoff: PayoffFunction | None = None,
    first_apart: bool = False,
) -> StagedPath:
    """`measure` is in terms of OUTPUT, the inputs, `previous` and the states after their move.

    With `first_apart`, a compound's first size is an input of its own, which can be a pivot.
    """
    transition = model.transition
    inputs, moves = transition.inputs, transition.carried
    reward = measure.xreplace({**transition.moved, OUTPUT: transition.outputs[0]})
    carried = _needed(reward, moves, inputs)
    starts = {each: sp.nan if start is None else start for each, start in model.starts.items()}

    def stage(
        given: Sequence[Input], new: Sequence[sp.Expr], earned: sp.Expr, weight: sp.Expr, repeats: int = 1
    ) -> Stage:
        mentioned = _mentioned(sp.Tuple(earned, *new), given)
        used = [each for each in given if each.symbol in mentioned]
        parts, counts, sums = _open_compounds(used, first_apart)
        return Stage(
            parts, counts, tuple(x.xreplace(sums) for x in new), earned.xreplace(sums), weight, repeats
        )

    stages, zero = [], sp.S.Zero
    if carried:
        first = [starts[each] for each in carried]
        drawn = [each for each in first if isinstance(each, Input)]
        stages.append(stage(drawn, [x.symbol if isinstance(x, Input) else x for x in first], zero, zero))
    weight = sp.Rational(1, horizon) if aggregate == "mean" else sp.S.One
    if horizon > 1 and (carried or aggregate != "final"):
        earned = (zero, zero) if aggregate == "final" else (reward, weight)
        stages.append(stage(inputs, [moves[each] for each in carried], *earned, repeats=horizon - 1))
    stages.append(stage(inputs, [], reward, weight))
    return StagedPath(model.parameter_symbols, carried, tuple(stages), payoff)


def _mentioned(expr: sp.Expr, inputs: Sequence[Input]) -> set[sp.Symbol]:
    """Directly or in an input's law, even to no effect, as x is in x > 0 for a lognormal x."""
    found = set(expr.free_symbols)
    for each in reversed(inputs):
        if each.symbol in found:
            found |= each.law.free_symbols
    return found


def _needed(
    reward: sp.Expr, moves: Mapping[sp.Symbol, sp.Expr], inputs: Sequence[Input]
) -> tuple[sp.Symbol, ...]:
    """The carried values that can ever reach the reward."""
    reached = _mentioned(reward, inputs)
    for _ in moves:
        for each in reached & set(moves):
            reached |= _mentioned(moves[each], inputs)
    return tuple(each for each in moves if each in reached)


def _open_compounds(
    inputs: Sequence[Input], first_apart: bool
) -> tuple[tuple[Input, ...], tuple[tuple[Input, sp.Expr], ...], dict[sp.Symbol, sp.Expr]]:
    """The inputs with each compound replaced by its parts, the sizes' counts, and each compound's value."""
    parts, counts = [], []
    sums: dict[sp.Symbol, sp.Expr] = {}
    for each in inputs:
        if not each.law.parts:
            parts.append(each.substituted(sums))
            continue
        count_law, size_law = each.law.parts
        count, size = Input(f"N[{each.name}]", count_law), Input(f"V[{each.name}]", size_law)
        parts += [count, size]
        if first_apart:
            first, some = Input(f"V1[{each.name}]", size_law), Step(count.symbol)
            parts.append(first)
            counts.append((size, count.symbol - some))
            sums[each.symbol] = some * (first.symbol + Total(count.symbol - some, size.symbol))
        else:
            counts.append((size, count.symbol))
            sums[each.symbol] = Total(count.symbol, size.symbol)
    return tuple(parts), tuple(counts), sums
