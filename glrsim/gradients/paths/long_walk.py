"""Walks paths that end at a stop, a steady window or a far horizon, in blocks of compiled steps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.distributions.keyed import KeyedDraws, path_keys
from glrsim.errors import RunError
from glrsim.gradients.paths.step_kernel import StepKernel, step_kernel
from glrsim.gradients.paths.steps import MOST_SOBOL_INPUTS, Pass, negative_argument, steps_of
from glrsim.gradients.sample_size import FEWEST_PATHS
from glrsim.models.process.path import ENDLESS, StagedPath, Window
from glrsim.numerics.averaging import CHUNK, Chunk, Integrand

_BLOCK = 1 << 16  # steps of all paths whose draws are held at once, so that they stay in cache
_FIRST_BLOCK = 4  # steps. Later ones double, so that few draws are made for paths that have stopped
_CHUNK_STEPS = 1 << 23  # between reports of progress
_FEWEST_IN_ARRAYS = 1 << 10  # paths, for NumPy's calls to be worth their cost
# The steps for which a pilot follows a few paths, in a second or two.
_REACH, _REACH_IN_ARRAYS, _OPERATIONS_AT_FULL_REACH = 1 << 22, 1 << 16, 64
_STEPS_PER_COMPILATION = 1 << 9  # that NumPy takes, of a pilot's paths, in the time that compiling takes
_MOST_OPERATIONS = 400  # of a step that compiles in a few seconds
_PATIENCE = 16  # a run follows a path this many times as far
_STRAGGLING = 16  # times the mean length, from which one path at a time is followed to its end
_LOOKS = 32  # at a path's state, for each factor of e in its age

Indices = Any


@dataclass
class Bundle:
    """Paths under way. Arrays have a column for each."""

    draws: KeyedDraws
    memory: Floats
    sums: Floats
    taken: int = 0  # steps, by all of them

    @property
    def everyone(self) -> Indices:
        return np.arange(self.memory.shape[1])


class LongWalker:
    """One pass. Its `loop` is the stage that repeats."""

    def __init__(self, path: StagedPath, own: Pass) -> None:
        self.path, self.values, self.steps = path, own.values, steps_of(path, own.tracks)
        self.shapes = [each.shapes(own.values) for each in self.steps.stages]
        self.loop = int(bool(path.carried))
        # NumPy takes the first steps of a pilot, and is often done before a kernel would be compiled.
        is_brief = own.is_one_off and path.steps < _STEPS_PER_COMPILATION
        self._steps_in_arrays = _STEPS_PER_COMPILATION * is_brief

    @cached_property
    def kernel(self) -> StepKernel | None:
        if self.path.stages[self.loop].repeats == 1:
            return None
        kernel = step_kernel(self.steps.stages[self.loop], self.steps.unfinished)
        # Very many derivatives on short paths take far longer to compile than NumPy takes to run them.
        is_wide = (
            kernel and self.steps.row_count > 1 and kernel.operations > max(_MOST_OPERATIONS, self.path.steps)
        )
        return None if is_wide else kernel

    @cached_property
    def _fixed(self) -> Floats:
        return np.array(self.kernel.fixed(self.values) if self.kernel else (), dtype=float)

    @property
    def reach(self) -> int:
        """A power of two."""
        if not self.kernel:
            return _REACH_IN_ARRAYS
        halvings = max(self.kernel.operations // _OPERATIONS_AT_FULL_REACH, 1).bit_length() - 1
        return max(_REACH >> halvings, _REACH_IN_ARRAYS)

    def bundle(self, draws: KeyedDraws, memory: Floats) -> Bundle:
        return Bundle(draws, np.array(memory, order="C"), np.zeros((self.steps.row_count, memory.shape[1])))

    def start(self, draws: KeyedDraws) -> Bundle:
        bundle = self.bundle(draws, np.zeros((len(self.steps.memory), len(draws.keys))))
        if self.path.carried:
            self._in_arrays(0, bundle, bundle.everyone, 0, np.ones(1))
        return bundle

    def advance(
        self, bundle: Bundle, active: Indices, first: int, count: int, window: Window | None = None
    ) -> Indices:
        """Takes the loop's steps from number `first` on, and returns the paths that are not finished."""
        end, inputs = first + count, len(self.path.stages[self.loop].inputs)
        while first < end and len(active):
            size = min(end - first, max(_BLOCK // (len(active) * math.isqrt(inputs or 1)), _FIRST_BLOCK))
            weights = window.weights(first, size) if window else np.ones(size)
            self._steps_in_arrays -= size
            if self._steps_in_arrays < 0 and self.kernel:
                left = self._compiled(self.kernel, bundle, active, first, weights)
            else:
                left = self._in_arrays(self.loop, bundle, active, first, weights)
            if not left.min() > 0:
                bundle.sums[:, active[np.isnan(left)]] = np.nan
                active = active[left > 0]
            first += size
        return active

    def sums(self, draws: KeyedDraws) -> Floats:
        return self.finish(self.start(draws))

    def finish(self, bundle: Bundle) -> Floats:
        """The sums of paths that have made their start."""
        stages = self.path.stages
        active, first = bundle.everyone, 0
        if window := self.path.window:  # its steps count from 0, so a longer warm-up leaves their numbers
            self.advance(bundle, active, -window.warm_up, window.warm_up)
            bundle.sums[:] = 0
            self.advance(bundle, active, 0, window.steps, window)
            return bundle.sums
        for index, stage in list(enumerate(stages))[self.loop :]:
            if stage.repeats > 1:
                active = self._to_the_end(bundle, stage.repeats)
            elif len(moved := bundle.everyone if stage.alive == 1 else active):
                self._in_arrays(index, bundle, moved, first, np.ones(1))
            first += stage.repeats
        return bundle.sums

    def states(self, draws: KeyedDraws) -> Iterator[tuple[Floats, int]]:
        """The memory of the unfinished paths now and then, and the number of steps that it stands for."""
        bundle, window = self.start(draws), self.path.window
        active, done = bundle.everyone, 0
        if window:
            self.advance(bundle, active, -window.warm_up, window.warm_up)
        end = window.steps if window else min(self.path.stages[self.loop].repeats, self.reach)
        while len(active) and done < end:
            count = min(1 + done // _LOOKS, end - done)
            yield bundle.memory[:, active], count
            active, done = self.advance(bundle, active, done, count), done + count

    def evaluate(self, exprs: Sequence[sp.Expr], bundle: Bundle) -> Floats:
        """At the paths' next step, which is not taken. Of the loop's standard variables and the memory."""
        (singles, sizes), n = self._noise(self.loop, bundle.draws, 0, 1), bundle.memory.shape[1]
        program = self.steps.stages[self.loop].program_of(exprs, self.steps.memory)
        return stacked(program(self.values, [*(x[0] for x in singles), *bundle.memory], sizes, n), n)

    def _to_the_end(self, bundle: Bundle, repeats: int) -> Indices:
        active, done, most = bundle.everyone, 0, _PATIENCE * self.reach
        while len(active) and done < repeats:
            if repeats == ENDLESS and done > _STRAGGLING * self.path.steps:
                # If some never stop, this soon meets one, and does not take all of them to the limit.
                if len(self._doubling(bundle, active[:1], done, most)):
                    raise RunError(
                        f"a path had not stopped after {most:,} steps, and none is cut off unasked. It may "
                        "never stop. Widen the condition, or add a 'horizon'."
                    )
                active = active[1:]
            end = min(max(2 * done, _FIRST_BLOCK), repeats)
            active, done = self.advance(bundle, active, done, end - done), end
        return active

    def _doubling(self, bundle: Bundle, active: Indices, done: int, most: int) -> Indices:
        while len(active) and done < most:
            active, done = self.advance(bundle, active, done, done), 2 * done
        return active

    def _noise(self, index: int, draws: KeyedDraws, first: int, count: int) -> tuple[list[Floats], Any]:
        stage, shapes = self.path.stages[index], self.shapes[index]
        singles = [draws.singles(x, shapes[x.standard.name], first, count) for x in stage.singles]
        return singles, {
            x.standard: draws.sizes(x, shapes[x.standard.name], first, count) for x in stage.sizes
        }

    def _compiled(
        self, kernel: StepKernel, bundle: Bundle, active: Indices, first: int, weights: Floats
    ) -> Floats:
        """Returns how unfinished each path is: positive, 0, or NaN if that is undefined."""
        shape, left = (len(weights), len(active)), np.empty(len(active))
        singles, sizes = self._noise(self.loop, bundle.draws.of(active), first, len(weights))
        flat = [each.ravel() for each in singles]
        flat += kernel.totals(self.values, flat, sizes, math.prod(shape)) if kernel.totals else []
        noise = tuple(each.reshape(shape) for each in flat)
        taken = kernel.advance(self._fixed, noise, weights, active, bundle.memory, bundle.sums, left)
        if taken < 0:
            raise negative_argument(list(self.steps.stages[self.loop].requirements)[-1 - taken])
        bundle.taken += taken
        return left

    def _in_arrays(self, index: int, bundle: Bundle, active: Indices, first: int, weights: Floats) -> Floats:
        """As `_compiled`, for any stage. Steps of a finished path add nothing."""
        step, draws, n = self.steps.stages[index], bundle.draws.of(active), len(active)
        unfinished = vectorised([self.steps.unfinished], self.steps.memory)
        singles, _ = self._noise(index, draws, first, len(weights))
        memory, sums = list(bundle.memory[:, active]), bundle.sums[:, active]
        left, shapes = np.ones(n), self.shapes[index]
        for k, weight in enumerate(weights):
            bundle.taken += int(np.count_nonzero(left > 0))
            sizes = {
                x.standard: draws.sizes(x, shapes[x.standard.name], first + k, 1) for x in step.stage.sizes
            }
            results = iter(step.program(self.values, [*(x[k] for x in singles), *memory], sizes, n))
            for what in step.requirements:
                if np.any(next(results) < 0):
                    raise negative_argument(what)
            with np.errstate(all="ignore"):
                for place in step.rows:
                    sums[place] += weight * next(results)
            memory = list(results) or memory
            left = np.broadcast_to(unfinished(memory)[0], n)
        bundle.sums[:, active] = sums
        for row, values in zip(bundle.memory, memory, strict=True):
            row[active] = values
        return left


def long_walk(walkers: Sequence[LongWalker], common: bool) -> Integrand:
    """As `walk`. A steady path gives averages over its window."""
    steps = max(each.path.steps for each in walkers)
    places = _sobol_places(walkers, steps)

    def values(chunk: Chunk) -> Floats:
        shared = KeyedDraws(path_keys(chunk.generator, chunk.size), chunk.net, places)
        own = (shared if common else KeyedDraws(path_keys(chunk.generator, chunk.size)) for _ in walkers)
        return np.vstack([walker.sums(draws) for walker, draws in zip(walkers, own, strict=True)])

    fewest = FEWEST_PATHS // 4 if all(each.kernel for each in walkers) else _FEWEST_IN_ARRAYS
    chunk = min(max(_CHUNK_STEPS // steps, fewest), CHUNK)
    return Integrand(values, sum(map(len, places.values())), chunk, max(chunk // 4, FEWEST_PATHS))


def _sobol_places(walkers: Sequence[LongWalker], steps: int) -> dict[str, list[int]]:
    """The start's draws, and then those of the steps that most paths take. A steady path forgets them."""
    if any(each.path.window for each in walkers):
        return {}
    names: list[dict[str, None]] = [{}, {}]
    for walker in walkers:
        for index, stage in enumerate(walker.path.stages):
            names[index >= walker.loop] |= dict.fromkeys(each.standard.name for each in stage.singles)
    order = [*names[0], *list(names[1]) * min(2 * steps, MOST_SOBOL_INPUTS)]
    places: dict[str, list[int]] = {}
    for row, name in enumerate(order[:MOST_SOBOL_INPUTS]):
        places.setdefault(name, []).append(row)
    return places
