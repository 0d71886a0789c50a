"""Fits of a model that is linear in its hidden values and its normal inputs, by the Kalman filter."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy import special

from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import standardised
from glrsim.errors import NotApplicableError, Refusal
from glrsim.inference.result import Arrays, Fit
from glrsim.likelihood.kalman.likelihood import KalmanLikelihood
from glrsim.likelihood.kalman.system import LinearSystem, is_linear
from glrsim.likelihood.method import Diagnosis, bad_start
from glrsim.likelihood.series.known import KnownSeries
from glrsim.likelihood.series.method import SeriesMethod, filtered_table, names_of
from glrsim.streams import Stream
from glrsim.symbolic.lags import written_name
from glrsim.symbolic.printing import show

_MOST_SHRINKAGE = 1e14  # of an output's variance over the rows; rounding then costs 0.001 in log-likelihood


class KalmanFilter(SeriesMethod):
    name = "the Kalman filter"

    def _derive(self) -> Refusal | None:
        if isinstance(system := LinearSystem.of(self.dynamics), Refusal):
            return system
        self.system, data = system, self.request.typical
        if (
            data.window
            or self.request.may_censor
            or (np.isnan(data.values) & ~data.observed.is_missing).any()
        ):
            return Refusal("some rows are rounded, censored or truncated")
        step = self.system.step
        for k in range(len(self.dynamics.outputs)):
            if (k, k) not in step.covariance and all(i != k for i, _ in step.slopes):
                raise NotApplicableError(
                    "nothing random reaches this output, so it has no density. Add a noise term.",
                    ("model", "output"),
                )
        return None

    def _check(self, series: KnownSeries) -> None:
        known, system = series(self.parameters.values), self.system
        positive = [*system.start.positive, *system.step.positive]
        for argument, value in zip(positive, known.evaluate(positive), strict=True):
            if not np.all(value > 0):
                raise bad_start(f"the sd {self.dynamics.written(argument)} is not above 0")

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
        system = LinearSystem.of(dynamics, list(shown.values()))
        assert isinstance(system, LinearSystem)
        likelihood = KalmanLikelihood(system, series, self.parameters)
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
