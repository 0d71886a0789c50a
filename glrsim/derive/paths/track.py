"""What is added up along a path."""

from dataclasses import dataclass

import sympy as sp

from glrsim.model.path import StagedPath
from glrsim.model.process import standardised

PerStage = tuple[tuple[sp.Expr, ...], ...]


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
