"""What the fits by Laplace's approximation share, whatever their rows are."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, distinct
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError, RunError, listing
from glrsim.inference.likelihood import THINNING
from glrsim.inference.options import AutoSearch
from glrsim.inference.result import Fit
from glrsim.likelihood.laplace.approximation import CrossedRows
from glrsim.likelihood.laplace.likelihood import LaplaceLikelihood, log_weights
from glrsim.likelihood.laplace.precision import Design
from glrsim.likelihood.method import Filtered, Method, bad_start
from glrsim.likelihood.request import FitRequest
from glrsim.likelihood.rows.copies import Copies
from glrsim.limits import require_memory
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream

_MOST_DENSE = 6_000  # effects beside the largest factor's: time grows with their cube
_MOST_SPREAD = 2.0  # of the log weights, beyond which their mean is too skewed for a standard error
_TRIAL_PAIRS = 16
_WORK = 10  # of finding the mode
_PART_ROWS = 4_000  # on which a pilot tries its starts
_SCOUTS = 4  # draws of the effects, from which a second mode is looked for
_APART = 1e-3  # two modes, in standard deviations
_MOST_SIMULATION_ERROR = 0.1  # of the statistical error


class LaplaceMethod(Method):
    """`factors` has each column's effects as standard normal variables, the column with the most first."""

    factors: dict[str | None, list[sp.Symbol]]  # None stands for the subjects
    key = ("model", "per")

    def __init__(self, request: FitRequest, settings: EstimatorSettings) -> None:
        super().__init__(request, settings, AutoSearch())
        self._last: tuple[Dataset, LaplaceLikelihood] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_last": None}

    @abstractmethod
    def _copies(self, data: Dataset) -> Copies:
        """With the slopes in the effects as their last scores."""

    def _places(self, data: Dataset) -> Ints:
        """The row of each of the copies' terms."""
        return self.request.explained(data)

    @abstractmethod
    def _is_defined(self, data: Dataset, theta: Floats) -> bool:
        """Whether the effects' laws have valid arguments."""

    def refused(self, cause: str) -> InputError:
        return InputError(f"these effects cannot be fitted, as {cause}.", self.key)

    def _set_factors(self, columns: Mapping[sp.Symbol, str | None], data: Dataset) -> None:
        if self.errors == "sandwich":
            raise InputError(
                "a sandwich needs independent rows or subjects, and the effects tie them. Remove it.",
                ("errors",),
            )
        factors = {x: [each for each in columns if columns[each] == x] for x in columns.values()}
        self.factors = dict(
            sorted(factors.items(), key=lambda x: -len(x[1]) * (data.levels_of(x[0]).max() + 1))
        )
        self.hidden = [each for own in self.factors.values() for each in own]

    def _check(self, data: Dataset) -> None:
        (likelihood,) = self.likelihoods(data)
        if not likelihood.is_defined(self.request.box.start):
            raise bad_start("the law of an effect has an invalid argument, such as an sd that is not above 0")
        design, self.is_gaussian = likelihood.rows.design, likelihood.is_gaussian
        if (dense := design.size - design.cut) > _MOST_DENSE:
            raise self.refused(
                f"all but the largest column have {dense:,}, and the limit is {_MOST_DENSE:,}. Merge levels"
            )
        require_memory(24 * dense * design.size, "the effects' covariances", "Merge some levels.", self.key)

    @np.errstate(all="ignore")
    def likelihoods(self, data: Dataset) -> list[LaplaceLikelihood]:
        if not self._last or self._last[0] is not data:
            self._last = data, self._likelihood(data)
        return [self._last[1]]

    def _part(self, data: Dataset, rows: int) -> LaplaceLikelihood | None:
        """Of the rows that some of each column's levels share, so that a level keeps many of its own."""
        rows = max(_PART_ROWS, rows)
        if len(data) < THINNING * rows or self.request.skips_first:
            return None
        generator, levels = Stream(0).generator(), list(map(data.levels_of, self.factors))
        ranks = np.max([generator.random(each.max() + 1)[each] for each in levels], 0)
        part = data.excerpt(np.flatnonzero(ranks <= np.partition(ranks, rows)[rows]))
        return self._likelihood(part) if len(data) > 2 * len(part) else None

    def _likelihood(self, data: Dataset) -> LaplaceLikelihood:
        places, start = self._places(data), self.request.box.start
        levels = [(distinct([data.levels_of(x)[places]])[1], len(own)) for x, own in self.factors.items()]
        rows = CrossedRows(self._copies(data), Design.of(levels))
        rough, is_defined = rows.copies.rough[: len(start)], partial(self._is_defined, data)
        return LaplaceLikelihood(rows, rough, is_defined, rows.is_gaussian(start), partial(self._part, data))

    def name_rows(self, data: Dataset, terms: Ints) -> str:
        places = self._places(data)
        return data.name_rows(places[np.unique(np.minimum(terms, len(places) - 1))])

    @np.errstate(all="ignore")
    def effects(self, data: Dataset, theta: Floats, count: int, stream: Stream) -> dict[sp.Symbol, Floats]:
        """Each (levels, count), given the rows. Raises RunError."""
        (likelihood,), generator, found = self.likelihoods(data), stream.generator(), {}
        if not (mode := likelihood.mode(theta)):
            raise RunError("the effects have no most likely values.")
        drawn, places = likelihood.draws(mode, count, generator), iter(likelihood.rows.design.places)
        for column, own in self.factors.items():
            levels = data.levels_of(column)
            for each in own:
                found[each] = generator.normal(size=(levels.max() + 1, count))  # for a level with no term
                found[each][levels[self._places(data)]] = drawn[next(places)]
        return found

    def filtered(self, data: Dataset) -> Filtered:
        return Filtered(partial(self.effects, data), _WORK)

    def _with_drawn_effects(self, data: Dataset, theta: Floats, stream: Stream) -> Dataset:
        """Effects that are drawn from their law given all the rows keep the transforms uniform."""
        drawn = self.effects(data, theta, 1, stream.child("effects"))
        pairs = ((each, data.levels_of(column)) for column, own in self.factors.items() for each in own)
        return data.with_covariates({each.name: drawn[each][levels, 0] for each, levels in pairs})

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        if not (fit := super().fit(data, stream)).samples:
            return fit
        (likelihood,) = self.likelihoods(data)
        if not (mode := likelihood.mode(fit.estimate)):
            return fit
        normals, order = (
            likelihood.normals(_TRIAL_PAIRS, stream.child("spread")),
            5 if likelihood.rows.design.width < 4 else 2,
        )
        spread = log_weights(likelihood.rows, fit.estimate, mode, normals, order).std()
        if spread < _MOST_SPREAD and not np.any(fit.mc_error > _MOST_SIMULATION_ERROR * fit.std_error):
            return fit
        warning = (
            "the effects are too many or too far from normal for the correction, so the estimate "
            "is partly Laplace's, and its simulation error is unreliable. Merge levels that have few rows."
        )
        return replace(fit, converged=False, warnings=[*fit.warnings, warning])

    @np.errstate(all="ignore")
    def why_invalid(self, data: Dataset, values: Floats) -> str | None:
        (likelihood,), theta = self.likelihoods(data), values[self.request.parameters.free]
        if likelihood.rows.is_gaussian(theta) or not (mode := likelihood.mode(theta)):
            return None
        for start in Stream(0).generator().normal(size=(_SCOUTS, len(mode.effects))):
            other = likelihood.mode(theta, replace(mode, effects=start))
            if other and np.abs(other.effects - mode.effects).max() > _APART:
                return (
                    "the rows fit several values of an effect, and Laplace's approximation sees one. Let "
                    "the output only rise or fall with each effect, and use a noise without heavy tails. "
                    "For one column and no chain, use 'per_subject'"
                )
        return None

    def _summary(self, names: Iterable[str]) -> str:
        way = "is exact here" if self.is_gaussian else "quadrature and importance sampling correct"
        return f"{listing(dict.fromkeys(names))} are integrated out by Laplace's approximation, which {way}."
