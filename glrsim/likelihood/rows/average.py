"""Averages each row's terms over one fixed set of points."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.distributions.inputs import Input, shape_values
from glrsim.inference.likelihood import RowEstimates, Rows
from glrsim.models.process.observation import Observation, rows_in_domain
from glrsim.numerics.log_sums import LOG_ZERO
from glrsim.numerics.points import Points
from glrsim.threads import over_blocks

BLOCK = 1 << 14  # (row, sample) pairs at a time, so that every temporary stays in cache
_BLOCKS_FOR_THREADS = 64
_LEAST_LOG = -200  # of a term beside its row's largest; exp is many times slower where it underflows

# From (values, rows, samples), each term's logarithm and scores, which broadcast to (rows, samples).
RowIntegrand = Callable[[Floats, Rows, Floats], Iterable[tuple[Floats, list[Floats]]]]


class RowAverage(ABC):
    def __init__(self, observation: Observation, sampled: Sequence[Input], points: Points) -> None:
        self.observation, self.sampled, self.points = observation, sampled, points
        self.samples = np.empty_like(points.scores)
        self.shapes: list[tuple[float, ...] | None] = [None] * len(self.sampled)

    @abstractmethod
    def _pieces(
        self, values: Floats, rows: Rows, wrt: tuple[sp.Symbol, ...]
    ) -> Iterator[tuple[RowIntegrand, Ints]]:
        """Each integrand with the rows that it adds to."""

    def __call__(self, values: Floats, rows: Rows, wrt: tuple[sp.Symbol, ...] = ()) -> RowEstimates:
        """`wrt` may hold parameters and context. See `Scheme.is_rough_in` for when a score is valid."""
        self.samples_at(values)
        groups, size = self.points.log_weight.shape
        sums, log_scale = np.zeros((1 + len(wrt), len(rows), groups)), np.full(len(rows), -1e300)
        width = min(size, BLOCK)
        together = min(groups, max(1, BLOCK // size))
        height = max(1, BLOCK // (width * together))

        def add_rows(integrand: RowIntegrand, which: Ints) -> None:
            block, scale, own = sums[:, which], log_scale[which], rows[which]
            for group in range(0, groups, together):
                for start in range(0, size, width):
                    part = np.s_[group : group + together, start : start + width]
                    self._add(integrand, values, own, part, block, scale)
            sums[:, which], log_scale[which] = block, scale

        with np.errstate(all="ignore"):
            for integrand, applies in self._pieces(values, rows, wrt):
                blocks = [applies[first : first + height] for first in range(0, len(applies), height)]
                over_blocks(partial(add_rows, integrand), blocks, len(blocks) >= _BLOCKS_FOR_THREADS)
        sums[:, ~rows_in_domain(self.observation, values, rows.context) | (log_scale < LOG_ZERO / 2)] = 0
        return RowEstimates.from_groups(sums[0].T / size, sums[1:].T / size, log_scale)

    def samples_at(self, values: Floats) -> Floats:
        """(inputs, groups, n): the standard variables, which follow the laws' shapes."""
        shapes = shape_values(self.sampled, self.observation.parameters, values)
        for index, (each, shape) in enumerate(zip(self.sampled, shapes, strict=True)):
            if shape != self.shapes[index]:
                self.samples[index] = each.law.standard.at_score(self.points.scores[index], *shape)
                self.shapes[index] = shape
        return self.samples

    def _add(
        self,
        integrand: RowIntegrand,
        values: Floats,
        rows: Rows,
        part: Any,
        sums: Floats,
        log_scale: Floats,
    ) -> None:
        """Sums are kept relative to each row's largest term, so that a poor start does not underflow."""
        log_weight = self.points.log_weight[part]
        samples = self.samples[:, *part].reshape(len(self.samples), log_weight.size)
        by_group = (len(rows), *log_weight.shape)
        for log_density, scores in integrand(values, rows, samples):
            terms = np.add(log_density, log_weight.ravel(), out=np.empty((len(rows), log_weight.size)))
            new_scale = np.maximum(log_scale, terms.max(1))
            sums *= np.exp(log_scale - new_scale)[:, None]
            log_scale[:] = new_scale
            terms -= new_scale[:, None]
            if terms.min() > _LEAST_LOG:
                np.exp(terms, out=terms)
            else:
                counted = terms > _LEAST_LOG
                np.exp(np.maximum(terms, _LEAST_LOG, out=terms), out=terms)
                terms *= counted
            grouped = terms.reshape(by_group)
            sums[0, :, part[0]] += np.einsum("tgm->tg", grouped)
            for index, score in enumerate(scores, 1):
                score = np.broadcast_to(score, terms.shape).reshape(by_group)
                added = np.einsum("tgm,tgm->tg", grouped, score)
                if np.isnan(added).any():  # a score is undefined where there is no root
                    added = np.where(grouped > 0, grouped * score, 0).sum(2)
                sums[index, :, part[0]] += added
