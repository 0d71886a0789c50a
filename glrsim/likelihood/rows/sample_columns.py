"""Expressions as columns of numbers: compiled over the samples, and in NumPy over the rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.compile.loops import Map
from glrsim.distributions.draws import CHUNK, Draws
from glrsim.distributions.inputs import shape_values
from glrsim.errors import RunError
from glrsim.inference.likelihood import Rows
from glrsim.models.process.observation import OBSERVED, Observation


class SampleColumns:
    """Compiled functions of the samples and parameters, evaluated a chunk at a time."""

    def __init__(self, exprs: Sequence[sp.Expr], observation: Observation) -> None:
        self.observation, self.count = observation, len(exprs)
        self.loop = Map(exprs, observation.parameters, observation.standards)

    def chunks(self, draws: Draws, values: Floats) -> Iterator[tuple[Floats, int]]:
        """One buffer of (columns, CHUNK), refilled, with the number of samples in it."""
        ones = np.ones(CHUNK)
        buffer = np.empty((self.count, CHUNK + 8))  # the padding keeps columns off each other's cache sets
        for chunk in draws.chunks(shape_values(self.observation.inputs, self.observation.parameters, values)):
            sums = self.loop(values, chunk, chunk, ones, buffer, self.count, True)
            if np.isnan(sums).any() and np.isnan(buffer[:, : chunk.shape[1]]).any():
                raise undefined_samples()
            yield buffer, chunk.shape[1]

    def whole(self, draws: Draws, values: Floats) -> Floats:
        """(columns, samples)."""
        return np.hstack([buffer[:, :size].copy() for buffer, size in self.chunks(draws, values)])


def undefined_samples() -> RunError:
    return RunError(
        "the output or its GLR weight is undefined for some samples. Narrow the bounds to where the model is "
        "defined, or use the conditional estimator."
    )


def by_row(exprs: Sequence[sp.Expr], observation: Observation, values: Floats, rows: Rows) -> Floats:
    """(expressions, T)."""
    evaluate = vectorised(exprs, observation.parameters, (OBSERVED, *observation.context))
    return stacked(evaluate(values, [rows.observed, *rows.context]), len(rows))


def mixed(factors: Floats, below: Floats, total: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Sums of columns, (T, columns) and (columns,), as two arrays of (T, weights).

    A row whose scale is negative takes the samples that `below` leaves out.
    """
    # NumPy is several times slower unless the rows lie along the last axis.
    mixtures, columns = factors.reshape(-1, len(total), len(below)), np.ascontiguousarray(below.T)
    if (is_flipped := scales < 0).any():
        columns = np.where(is_flipped, total[:, None] - columns, columns)
    return np.einsum("kjt,jt->kt", mixtures, columns).T, (total @ mixtures).T
