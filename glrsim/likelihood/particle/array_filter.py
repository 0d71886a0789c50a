"""The particle filter with its score, a step at a time in NumPy, for any estimator of the weights.

`steps` has a column for each row: the number of its form, and then all that the step is given.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from glrsim.arrays import Floats, Ints, stacked
from glrsim.compile.codegen import vectorised
from glrsim.inference.likelihood import Rows
from glrsim.likelihood.particle.flows import SHARE
from glrsim.likelihood.particle.pools import Noise, Tables
from glrsim.likelihood.particle.proposal import Proposal
from glrsim.likelihood.particle.records import CellSymbols
from glrsim.likelihood.particle.weights import OwnNoise
from glrsim.likelihood.rows.terms import Way, evaluator
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.numerics.points import systematic
from glrsim.streams import Stream

_NUMERIC_POINTS = 32

# From the noise, the parameters' values, the row, the particles as rows of a fit, and the step with its
# stream: each particle's log weight, and then its slopes.
Weigher = Callable[[OwnNoise, Floats, Any, Rows, int, Stream], Floats]


@dataclass(frozen=True)
class Tuning:
    """A row's part of the score is settled between `lag` and 2 `lag` rows later; without a lag, at the end.

    The fixed lag keeps the score's variance linear in the series' length.
    """

    lag: int | None = None
    share: float = 0.0  # κ of `InputFlow`


@dataclass(frozen=True)
class FilterPass:
    """One run of a filter through the series."""

    log_density: Floats  # (T,), given the rows before; -inf where all weights vanish, NaN where undefined
    scores: Floats  # (T, smooth parameters): the gradients of `log_density`
    effective: Floats  # (T,): the weights' effective size, as a share of the particles

    @classmethod
    def from_running(cls, log_density: Floats, running_score: Floats, effective: Floats) -> "FilterPass":
        return cls(log_density, np.diff(running_score, axis=0, prepend=0), effective)


class Filter(Protocol):
    proposal: Proposal
    cost: float  # of a particle's step, relative to a simple compiled one

    @property
    def tables(self) -> Tables | None:
        """What it reads beside the pools."""

    def run(
        self, values: Floats, steps: Floats, counts: Ints, most: int, tuning: Tuning, noise: Noise
    ) -> FilterPass:
        """With so many particles at each row, or up to `most` where all weights vanish.

        Stops at the first row whose log density is not finite, and leaves zeros after it.
        """


@dataclass(frozen=True)
class FilterStep:
    given: Floats
    before: Floats  # (carried values + tangents, N), just before the last substep
    after: Floats
    weights: Floats  # sum to one
    parents: Ints
    log_density: float
    running_score: Floats

    @property
    def effective_size(self) -> float:
        return 1 / float(self.weights @ self.weights) if self.weights.any() else 0.0


def numeric_weights(
    noise: OwnNoise, values: Floats, cell: Any, rows: Rows, step: int, stream: Stream
) -> Floats:
    """Where there is no closed form. Other inputs are averaged over fresh points."""

    def estimated(way: Way, rows: Rows) -> Floats:
        found = evaluator(way, _NUMERIC_POINTS, 1, "sobol", stream)(values, rows, tuple(noise.slopes))
        return np.array([found.log_density, *found.scores.T])

    def between(low: float, high: float) -> Floats:
        assert noise.chances
        ends = np.full((2, len(rows)), [[low], [high]])
        return estimated(noise.chances.slicing, Rows(ends[0], rows.context, ends[1]))

    is_point = cell.low == cell.high and noise.scheme.pieces
    found = estimated(noise.scheme, rows) if is_point else between(cell.low, cell.high)
    if noise.chances and noise.chances.is_truncated:
        return np.where(found[0] > -np.inf, found - between(cell.window_low, cell.window_high), found)
    return found


class ArrayFilter:
    tables = None

    def __init__(self, proposal: Proposal, weigher: Weigher = numeric_weights) -> None:
        self.proposal, self.weigher, space = proposal, weigher, proposal.space
        is_sampled = any(
            x.scheme.sampled or (x.chances and x.chances.slicing.sampled) for x in proposal.external
        )
        self.cost = (50.0 * _NUMERIC_POINTS**is_sampled if proposal.external else 20.0) * space.model.substeps
        scalars = (*space.parameters, SHARE, *space.given, *(noise.weigher for noise in proposal.external))
        groups = (scalars, proposal.before, [each.standard for each in proposal.inputs])
        self.moves = [vectorised([*each.carried, *each.weight], *groups) for each in proposal.moves]

    def walk(
        self, values: Floats, steps: Floats, particles: int, tuning: Tuning, noise: Noise
    ) -> Iterator[FilterStep]:
        """Ends with the first step whose log density is not finite."""
        proposal, held, repeats = self.proposal, len(self.proposal.before), self.proposal.repeats
        first = proposal.first_particles(values, steps[1:, 0], particles, tuning.share, noise.stream)
        after, sums = first[:held], first[held:]
        kept, origins, settled = np.zeros_like(sums), np.arange(particles), np.zeros(len(sums))
        for t, (form, given) in enumerate(zip(steps[0].astype(int), steps[1:].T, strict=True)):
            weigh = partial(self._weigh, values, given, particles, t, noise.stream)
            scalars = [
                *values,
                np.float64(tuning.share),
                *given,
                *(partial(weigh, x) for x in proposal.external),
            ]
            last = bool(repeats) + proposal.move_of_form[form]
            with np.errstate(all="ignore"):
                for at, number in enumerate([0] * repeats + [last], t * (repeats + 1)):
                    draws, log_ratios = noise.window(at, particles)
                    found = stacked(self.moves[number](scalars, after, draws), particles)
                    before, after, sums = after, found[:held], sums + found[held : held + len(sums)]
                logs = found[-1] + sum(log_ratios[i] for i in proposal.ratios(proposal.moves[last]))
            if not LOG_ZERO / 2 < (largest := logs.max()) < np.inf:
                lost = -np.inf if largest < 0 else np.nan
                yield FilterStep(given, before, after, np.zeros(particles), origins, lost, settled)
                return
            weights = np.exp(logs - largest)
            log_density = largest + np.log(weights.mean())
            weights /= weights.sum()
            sums, parents = np.where(weights > 0, sums, 0), systematic(weights, particles, noise.shifts[t])
            yield FilterStep(given, before, after, weights, parents, log_density, settled + sums @ weights)
            if tuning.lag and (t + 1) % tuning.lag == 0:
                leaving = kept[:, origins]
                settled, sums = settled + leaving @ weights, sums - leaving
                kept, origins = sums, np.arange(particles)
            after, sums, origins = after.take(parents, 1), sums.take(parents, 1), origins[parents]

    def run(
        self, values: Floats, steps: Floats, counts: Ints, most: int, tuning: Tuning, noise: Noise
    ) -> FilterPass:
        found = np.zeros((steps.shape[1], 2 + len(self.proposal.smooth)))
        for t, step in enumerate(self.walk(values, steps, counts[0], tuning, noise)):
            found[t] = step.log_density, step.effective_size / counts[0], *step.running_score
        return FilterPass.from_running(found[:, 0], found[:, 2:], found[:, 1])

    def _weigh(
        self,
        values: Floats,
        given: Floats,
        count: int,
        t: int,
        stream: Stream,
        noise: OwnNoise,
        *context: Any,
    ) -> Floats:
        """Each particle is a row of an ordinary fit, with its state as the row's context."""
        width = len(CellSymbols._fields)
        cell = CellSymbols(*given[width * noise.component :][:width])
        if not cell.is_seen:
            return np.zeros(1 + len(noise.slopes))
        rows = Rows(np.full(count, cell.value), stacked(list(context), count))
        return self.weigher(noise, values, cell, rows, t, stream.child(t))
