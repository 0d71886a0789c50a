"""The rows' likelihood at many values of each subject's effects."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset, Origin
from glrsim.distributions.inputs import shape_log_density, shape_values
from glrsim.inference.likelihood import Parameters
from glrsim.likelihood.earlier import recalled_columns
from glrsim.likelihood.random_effects.effects import RandomEffects
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.ways import RowWays
from glrsim.streams import Stream

_ROWS_AT_ONCE = 2**15  # copies of few rows are evaluated together, as each call has a cost of its own
_TRIAL_SCORE = 0.37  # any value that makes no factor zero


class SubjectRows:
    """The explained rows, one subject after another. Effects are given as normal scores."""

    def __init__(self, effects: RandomEffects, data: Dataset, parameters: Parameters) -> None:
        self.effects, self.parameters, given = effects, parameters, effects.model.given_rows
        self.rows = data.in_order(given)
        self.sizes = np.array([len(run) - given for run in data.runs if len(run) > given])
        self.firsts, self.owners = (
            np.cumsum(self.sizes) - self.sizes,
            np.repeat(np.arange(len(self)), self.sizes),
        )
        self.weights = None if data.weights is None else data.weights[self.rows[self.firsts]]
        if not data.origin.numbers:
            data = replace(data, origin=Origin(data.origin.place, range(1, len(data) + 1), data.origin.file))
        own = data.take(self.rows)
        earlier = recalled_columns(effects.model, data, parameters.values)
        columns = {
            **own.covariates,
            **{x.name: earlier[old][self.rows] for x, old in effects.recalled.items()},
        }
        columns |= {
            new.name: columns[old.name][self.firsts][self.owners] for new, old in effects.firsts.items()
        }
        trial = self.standards(parameters.values, np.full((len(effects.inputs), len(own)), _TRIAL_SCORE))
        columns |= {each.name: x for each, x in zip(effects.standards, trial, strict=True)}
        self.data = replace(own, covariates=columns, subjects=None, weights=None, times=None, latent={})
        self.model = RowModel(effects.rows, parameters.wrt)
        self.objectives: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self.sizes)

    def ways(self, copies: int = 1) -> RowWays:
        tiled = self.data.take(np.tile(np.arange(len(self.data)), copies))
        return RowWays(self.model, tiled, self.parameters, varying=self.effects.standards)

    def standards(self, values: Floats, scores: Floats) -> Floats:
        """The effects' standard variables at these normal scores, along the first axis."""
        inputs = self.effects.inputs
        shapes = shape_values(inputs, self.parameters.symbols, values)
        return np.array(
            [x.law.standard.at_score(s, *own) for x, s, own in zip(inputs, scores, shapes, strict=True)]
        )

    def is_defined(self, theta: Floats) -> bool:
        """An sd may be 0, where the subjects do not differ."""
        firsts = [self.data.covariates[each.name] for each in self.effects.firsts]
        required = vectorised(self.effects.required, self.parameters.symbols, self.effects.firsts)
        return all(np.all(x >= 0) for x in required(self.parameters.at(theta), firsts))

    @cached_property
    def _shape_scores(self) -> Any:
        log_density = shape_log_density(self.effects.inputs)
        slopes = [log_density.diff(each) for each in self.parameters.wrt]
        return vectorised(slopes, self.parameters.symbols, self.effects.standards)

    def chunks(self, nodes: int) -> list[slice]:
        """Of equal length, so the last may reach past the end."""
        count = -(-nodes // max(_ROWS_AT_ONCE // len(self.rows), 1))
        length = -(-nodes // count)
        return [slice(first, first + length) for first in range(0, nodes, length)]

    def at(self, theta: Floats, scores: Floats, gradient: bool) -> Iterator[tuple[slice, Floats, Floats]]:
        """From (effects, K, subjects): for each chunk, the log densities (k, rows) and scores (P, k, rows).

        A subject's first row also holds the score of its effects' law.
        """
        values, size = self.parameters.at(theta), len(self.rows)
        for chunk in self.chunks(scores.shape[1]):
            standards, copies = self.standards(values, scores[:, chunk]), chunk.stop - chunk.start
            if copies not in self.objectives:
                self.objectives[copies] = self.ways(copies).likelihoods()[0].objective(1, Stream(0))
            count = standards.shape[1]
            varied = standards.take(np.arange(copies), 1, mode="clip").take(self.owners, 2)
            found = self.objectives[copies](theta, gradient, varied.reshape(len(varied), -1))
            slopes = (
                found.scores.T.reshape(-1, copies, size)[:, :count]
                if gradient
                else np.empty((0, count, size))
            )
            for slope, own in zip(slopes, self._shape_scores(values, standards), strict=False):
                if np.ndim(own):
                    slope[:, self.firsts] += own
            yield chunk, found.log_density.reshape(copies, size)[:count], slopes

    def by_subject(self, by_row: Floats) -> Floats:
        """Sums along the last axis."""
        return np.add.reduceat(by_row, self.firsts, axis=-1)

    def heights(self, theta: Floats, scores: Floats) -> Floats:
        """(K, subjects): the log of the integrand, but for a constant; -inf if undefined."""
        logs = np.vstack([self.by_subject(each) for _, each, _ in self.at(theta, scores, False)])
        return np.nan_to_num(logs - np.square(scores).sum(0) / 2, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
