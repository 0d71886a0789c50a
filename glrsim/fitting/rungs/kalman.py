"""Fits of a model that is linear in its hidden values and its normal inputs, by the Kalman filter."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy import special

from glrsim.data.dataset import Dataset
from glrsim.derive.linear import LinearSystem, is_linear
from glrsim.derive.recursion import StructureError
from glrsim.errors import InputError, NotApplicableError
from glrsim.fitting.plan import Diagnosis
from glrsim.fitting.result import Arrays, Fit
from glrsim.fitting.rungs.exact import ExactPlan, filtered_table, names_of
from glrsim.likelihood.series.kalman import KalmanLikelihood
from glrsim.likelihood.series.known import KnownSeries
from glrsim.model.lags import written_name
from glrsim.model.printing import show
from glrsim.model.process import standardised
from glrsim.streams import Stream

_MOST_SHRINKAGE = 1e14  # of an output's variance over the rows; rounding then costs 0.001 in log-likelihood


class KalmanPlan(ExactPlan):
    method = "the Kalman filter"

    def _derive(self) -> None:
        self.system = LinearSystem.of(self.dynamics)
        data = self.rung.typical
        if data.window or self.rung.may_censor or (np.isnan(data.values) & ~data.observed.is_missing).any():
            raise StructureError("some rows are rounded, censored or truncated")
        step = self.system.step
        for k in range(len(self.dynamics.outputs)):
            if (k, k) not in step.covariance and all(i != k for i, _ in step.slopes):
                raise NotApplicableError(
                    "nothing random reaches this output, so it has no density. Add a noise term.",
                    ("model", "output"),
                )

    def _check(self, series: KnownSeries) -> None:
        known, system = series(self.parameters.values), self.system
        positive = [*system.start.positive, *system.step.positive]
        for argument, value in zip(positive, known.evaluate(positive), strict=True):
            if not np.all(value > 0):
                written = self.dynamics.written(argument)
                raise InputError(
                    f"at the start, the sd {written} is not above 0. Change the start.", ("fit",)
                )

    def _likelihoods(self, series: KnownSeries) -> Sequence[KalmanLikelihood]:
        return [KalmanLikelihood(self.system, series, self.parameters)]

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        fit = super().fit(data, stream)
        (likelihood,) = self._likelihoods(self._series(data))
        variances = likelihood.moments(fit.estimate)[1, : len(self.dynamics.outputs)]
        if not np.any(variances.max(1) > _MOST_SHRINKAGE * variances.min(1)):
            return fit
        warning = (
            "a state's first sd is so far above the noise that rounding spoils the filter, and the estimate "
            "is unreliable. Narrow its 'initial': ten times the data's size is as good as no knowledge."
        )
        return replace(fit, converged=False, warnings=[warning, *fit.warnings])

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        dynamics, series = self.dynamics, self._series(data)
        random = [*dynamics.hidden, *(each.standard for each in dynamics.inputs)]
        shown = {
            x: own
            for x, own in dynamics.shown.items()
            if is_linear(standardised(own, dynamics.inputs), random)
        }
        likelihood = KalmanLikelihood(
            LinearSystem.of(dynamics, list(shown.values())), series, self.parameters
        )
        mean, variance = likelihood.moments(fit.estimate)
        spread, outputs = np.sqrt(np.maximum(variance, 0)), len(dynamics.outputs)
        reach = special.ndtri(0.5 + self.request.settings.level / 2) * spread
        first = outputs + len(dynamics.hidden)
        bands = {
            name: [mean[k], mean[k] - reach[k], mean[k] + reach[k]] for k, name in enumerate(shown, first)
        }
        component, place = seen = np.nonzero(~np.isnan(likelihood.observed))
        table: Arrays = {"component": component + 1} if outputs > 1 else {}
        table |= {
            "row": series.rows[place] + 1,
            "observed": data.values[component, series.rows[place]],
            "pit": special.ndtr((likelihood.observed[seen] - mean[seen]) / spread[seen]),
        }
        return Diagnosis(filtered_table(series, bands) | {"diagnostics": table})

    def summary(self) -> str:
        scale, hidden = ", in logarithms," * any(self.system.logged), names_of(self.dynamics.hidden)
        return (
            f"the model is linear{scale} in normal inputs and in what is hidden ({hidden}), so the Kalman "
            "filter gives the exact likelihood."
        )

    def explain(self, latex: bool) -> Iterator[str]:
        step, hidden, several = self.system.step, list(self.dynamics.hidden), len(self.dynamics.outputs) > 1
        names = [f"{'log of ' * log}output{f' {k}' * several}" for k, log in enumerate(self.system.logged, 1)]
        for i, name in enumerate([*names, *(f"next {written_name(each)}" for each in hidden)]):
            mean = sp.Add(
                step.offsets[i], *(x * hidden[j] for (row, j), x in step.slopes.items() if row == i)
            )
            variance = step.covariance.get((i, i), sp.S.Zero)
            yield f"  {name}: mean {show(mean, latex)}, variance {show(variance, latex)}"
        yield from super().explain(latex)
