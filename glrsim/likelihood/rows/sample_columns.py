"""Expressions as columns of numbers: compiled over the samples, and in NumPy over the rows."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import hoist, scalar_source, vectorised
from glrsim.compile.kernels import compiled, indented
from glrsim.distributions.draws import CHUNK, Draws
from glrsim.distributions.inputs import shape_values
from glrsim.errors import RunError
from glrsim.inference.likelihood import Rows
from glrsim.models.process.observation import OBSERVED, Observation

_SOURCE = """
@kernel
def fill(p, x, out):
    undefined = 0
    {constants}
    for m in range(x.shape[1]):
        {body}
    return undefined
"""


class LoopBody:
    """Source that computes `exprs` for sample m. `x` holds the variables, and `p` the `constants`."""

    def __init__(
        self, exprs: Sequence[sp.Expr], variables: Sequence[sp.Symbol], parameters: Sequence[sp.Symbol]
    ) -> None:
        inner, constants = hoist(exprs, variables, "c")
        self._constants = vectorised(constants.values(), parameters)
        names = {s: f"p{i}" for i, s in enumerate(constants)}
        self.loads = [f"{name} = p[{i}]" for i, name in enumerate(names.values())]
        self.lines, self.results = scalar_source(
            inner, names | {s: f"np.float64(x[{i}, m])" for i, s in enumerate(variables)}
        )

    def constants(self, values: Floats) -> Floats:
        return np.array(self._constants(values), dtype=float)


class SampleColumns:
    """Compiled functions of the samples and parameters, evaluated a chunk at a time."""

    def __init__(self, exprs: Sequence[sp.Expr], observation: Observation) -> None:
        self.observation, self.count = observation, len(exprs)
        self.body = body = LoopBody(exprs, observation.standards, observation.parameters)
        lines = body.lines + [f"out[{j}, m] = {result}" for j, result in enumerate(body.results)]
        lines += [f"undefined += {result} != {result}" for result in body.results]
        self.source = _SOURCE.format(constants=indented(body.loads, 1), body=indented(lines, 2))

    def chunks(self, draws: Draws, values: Floats) -> Iterator[tuple[Floats, int]]:
        """One buffer of (columns, CHUNK), refilled, with the number of samples in it."""
        fill, constants = compiled(self.source).fill, self.body.constants(values)
        buffer = np.empty((self.count, CHUNK + 8))  # the padding keeps columns off each other's cache sets
        for chunk in draws.chunks(shape_values(self.observation.inputs, self.observation.parameters, values)):
            if fill(constants, chunk, buffer):
                raise RunError(
                    "the output or its GLR weight is undefined for some samples. Narrow the bounds to "
                    "where the model is defined, or use the conditional estimator."
                )
            yield buffer, chunk.shape[1]

    def whole(self, draws: Draws, values: Floats) -> Floats:
        """(columns, samples)."""
        return np.hstack([buffer[:, :size].copy() for buffer, size in self.chunks(draws, values)])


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
