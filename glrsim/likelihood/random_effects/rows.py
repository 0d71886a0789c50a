"""The rows' likelihood at many values of each subject's effects."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import shape_log_density, shape_values
from glrsim.inference.likelihood import Parameters
from glrsim.likelihood.random_effects.effects import RandomEffects
from glrsim.likelihood.random_effects.series import SeriesCopies
from glrsim.likelihood.rows.copies import TRIAL_VALUE, RowCopies, explained_rows
from glrsim.likelihood.series.method import SeriesMethod


def standards_at(effects: RandomEffects, values: Floats, scores: Floats) -> Floats:
    """The effects' standard variables at these normal scores, along the first axis."""
    shapes = shape_values(effects.inputs, effects.model.parameter_symbols, values)
    return np.array(
        [x.law.standard.at_score(s, *own) for x, s, own in zip(effects.inputs, scores, shapes, strict=True)]
    )


def with_trial_effects(data: Dataset, effects: RandomEffects, values: Floats) -> Dataset:
    trial = standards_at(effects, values, np.full((len(effects.inputs), len(data)), TRIAL_VALUE))
    return data.with_covariates(dict(zip(map(str, effects.standards), trial, strict=True)))


class SubjectRows:
    """The explained rows, one subject after another. Effects are given as normal scores."""

    def __init__(
        self, effects: RandomEffects, data: Dataset, parameters: Parameters, series: SeriesMethod | None
    ) -> None:
        """`series` is the method for rows that still have a state, given the effects."""
        self.effects, self.parameters, given = effects, parameters, effects.model.given_rows
        self.rows = data.in_order(given)
        self.sizes = np.array([len(run) - given for run in data.runs if len(run) > given])
        self.firsts, self.owners = (
            np.cumsum(self.sizes) - self.sizes,
            np.repeat(np.arange(len(self)), self.sizes),
        )
        self.weights = None if data.weights is None else data.weights[self.rows[self.firsts]]
        data = with_trial_effects(data, effects, parameters.values)
        own = explained_rows(effects.model, data, parameters.values)
        firsts = {
            new.name: own.covariates[old.name][self.firsts][self.owners]
            for new, old in effects.firsts.items()
        }
        self.data = own.with_covariates(firsts)
        self.copies = (
            SeriesCopies(series, data)
            if series
            else RowCopies(effects.rows, self.data, parameters, effects.standards)
        )

    def __len__(self) -> int:
        return len(self.sizes)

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

    def at(self, theta: Floats, scores: Floats, gradient: bool) -> Iterator[tuple[slice, Floats, Floats]]:
        """From (effects, K, subjects): for each chunk, the log densities (k, rows) and scores (P, k, rows).

        A subject's first row also holds the score of its effects' law.
        """
        values = self.parameters.at(theta)
        for chunk in self.copies.chunks(scores.shape[1]):
            standards = standards_at(self.effects, values, scores[:, chunk])
            padded = standards.take(np.arange(chunk.stop - chunk.start), 1, mode="clip")
            table = self.copies(theta, padded.take(self.owners, 2), gradient)[:, : standards.shape[1]]
            for slope, own in zip(table[1:], self._shape_scores(values, standards), strict=False):
                if np.ndim(own):
                    slope[:, self.firsts] += own
            yield chunk, table[0], table[1:]

    def by_subject(self, by_row: Floats) -> Floats:
        """Sums along the last axis."""
        return np.add.reduceat(by_row, self.firsts, axis=-1)

    def heights(self, theta: Floats, scores: Floats) -> Floats:
        """(K, subjects): the log of the integrand, but for a constant; -inf if undefined."""
        logs = np.vstack([self.by_subject(each) for _, each, _ in self.at(theta, scores, False)])
        return np.nan_to_num(logs - np.square(scores).sum(0) / 2, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
