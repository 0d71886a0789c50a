"""Many paths of a process side by side, each with parameters and a start of its own."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, stacked
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import (
    Input,
    even_scores,
    requirements,
    standardised,
    start_value,
    stratified,
)
from glrsim.models.process.definition import Process, Transition
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbols_in

_AT_ONCE = 2**18  # numbers in one array, so that its temporaries stay in cache
_DRAWN_AT_ONCE = 2**21

# From some rows, a covariate's value on each of their paths.
Varying = Mapping[sp.Symbol, Callable[[Ints], Floats]]


class Batch(NamedTuple):
    """Of some rows. `counts` has, for an output that is a count, its mean and variance given all else."""

    rows: Ints
    outputs: Floats  # (outputs, rows, paths); NaN where the model is undefined
    counts: dict[int, Floats]


class Ensemble:
    """`size` paths, in equal groups for each of the (groups, parameters) `values`.

    If `shares_draws`, rows of different subjects do, which serves each one's own law alone.
    """

    def __init__(self, model: Process, values: Floats, size: int, stream: Stream, shares_draws: bool) -> None:
        self.model, self.groups, self.size = model, values, size
        self.generator, self.shares_draws, last = stream.generator(), shares_draws, model.last_substep
        self.carried, self.counts = list(last.carried), count_moments(last)
        moments = [x for pair in self.counts.values() for x in pair]
        step = [
            *standardised(sp.Tuple(*last.carried.values(), *moments), last.inputs),
            *requirements(last.inputs, last.inputs).values(),
        ]
        move = (
            list(standardised(sp.Tuple(*model.move.carried.values()), model.move.inputs))
            if model.substeps > 1
            else []
        )
        starts = (sp.nan if x is None else start_value(x) for x in model.starts.values())
        start = list(standardised(sp.Tuple(*starts), model.start_inputs))
        self._step, self._move, self._start = (
            vectorised(
                exprs, model.parameter_symbols, [x.standard for x in inputs], model.covariates, self.carried
            )
            for exprs, inputs in ((step, model.inputs), (move, model.inputs), (start, model.start_inputs))
        )
        used = symbols_in(*step, *move, *start)
        self.values = [
            self.by_path(own) if each in used and np.ptp(own) else own[0]
            for each, own in zip(model.parameter_symbols, values.T, strict=True)
        ]
        self._spare: dict[Input, list[Floats]] = defaultdict(list)

    def by_path(self, by_group: Floats) -> Floats:
        return by_group.repeat(self.size // len(self.groups), -1)

    def _drawn(self, each: Input, draw: Callable[[tuple[float, ...], slice], Floats]) -> Floats:
        """In one go, unless the groups differ in the law's shape."""
        shapes = stacked(
            vectorised(each.law.shape, self.model.parameter_symbols)(self.groups.T), len(self.groups)
        )
        if not np.ptp(shapes, axis=1).any():
            return draw(tuple(shapes[:, 0].tolist()), slice(0, self.size))
        width = self.size // len(self.groups)
        return np.hstack(
            [draw(tuple(x), slice(k * width, (k + 1) * width)) for k, x in enumerate(shapes.T.tolist())]
        )

    def _standards(self, inputs: Sequence[Input], rows: int, steps_left: int = 1) -> list[Floats]:
        if not self.shares_draws:
            return [self._random(each, rows) for each in inputs]
        if not self.model.is_recursive:
            return self._stratified
        for each in (each for each in inputs if not self._spare[each]):
            self._spare[each] = list(self._random(each, min(steps_left, _DRAWN_AT_ONCE // self.size)))
        return [self._spare[each].pop() for each in inputs]

    def _random(self, each: Input, rows: int) -> Floats:
        def draw(shape: tuple[float, ...], paths: slice) -> Floats:
            return each.law.standard.draw(self.generator, rows * (paths.stop - paths.start), *shape).reshape(
                rows, -1
            )

        return self._drawn(each, draw)

    @cached_property
    def _stratified(self) -> list[Floats]:
        def standard(each: Input) -> Floats:
            scores = even_scores(self.size, self.generator)
            return self._drawn(
                each, lambda shape, paths: stratified(each, shape, scores[paths], self.generator)
            )

        return list(map(standard, self.model.inputs))

    def paths(self, rows: Dataset, starts: Mapping[sp.Symbol, Floats], varying: Varying) -> Iterator[Batch]:
        """`starts` has (subjects, paths or 1) of what is carried into a first row. NaN is unknown."""
        model, width, at_once = self.model, len(self.model.outputs), max(_AT_ONCE // self.size, 1)
        order = rows.in_order(0) if model.is_recursive else np.arange(len(rows))
        lengths = np.array(list(map(len, rows.runs))) if model.is_recursive else np.ones(len(rows), int)
        firsts, longest_first = np.cumsum(lengths) - lengths, np.argsort(-lengths, kind="stable")
        for first in range(0, len(lengths), at_once):
            subjects = longest_first[first : first + at_once]
            for step in range(steps := lengths[subjects[0]]):
                own = order[firsts[subjects[lengths[subjects] > step]] + step]
                given = [
                    varying[x](own) if x in varying else rows.covariates[x.name][own, None]
                    for x in model.covariates
                ]
                if not step:
                    carried = self._first({x: y[subjects] for x, y in starts.items()}, given, len(own))
                carried = [x[: len(own)] if np.ndim(x) == 2 else x for x in carried]
                draw = partial(self._standards, model.inputs, len(own), (steps - step) * model.substeps)
                for _ in range(model.substeps - 1):
                    carried = self._move(self.values, draw(), given, carried)
                found = self._step(self.values, draw(), given, carried)
                carried, others = found[: len(carried)], iter(found[len(carried) :])
                shape = len(own), self.size
                counts = {
                    k: np.array([np.broadcast_to(next(others), shape) for _ in range(2)]) for k in self.counts
                }
                outputs = np.array([np.broadcast_to(x, shape) for x in carried[:width]], float)
                for margin in (x for x in others if not np.all(x > 0)):
                    outputs = np.where(margin > 0, outputs, np.nan)
                yield Batch(own, outputs, counts)

    def _first(
        self, known: Mapping[sp.Symbol, Floats], covariates: Sequence[Floats], subjects: int
    ) -> list[Any]:
        if not self.model.is_recursive:
            return [0.0] * len(self.carried)
        before = [known.get(each, np.nan) for each in self.carried]
        drawn = self._start(
            self.values, self._standards(self.model.start_inputs, subjects), covariates, before
        )
        return [np.where(np.isnan(x), y, x) for x, y in zip(before, drawn, strict=True)]


def count_moments(step: Transition) -> dict[int, tuple[sp.Expr, sp.Expr]]:
    """Of each output that is a count. With P(k) / P(k − 1) = a + b / k, the mean is (a + b) / (1 − a)."""
    laws, found = {each.symbol: each.law for each in step.inputs}, {}
    for k, law in enumerate(map(laws.get, step.outputs)):
        if law and law.family.recurrence and not any(law.family.cut_off):
            a, b = law.family.recurrence(*law.arguments)
            found[k] = law.support[0] + (a + b) / (1 - a), (a + b) / (1 - a) ** 2
    return found
