"""Simulates a chunk of paths, at one or more parameter values, and adds up what the tracks ask for."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.distributions.inputs import Input
from glrsim.gradients.paths.importance import Stretch
from glrsim.gradients.paths.steps import MOST_SOBOL_INPUTS, Pass, Shapes, negative_argument, steps_of
from glrsim.models.process.path import Stage, StagedPath
from glrsim.numerics.averaging import CHUNK, Chunk, Integrand

_LEAST_WEIGHT = 1e-6  # of a path worth visiting: within about 5.5 standard deviations
_COMPILED_STEPS = 64  # of a fixed horizon, from which a default run repays the compiling

Shape = tuple[float, ...]


def walk(
    path: StagedPath,
    passes: Sequence[Pass],
    common: bool = True,
    stretched: bool = False,
    is_pilot: bool = False,
) -> Integrand:
    """The sums of every track of every pass, in order. The passes share their numbers if `common`.

    If `stretched`, the draws reach into the tails, and a last row holds the paths' weights. That takes a
    fixed horizon.
    """
    passes = [replace(each, path=each.path or path) for each in passes]
    is_long = any(each.path and each.path.is_long for each in passes)
    if is_long or (path.carried and path.steps >= _COMPILED_STEPS and not (stretched or is_pilot)):
        from glrsim.gradients.paths.long_walk import LongWalker, long_walk  # imports Numba, which is slow

        assert not stretched
        long_walkers = [LongWalker(each.path or path, each) for each in passes]
        if is_long or all(each.kernel for each in long_walkers):
            return long_walk(long_walkers, common)
    walkers = [_Walker(each.path or path, each) for each in passes]
    groups = [_Group(walkers)] if common else [_Group([each]) for each in walkers]
    draws = _draw_counts(groups)

    def values(chunk: Chunk) -> Floats:
        stretch = Stretch(draws, chunk.generator, chunk.size) if stretched and draws else None
        for _ in _steps(groups, chunk, stretch):
            pass
        weights = [stretch.weights() if stretch else np.ones(chunk.size)] if stretched else []
        return np.vstack([*(walker.sums for walker in walkers), *weights])

    rows = sum(walker.steps.row_count for walker in walkers)
    return Integrand(values, min(draws.total(), MOST_SOBOL_INPUTS), CHUNK if rows <= 32 else CHUNK // 4)


def visits(
    path: StagedPath, own: Pass, chunk: Chunk, most: int, states: Floats | None, stretched: bool = True
) -> list[Floats]:
    """For each stage, what its steps add, as (rows, about `most` steps of any path).

    The paths go on from these `states`, if there are any, in place of those that they start in.
    """
    groups = [_Group([walker := _Walker(path, own)])]
    draws = _draw_counts(groups)
    stretch = Stretch(draws, chunk.generator, chunk.size) if stretched and draws else None
    found: list[list[Floats]] = [[] for _ in path.stages]
    for index in _steps(groups, chunk, stretch):
        found[index].append(walker.sums[:, : -(-most // path.stages[index].repeats)].copy())
        walker.sums[:] = 0
        if states is not None and index == -len(path.stages):
            walker.state = list(states)
    is_likely = stretch.weights() > _LEAST_WEIGHT if stretch else np.ones(chunk.size, dtype=bool)
    return [np.hstack([step[:, is_likely[: step.shape[1]]] for step in each]) for each in found]


class _Group:
    """Walkers that share their numbers.

    Their paths have one horizon, but one that carries nothing lacks the first stages. So a stage is known by
    its place from the end.
    """

    def __init__(self, walkers: Sequence["_Walker"]) -> None:
        self.walkers = walkers
        self.stages: dict[int, Stage] = {}  # each draws what any walker needs
        self.shapes: dict[int, dict[str, set[Shape]]] = {}
        for index in range(-max(len(each.path.stages) for each in walkers), 0):
            present = self.present(index)
            stages = [each.path.stages[index] for each in present]
            sizes = _distinct(x for stage in stages for x in stage.sizes)
            self.stages[index] = replace(
                stages[0],
                inputs=_distinct(x for stage in stages for x in stage.inputs),
                counts=tuple((each, each.symbol) for each in sizes),
            )
            self.shapes[index] = {}
            for name, shape in (x for each in present for x in each.shapes[index].items()):
                self.shapes[index].setdefault(name, set()).add(shape)

    def present(self, index: int) -> list["_Walker"]:
        return [each for each in self.walkers if len(each.path.stages) >= -index]


def _distinct(inputs: Iterable[Input]) -> tuple[Input, ...]:
    return tuple({each.standard: each for each in inputs}.values())


def _draw_counts(groups: Sequence[_Group]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for stage in (stage for group in groups for stage in group.stages.values()):
        counts.update({each.standard.name: stage.repeats for each in stage.singles})
    return counts


def _steps(groups: Sequence[_Group], chunk: Chunk, stretch: Stretch | None) -> Iterator[int]:
    """Moves the walkers, and after each step gives its stage."""
    net = iter(() if chunk.net is None else chunk.net)
    for walker in chain.from_iterable(group.walkers for group in groups):
        walker.start(chunk.size)
    for index, stage in max((group.stages for group in groups), key=len).items():
        moving = [(group, group.present(index)) for group in groups if index in group.stages]
        for _ in range(stage.repeats):
            for group, walkers in moving:
                noise = _Noise(group.stages[index], group.shapes[index], chunk, net, stretch)
                for walker in walkers:
                    walker.step(index, noise)
            yield index


class _Noise:
    """One step's standard variables. Where passes differ in a shape, they share the uniform behind it."""

    def __init__(
        self,
        stage: Stage,
        options: dict[str, set[Shape]],
        chunk: Chunk,
        net: Iterator[Floats],
        stretch: Stretch | None,
    ) -> None:
        self.n, generator = chunk.size, chunk.generator
        self.varies = {name: len(own) > 1 for name, own in options.items()}
        self.is_stretched, self.drawn = stretch is not None, {}
        for each in stage.singles:
            name, uniform = each.standard.name, next(net, None)
            if stretch:
                scores = stretch.scores(name, _or_random(uniform, generator, self.n))
                self.drawn[name] = {x: each.law.standard.at_score(scores, *x) for x in options[name]}
            else:
                self.drawn[name] = _draw(each, options[name], self.varies[name], generator, self.n, uniform)
        self.seeds = {each.standard.name: generator.integers(1 << 63) for each in stage.sizes}

    def singles(self, stage: Stage, shapes: Shapes) -> list[Floats]:
        return [self.drawn[name := each.standard.name][shapes[name]] for each in stage.singles]

    def sizes(self, each: Input, shapes: Shapes) -> Iterator[Floats]:
        name = each.standard.name
        generator = np.random.Generator(np.random.SFC64(self.seeds[name]))
        while True:
            yield _draw(each, {shapes[name]}, self.varies[name], generator, self.n, None)[shapes[name]]


def _draw(
    each: Input,
    shapes: set[Shape],
    invert: bool,
    generator: np.random.Generator,
    n: int,
    uniform: Floats | None,
) -> dict[Shape, Floats]:
    standard = each.law.standard
    if uniform is None and not invert:
        return {shape: standard.draw(generator, n, *shape) for shape in shapes}
    uniform = _or_random(uniform, generator, n)
    return {shape: standard.at_uniform(uniform, *shape) for shape in shapes}


def _or_random(uniform: Floats | None, generator: np.random.Generator, n: int) -> Floats:
    return Chunk(1, n, generator).uniforms[0] if uniform is None else uniform


class _Walker:
    def __init__(self, path: StagedPath, own: Pass) -> None:
        self.path, self.values, self.steps = path, own.values, steps_of(path, own.tracks)
        self.shapes = [each.shapes(own.values) for each in self.steps.stages]

    def start(self, n: int) -> None:
        self.sums = np.zeros((self.steps.row_count, n))
        self.state: list[Any] = [np.float64(0)] * len(self.steps.memory)

    def step(self, index: int, noise: _Noise) -> None:
        step, shapes = self.steps.stages[index], self.shapes[index]
        sizes = {each.standard: noise.sizes(each, shapes) for each in step.stage.sizes}
        variables = [*noise.singles(step.stage, shapes), *self.state]
        results = iter(step.program(self.values, variables, sizes, noise.n))
        for what in step.requirements:
            is_negative = next(results) < 0
            if noise.is_stretched:  # the path's weight decides whether that matters
                self.sums += np.where(is_negative, np.nan, 0.0)
            elif np.any(is_negative):
                raise negative_argument(what)
        with np.errstate(all="ignore"):
            for place in step.rows:
                self.sums[place] += next(results)
        self.state = list(results)
