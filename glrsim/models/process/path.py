"""A model and what is measured on it, as stages that carry values forward and add up rewards."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import Input, requirements, standardised, start_value
from glrsim.models.process.definition import Process
from glrsim.models.process.program import PayoffFunction, Total
from glrsim.symbolic.nodes import reached_from, replaced, symbol, symbols_in
from glrsim.symbolic.switches import Select, Step

OUTPUT = symbol("[output]")
MEASURE = symbol("[measure]")
ALIVE = symbol("[alive]")  # carried: 1 until the step at which the path stops
ENDLESS = 1 << 62  # the repeats of a stage that only a stop or a window ends

_SUM, _STEPS, _SUBSTEP = symbol("[sum]"), symbol("[steps]"), symbol("[substep]")
_LARGEST_UNROLLED = 200  # in parts; a larger formula takes longer to derive than a loop over its substeps

Aggregate = Literal["final", "mean", "total", "steady"]
PerStage = tuple[tuple[sp.Expr, ...], ...]


@dataclass(frozen=True)
class Measure:
    """One number for each path. Expressions are of OUTPUT, inputs, `previous` and the moved states."""

    expr: sp.Expr = OUTPUT
    aggregate: Aggregate = "final"
    horizon: int | None = 1  # None where `until` or a steady state decides
    until: sp.Expr = sp.S.Zero  # 1 at the step that ends the path, and else 0
    outer: sp.Expr = MEASURE  # a function of the aggregate, taken in its place


@dataclass(frozen=True)
class Window:
    """The steps that stand for the steady state: each sum is an average over them."""

    warm_up: int
    steps: int
    is_tapered: bool = False

    def weights(self, first: int, count: int) -> Floats:
        """Hann's taper leaves a cycle of period P a bias of order (P / steps)³, and not P / steps."""
        if not self.is_tapered:
            return np.full(count, 1 / self.steps)
        return 2 / self.steps * np.sin(np.pi * (np.arange(first, first + count) + 0.5) / self.steps) ** 2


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
    alive: sp.Expr = sp.S.One  # or ALIVE, where the path may have stopped before the step

    def while_alive(self, expr: sp.Expr) -> sp.Expr:
        """0 once the path has stopped, where `expr` may be undefined."""
        return Select(self.alive, expr, 0)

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
    lasting: tuple[sp.Symbol, ...] = ()  # the carried values that a stage after the stop still reads
    is_lifted: bool = False  # its reward is the estimator of a derivative
    # Pilot runs set these two, and no derivation depends on them.
    mean_steps: float | None = field(default=None, compare=False)  # of a path that stops
    window: Window | None = field(default=None, compare=False)

    @property
    def is_long(self) -> bool:
        """Whether its length is not a fixed horizon."""
        return bool(self.mean_steps or self.window)

    @property
    def steps(self) -> int:
        """On average."""
        if self.window:
            return self.window.warm_up + self.window.steps
        return round(self.mean_steps or sum(stage.repeats for stage in self.stages))

    def shortened(self, repeats: int) -> "StagedPath":
        """Its beginning, as a path with a fixed horizon."""
        stages = tuple(replace(stage, repeats=min(stage.repeats, repeats)) for stage in self.stages)
        return replace(self, stages=stages, mean_steps=None, window=None)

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
    measure: Measure = Measure(),
    payoff: PayoffFunction | None = None,
    first_apart: bool = False,
) -> StagedPath:
    """With `first_apart`, a compound's first size is an input of its own, which can be a pivot."""
    # A steady state's windows count whole steps, so there the substeps are always written out.
    loops = model.substeps > 1 and model.unrolled_size > _LARGEST_UNROLLED and measure.aggregate != "steady"
    transition, zero, one = model.last_substep if loops else model.transition, sp.S.Zero, sp.S.One
    reward, stop = transition.at_end(measure.expr), transition.at_end(measure.until)
    aggregate, horizon, stops = measure.aggregate, measure.horizon, stop != 0
    moves = dict(transition.carried)
    starts = {each: sp.nan if start is None else start_value(start) for each, start in model.starts.items()}
    starts |= {ALIVE: one, _SUM: zero, _STEPS: zero}
    if stops:
        moves[ALIVE] = Select(ALIVE, 1 - stop, 0)
    is_summed = aggregate in ("mean", "total") and horizon != 1
    if is_summed and (measure.outer != MEASURE or (stops and aggregate == "mean")):
        moves |= {_SUM: _SUM + reward, _STEPS: _STEPS + 1}
        steps = one if aggregate == "total" else _STEPS + 1 if stops else horizon
        reward, aggregate = moves[_SUM] / steps, "final"
    reward = replaced(measure.outer, {MEASURE: reward})
    substeps = model.substeps if loops else 1
    is_last = _SUBSTEP - substeps + sp.S.Half if loops else one
    if loops:  # each move is a step of the path, and only the last of a row earns or hands anything on
        moves = {x: Select(is_last, new, transition.moved.get(x, x)) for x, new in moves.items()}
        moves[_SUBSTEP], starts[_SUBSTEP] = Select(is_last, 1, _SUBSTEP + 1), one
    sources = {x.symbol: x.mentioned for x in transition.inputs} | {x: symbols_in(moves[x]) for x in moves}
    needed = reached_from(symbols_in(reward, is_last, *[ALIVE] * stops), sources)
    carried = tuple(each for each in moves if each in needed)

    def stage(given: Sequence[Input], new: Sequence[sp.Expr], earned: sp.Expr, weight: sp.Expr) -> Stage:
        # Even to no effect, as x is mentioned in x > 0 for a lognormal x.
        mentioned = reached_from(symbols_in(earned, *new), {x.symbol: x.mentioned for x in given})
        parts, counts, sums = _open_compounds([x for x in given if x.symbol in mentioned], first_apart)
        return Stage(parts, counts, tuple(replaced(x, sums) for x in new), replaced(earned, sums), weight)

    weight = sp.Rational(1, horizon) if aggregate == "mean" else one
    stages = []
    if loops or (horizon != 1 and (carried or aggregate != "final")):
        earned = Select(is_last, reward if aggregate != "final" else _where(stop, reward), 0)
        loop = stage(transition.inputs, [moves[x] for x in carried], earned, weight if earned != 0 else zero)
        stages.append(replace(loop, repeats=horizon * substeps - 1 if horizon else ENDLESS))
    stages.append(stage(transition.inputs, [], reward, weight))
    stages = [replace(each, alive=ALIVE if stops else one) for each in stages]
    if carried:
        unknown = dict.fromkeys(moves, sp.nan)
        drawn = [each.substituted(unknown) for each in model.start_inputs]
        stages.insert(0, stage(drawn, [replaced(starts[x], unknown) for x in carried], zero, zero))
    return StagedPath(
        model.parameter_symbols,
        carried,
        tuple(stages),
        payoff,
        mean_steps=1.0 if stops else None,
        window=Window(0, 1) if aggregate == "steady" else None,
    )


def _where(condition: sp.Expr, value: sp.Expr) -> sp.Expr:
    return Select(condition.surface if isinstance(condition, Step) else condition, value, 0)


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


@dataclass(frozen=True)
class Track:
    """Sums along the path, in terms of standard variables, carried values and the track's own memory."""

    rows: PerStage  # what a step adds to each sum
    memory: tuple[sp.Symbol, ...] = ()  # each starts at 0
    updates: PerStage = ()  # the new memory after a step of each stage but the last
    pending: sp.Expr = sp.S.Zero  # of the memory: positive while there is more to add after the path's stop


def mean_track(path: StagedPath) -> Track:
    """The reward itself."""
    rewards = (stage.while_alive(stage.weight * stage.reward) for stage in path.stages)
    return Track(
        tuple((standardised(x, stage.inputs),) for x, stage in zip(rewards, path.stages, strict=True))
    )
