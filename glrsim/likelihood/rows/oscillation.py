"""Finds a pivot in which the output turns faster than the grid that brackets its roots."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from glrsim.arrays import Floats
from glrsim.derive.pieces import Scheme
from glrsim.likelihood.rows.numeric_roots import GRID_SCORES
from glrsim.model.codegen import vectorised
from glrsim.model.process import draw_each, shape_values
from glrsim.streams import Stream

_SCORES = GRID_SCORES[np.abs(GRID_SCORES) < 4.5]  # all but 7e-6 of the probability
_PROBES = 16
# Where turning points outrun the grid, the slope's sign changes in about every second cell.
_CELLS, _TURNS = 8, 4


def why_roots_are_missed(scheme: Scheme, values: Floats, context: Floats | None = None) -> str | None:
    """A clause, or None. `context` is (variables, rows)."""
    observation = scheme.observation
    for piece in scheme.pieces:
        if piece.roots is not None or (pivot := piece.pivot) is None:
            continue
        generator = Stream(0, ("pilot",)).generator()
        drawn = draw_each(observation.inputs, observation.parameters, values, generator, _PROBES)
        standards = [each[:, None] for each in drawn]
        (shape,) = shape_values([pivot], observation.parameters, values)
        standards[observation.inputs.index(pivot)] = pivot.law.standard.at_score(_SCORES, *shape)
        rows = () if context is None else context[:, generator.integers(context.shape[1], size=(_PROBES, 1))]
        groups = (observation.parameters, observation.context, observation.standards)
        with np.errstate(all="ignore"):
            (slopes,) = vectorised([piece.output.diff(pivot.standard)], *groups)(values, rows, standards)
        signs = np.sign(np.broadcast_to(slopes, (_PROBES, len(_SCORES))))
        turns = signs[:, 1:] * signs[:, :-1] < 0
        if (sliding_window_view(turns, _CELLS, axis=1).sum(2) >= _TURNS).any():
            return f"the output oscillates too fast in '{pivot.name}' to find every root"
    return None
