"""Conditional means from simulated paths, started in the observed states only."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.distributions.keyed import path_keys
from glrsim.errors import NotApplicableError
from glrsim.inference.likelihood import GROUPS
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.likelihood.least_squares.linearisation import Linearisation, linearise
from glrsim.models.chain.definition import ChainMeasure
from glrsim.models.chain.simulation import ChainSimulator
from glrsim.models.chain.space import Space
from glrsim.models.chain.spec import MAX_EVENTS
from glrsim.models.chain.tables import Symbols, state_function
from glrsim.numerics.box import Box
from glrsim.streams import Stream

_CHUNK = 1 << 16


def function_table(space: Space, functions: Sequence[sp.Expr]) -> Floats:
    """(states, F)."""
    return np.column_stack([state_function(space, f, ("function",), ())[0, :, 0] for f in functions])


class SimulatedMeans:
    """`runs` gives the number of paths for each cell, that is each distinct (state, gap) of the data."""

    def __init__(self, seen: ObservedChain, box: Box, functions: Sequence[sp.Expr]) -> None:
        self.seen, self.box, self.functions, self.space = seen, box, functions, seen.space
        source, self.gaps, self.cell = seen.distinct.cells
        self.table = function_table(self.space, functions)
        self.points, self.at_start = self.space.points[:, source], self.table[source]
        self.observed = self.table[seen.distinct.target]
        self.counts = np.ceil(np.bincount(self.cell, seen.counts)).astype(np.int64)
        self.paths = 0  # simulated so far

    def objective(self, theta: Floats, runs: Ints, stream: Stream) -> float:
        """Equation (5) of the grid paper; infinite where the model is invalid."""
        if not self.seen.is_valid(theta):
            return np.inf
        means, _ = self._means(self._simulator(theta, ()), runs, stream)
        return float(np.average(np.square(self.observed - means[self.cell]).sum(1), weights=self.seen.counts))

    def linearisation(self, theta: Floats, samples: int, stream: Stream) -> Linearisation:
        """From `samples` paths for each observation, with ∇g by the likelihood ratio method."""
        box, held = self.box, np.zeros(len(theta), dtype=bool)
        try:
            simulator = self._simulator(theta, self.seen.parameters.wrt)
        except NotApplicableError:  # a bound has put a rate at 0, where it has no score
            held = box.on_bound(theta)
            simulator = self._simulator(theta, tuple(np.array(self.seen.parameters.wrt)[~held]))
        residuals = np.empty((GROUPS, *self.observed.shape))
        slopes = np.zeros((*residuals.shape, len(theta)))
        for group in range(GROUPS):
            means, gradient = self._means(simulator, self.counts * (samples // GROUPS), stream.child(group))
            residuals[group] = self.observed - means[self.cell]
            slopes[group][:, :, ~held] = gradient[self.cell]
        return linearise(box, theta, residuals, slopes, self.seen.counts, held)

    def _simulator(self, theta: Floats, wrt: Symbols) -> ChainSimulator:
        return ChainSimulator(self.space, ChainMeasure(), MAX_EVENTS, wrt, self.seen.parameters.at(theta))

    def _means(self, simulator: ChainSimulator, runs: Ints, stream: Stream) -> tuple[Floats, Floats]:
        """g (cells, F), and ∇g (cells, F, P) as the covariance of f with the score."""
        generator, cells = stream.generator(), len(runs)
        # Sums of the products of (1, f − f(start)) with (1, score).
        sums = np.zeros((cells, 1 + len(self.functions), 1 + len(simulator.wrt)))
        for cell in _chunks(runs):
            paths = simulator.paths_from(path_keys(generator, len(cell)), self.points, cell, self.gaps[cell])
            if len(simulator.space) > len(self.space):
                self.space, self.table = simulator.space, function_table(simulator.space, self.functions)
            changes = [np.ones(len(cell)), *(self.table[paths.last] - self.at_start[cell]).T]
            begins = np.flatnonzero(np.diff(cell, prepend=-1))
            paths.scores[:, 0] = 1
            for index, change in enumerate(changes):
                sums[cell[begins], index] += np.add.reduceat(change[:, None] * paths.scores, begins)
        self.paths += int(runs.sum())
        change = sums[:, 1:, :1] / runs[:, None, None]
        covariance = (sums[:, 1:, 1:] - change * sums[:, :1, 1:]) / np.maximum(runs - 1, 1)[:, None, None]
        return self.at_start + change[:, :, 0], covariance


def _chunks(runs: Ints) -> Iterator[Ints]:
    """The cell of each path, a bounded number of paths at a time."""
    ends = np.cumsum(runs)
    for begin in range(0, int(ends[-1]), _CHUNK):
        taken: Any = np.diff(np.clip(ends - begin, 0, _CHUNK), prepend=0)
        yield np.repeat(np.arange(len(runs)), taken)
