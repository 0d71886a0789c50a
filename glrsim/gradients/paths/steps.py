"""What one step of each stage computes, for a path and the tracks along it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from glrsim.arrays import Floats
from glrsim.distributions.inputs import shape_values, standardised
from glrsim.errors import RunError
from glrsim.models.process.path import ALIVE, StagedPath, Track
from glrsim.models.process.program import Program
from glrsim.symbolic.nodes import symbols_in

MOST_SOBOL_INPUTS = 256  # later draws are pseudo-random, which keeps memory flat in the horizon

Shapes = dict[str, tuple[float, ...]]  # by the name of the standard variable


@dataclass(frozen=True)
class Pass:
    values: Floats
    tracks: tuple[Track, ...]
    path: StagedPath | None = None  # where passes follow different measures of one model
    is_one_off: bool = False  # a pilot's, for which compiling a long path's steps may not pay


class StageStep:
    """`exprs` lists what must not be negative, what is added to the sums, and the new memory."""

    def __init__(
        self, path: StagedPath, tracks: Sequence[Track], index: int, memory: Sequence[sp.Symbol]
    ) -> None:
        self.path, self.memory = path, memory
        self.stage = stage = path.stages[index]
        self.requirements = {
            what: stage.while_alive(x)
            for what, x in stage.requirements.items()
            if symbols_in(x) - set(path.parameters)
        }
        rows = (row for track in tracks for row in track.rows[index])
        self.rows = {place: row for place, row in enumerate(rows) if row != 0}
        self.updates: list[sp.Expr] = []
        if index < len(path.stages) - 1:
            self.updates += standardised(sp.Tuple(*stage.moves), stage.inputs)
            self.updates += [update for track in tracks if track.memory for update in track.updates[index]]
        self.exprs = [*self.requirements.values(), *self.rows.values(), *self.updates]

    @cached_property
    def program(self) -> Program:
        """Of the stage's single inputs, and then the memory."""
        return self.program_of(self.exprs, self.memory)

    def program_of(self, exprs: Sequence[sp.Expr], memory: Sequence[sp.Symbol] = ()) -> Program:
        variables = [*(each.standard for each in self.stage.singles), *memory]
        sizes = [each.standard for each in self.stage.sizes]
        return Program(exprs, self.path.parameters, variables, sizes, self.path.payoff)

    def shapes(self, values: Floats) -> Shapes:
        shapes = shape_values(self.stage.inputs, self.path.parameters, values)
        return {each.standard.name: shape for each, shape in zip(self.stage.inputs, shapes, strict=True)}


class PathSteps:
    """None of it depends on the parameters' values."""

    def __init__(self, path: StagedPath, tracks: Sequence[Track]) -> None:
        self.row_count = sum(len(track.rows[0]) for track in tracks)
        self.memory = [*path.carried, *(each for track in tracks for each in track.memory)]
        self.stages = [StageStep(path, tracks, index, self.memory) for index in range(len(path.stages))]
        # Of the memory: positive while further steps of a stage with a stop can add anything.
        self.unfinished = sp.Add(ALIVE, *(x.pending for x in tracks)) if ALIVE in path.carried else sp.S.One


_shared_steps = lru_cache(maxsize=256)(PathSteps)


def steps_of(path: StagedPath, tracks: tuple[Track, ...]) -> PathSteps:
    """Paths with different payoff functions compare as equal, so those are not shared."""
    return PathSteps(path, tracks) if path.payoff else _shared_steps(path, tracks)


def negative_argument(what: str) -> RunError:
    return RunError(f"{what} is negative for some draws. Change the model so that it cannot be.")
