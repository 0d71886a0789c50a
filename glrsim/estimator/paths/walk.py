"""Simulates a chunk of paths, at one or more parameter values, and adds up what the tracks ask for."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.derive.paths.track import Track
from glrsim.errors import RunError
from glrsim.model.nodes import Program
from glrsim.model.path import Stage, StagedPath
from glrsim.model.process import Input, shape_values, standardised
from glrsim.sampling.averaging import CHUNK, Chunk, Integrand
from glrsim.sampling.stretching import Stretch

MOST_SOBOL_INPUTS = 256  # later draws are pseudo-random, which keeps memory flat in the horizon
_LEAST_WEIGHT = 1e-6  # of a path worth visiting: within about 5.5 standard deviations

Shape = tuple[float, ...]


@dataclass(frozen=True)
class Pass:
    values: Floats
    tracks: tuple[Track, ...]


def walk(path: StagedPath, passes: Sequence[Pass], common: bool = True, stretched: bool = False) -> Integrand:
    """The sums of every track of every pass, in order. The passes share their numbers if `common`.

    If `stretched`, the draws reach into the tails, and a last row holds the paths' weights.
    """
    walkers = [_Walker(path, each) for each in passes]
    groups = [walkers] if common else [[each] for each in walkers]
    draws = _draw_counts(path, len(groups))

    def values(chunk: Chunk) -> Floats:
        stretch = Stretch(draws, chunk.generator, chunk.size) if stretched and draws else None
        for _ in _steps(path, groups, chunk, stretch):
            pass
        weights = [stretch.weights() if stretch else np.ones(chunk.size)] if stretched else []
        return np.vstack([*(walker.sums for walker in walkers), *weights])

    rows = sum(walker.row_count for walker in walkers)
    return Integrand(values, min(draws.total(), MOST_SOBOL_INPUTS), CHUNK if rows <= 32 else CHUNK // 4)


def visits(path: StagedPath, own: Pass, chunk: Chunk, most: int, stretched: bool = True) -> list[Floats]:
    """For each stage, what its steps add, as (rows, about `most` steps of any path)."""
    walker, draws = _Walker(path, own), _draw_counts(path)
    stretch = Stretch(draws, chunk.generator, chunk.size) if stretched and draws else None
    found: list[list[Floats]] = [[] for _ in path.stages]
    for index in _steps(path, [[walker]], chunk, stretch):
        found[index].append(walker.sums[:, : -(-most // path.stages[index].repeats)].copy())
        walker.sums[:] = 0
    is_likely = stretch.weights() > _LEAST_WEIGHT if stretch else np.ones(chunk.size, dtype=bool)
    return [np.hstack([step[:, is_likely[: step.shape[1]]] for step in each]) for each in found]


def _draw_counts(path: StagedPath, copies: int = 1) -> Counter[str]:
    counts: Counter[str] = Counter()
    for stage in path.stages:
        counts.update({each.name: stage.repeats * copies for each in stage.singles})
    return counts


def _steps(
    path: StagedPath, groups: Sequence[Sequence["_Walker"]], chunk: Chunk, stretch: Stretch | None
) -> Iterator[int]:
    """Moves the walkers, and after each step gives its stage. A group shares its numbers."""
    net = iter(() if chunk.net is None else chunk.net)
    for walker in chain.from_iterable(groups):
        walker.start(chunk.size)
    for index, stage in enumerate(path.stages):
        shapes = [[walker.shapes[index] for walker in group] for group in groups]
        for _ in range(stage.repeats):
            for group, own in zip(groups, shapes, strict=True):
                noise = _Noise(stage, own, chunk, net, stretch)
                for walker in group:
                    walker.step(index, noise)
            yield index


class _Noise:
    """One step's standard variables. Where passes differ in a shape, they share the uniform behind it."""

    def __init__(
        self,
        stage: Stage,
        shapes: Sequence[dict[str, Shape]],
        chunk: Chunk,
        net: Iterator[Floats],
        stretch: Stretch | None,
    ) -> None:
        self.stage, self.n, generator = stage, chunk.size, chunk.generator
        options = {each.name: {own[each.name] for own in shapes} for each in stage.inputs}
        self.varies = {name: len(own) > 1 for name, own in options.items()}
        self.is_stretched, self.drawn = stretch is not None, {}
        for each in stage.singles:
            name, uniform = each.name, next(net, None)
            if stretch:
                scores = stretch.scores(name, _or_random(uniform, generator, self.n))
                self.drawn[name] = {x: each.law.standard.at_score(scores, *x) for x in options[name]}
            else:
                self.drawn[name] = _draw(each, options[name], self.varies[name], generator, self.n, uniform)
        self.seeds = {each.name: generator.integers(1 << 63) for each in stage.sizes}

    def singles(self, shapes: dict[str, Shape]) -> list[Floats]:
        return [self.drawn[each.name][shapes[each.name]] for each in self.stage.singles]

    def sizes(self, each: Input, shape: Shape) -> Iterator[Floats]:
        generator = np.random.Generator(np.random.SFC64(self.seeds[each.name]))
        while True:
            yield _draw(each, {shape}, self.varies[each.name], generator, self.n, None)[shape]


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
        self.path, self.values = path, own.values
        self.row_count = sum(len(track.rows[0]) for track in own.tracks)
        remembering = [track for track in own.tracks if track.memory]
        self.memory = [*path.carried, *(each for track in remembering for each in track.memory)]
        self.shapes, self.programs, self.requirements, self.adding = [], [], [], []
        for index, stage in enumerate(path.stages):
            shapes = shape_values(stage.inputs, path.parameters, own.values)
            self.shapes.append({each.name: shape for each, shape in zip(stage.inputs, shapes, strict=True)})
            random = {k: x for k, x in stage.requirements.items() if x.free_symbols - set(path.parameters)}
            self.requirements.append(list(random))
            rows = [row for track in own.tracks for row in track.rows[index]]
            self.adding.append([place for place, row in enumerate(rows) if row != 0])
            exprs = [*random.values(), *(row for row in rows if row != 0)]
            if stage is not path.stages[-1]:
                exprs += [standardised(move, stage.inputs) for move in stage.moves]
                exprs += [update for track in remembering for update in track.updates[index]]
            variables = [*(each.standard for each in stage.singles), *self.memory]
            sizes = [each.standard for each in stage.sizes]
            self.programs.append(Program(exprs, path.parameters, variables, sizes, path.payoff))

    def start(self, n: int) -> None:
        self.sums = np.zeros((self.row_count, n))
        self.state: list[Any] = [np.float64(0)] * len(self.memory)

    def step(self, index: int, noise: _Noise) -> None:
        shapes = self.shapes[index]
        sizes = {each.standard: noise.sizes(each, shapes[each.name]) for each in noise.stage.sizes}
        results = iter(
            self.programs[index](self.values, [*noise.singles(shapes), *self.state], sizes, noise.n)
        )
        for what in self.requirements[index]:
            is_negative = next(results) < 0
            if noise.is_stretched:  # the path's weight decides whether that matters
                self.sums += np.where(is_negative, np.nan, 0.0)
            elif np.any(is_negative):
                raise RunError(f"{what} is negative for some draws. Change the model so that it cannot be.")
        with np.errstate(all="ignore"):
            for place in self.adding[index]:
                self.sums[place] += next(results)
        self.state = list(results)
