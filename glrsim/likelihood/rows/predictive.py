"""The one-step-ahead law of an output, by simulating it for each row."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import draw_each, even_scores, shape_values, standardised, stratified
from glrsim.distributions.quantiles import Drawn
from glrsim.likelihood.bands import band_of
from glrsim.models.process.definition import PREVIOUS
from glrsim.models.process.observation import Observation
from glrsim.streams import Stream

_PAIRS = 2**20  # of a row and a sample
_QUANTILE_COST = 16  # of a draw by an inverse cdf, beside a plain one
_SAMPLES = (2**5, 2**17)
_SHARED_PER_ROW = 32  # at which the samples that rows share add 3% to a test's variance
_BLOCK = 2**16
_KEPT = 2**18  # samples, for figures
_PARTICLES = 2**12
_BAND_SAMPLES = 500
_FAR = 1e100  # stands for an infinite draw in the figures


@dataclass(frozen=True)
class Predictive:
    pit: Floats  # each row's cdf at its value; drawn uniformly across an atom or an interval
    draws: Floats  # from the rows' laws alike
    inside: np.ndarray  # whether each draw is in its row's window


class Predictor:
    """A row's rank among its own simulated outputs is uniform under the model, however few they are.

    `ends` is (4, rows): the interval that holds each value, and then its window.
    """

    def __init__(
        self, output: sp.Expr, observation: Observation, values: Floats, rows: int, stream: Stream
    ) -> None:
        self.kept = int(np.clip(_KEPT // rows, 1, _PARTICLES))  # of each row's draws, in all calls alike
        self.output, self.observation = standardised(output, observation.inputs), observation
        self.values, self.generator = values, stream.generator()
        self.evaluate = vectorised(
            [self.output], observation.parameters, observation.context, observation.standards
        )

    def _draw(self, context: Floats, shape: tuple[int, int]) -> Floats:
        observation = self.observation
        drawn = draw_each(
            observation.inputs, observation.parameters, self.values, self.generator, shape[0] * shape[1]
        )
        samples = [each.reshape(shape) for each in drawn]
        return np.broadcast_to(self.evaluate(self.values, context, samples)[0], shape)

    def _ranked(self, counts: list[np.ndarray]) -> Floats:
        """From the number of draws under each lower end, and up to each upper one."""
        below, up_to, before, through = counts
        spot = self.generator.random(np.shape(below)) * (up_to - below + 1)
        return (below - before + spot) / (through - before + 1)

    def band(self, context: Floats) -> Floats:
        """(3, rows). All rows share their draws, so that the band is as smooth as the model."""
        inputs, generator = self.observation.inputs, self.generator
        shapes = shape_values(inputs, self.observation.parameters, self.values)
        draws = [
            stratified(x, shape, even_scores(_BAND_SAMPLES, generator), generator)
            for x, shape in zip(inputs, shapes, strict=True)
        ]
        found = self.evaluate(self.values, context[:, :, None], draws)[0]
        return band_of(np.broadcast_to(found, (context.shape[1], _BAND_SAMPLES)))

    def given(self, ends: Floats, context: Floats) -> Predictive:
        """For rows whose context is known."""
        count, shared = ends.shape[1], not self.output.has(*self.observation.context)
        pairs = _PAIRS // (_QUANTILE_COST if self.output.has(Drawn) else 1)
        size = int(np.clip(pairs // count, *_SAMPLES))
        height = _BLOCK if shared else max(1, _BLOCK // size)
        pit, kept, inside = np.empty(count), [], []
        for start in range(0, count, height):
            block = ends[:, start : start + height]
            rows = block.shape[1]
            if shared:
                draws = self._draw(context[:, :1, None], (1, max(_SAMPLES[1], _SHARED_PER_ROW * rows)))
                ordered = np.sort(draws[0])
                counts = [
                    np.searchsorted(ordered, x, "right" if k % 2 else "left") for k, x in enumerate(block)
                ]
                draws = draws[0, : draws.size // rows * rows].reshape(rows, -1)
            else:
                draws = self._draw(context[:, start : start + rows, None], (rows, size))
                counts = _counted(draws, block[:, :, None])
            pit[start : start + rows] = self._ranked(counts)
            kept.append(few := draws[:, : self.kept].clip(-_FAR, _FAR))
            inside.append((few >= block[2, :, None]) & (few <= block[3, :, None]))
        return Predictive(pit, np.concatenate(kept, None), np.concatenate(inside, None))

    def filtered(self, ends: Floats, context: Floats, before: Floats, follows: np.ndarray) -> Predictive:
        """For rows whose `previous` is known only to lie in `before`, (2, rows).

        `follows` says that the previous row is the one before among these. Its draws that agree with the
        record then serve as `previous`. Rows that nothing leads up to get NaN.
        """
        count, position = ends.shape[1], self.observation.context.index(PREVIOUS)
        pit, kept, inside, agreeing = np.full(count, np.nan), [np.empty(0)], [np.empty(0, bool)], np.empty(0)
        for row in range(count):
            low, high = before[:, row]
            is_known = low == high or (follows[row] and len(agreeing) > 0)
            if is_known and low < high:
                previous = self.generator.choice(agreeing, _PARTICLES)
            elif np.isfinite([low, high]).all():
                previous = self.generator.uniform(low, high, _PARTICLES)
            else:
                agreeing = np.empty(0)
                continue
            known = [*context[:position, row], previous, *context[position + 1 :, row]]
            draws = self._draw(known, (1, _PARTICLES))[0]  # type: ignore[arg-type]
            agreeing = draws[(draws >= ends[0, row]) & (draws <= ends[1, row])]
            if is_known:
                pit[row] = self._ranked(_counted(draws, ends[:, row]))
            kept.append(few := draws[: self.kept].clip(-_FAR, _FAR))
            inside.append((few >= ends[2, row]) & (few <= ends[3, row]))
        return Predictive(pit, np.concatenate(kept), np.concatenate(inside))


def _counted(draws: Floats, ends: Floats) -> list[np.ndarray]:
    return [((draws <= x) if k % 2 else (draws < x)).sum(-1) for k, x in enumerate(ends)]
