"""The posterior's log density in unbounded coordinates, on a likelihood that is precise enough for it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.likelihood import Likelihood, Objective, RowEstimates, logliks_at, totals_of, wrapped
from glrsim.inference.policy import Effort
from glrsim.inference.posterior.coordinates import Coordinates
from glrsim.progress import Countdown
from glrsim.streams import Stream

_FIRST_SAMPLES, _MOST_WORK = 256, 2**24  # and rows times samples in one evaluation
_NOISE = 0.6  # of an unbiased log-likelihood: near the least work for each effective draw (Tran et al. 2013)
_TRIAL_POINTS, _AT_ONCE = 12, (16, 512)  # points between two reports of progress, singly and together
_MOST_ROWS_IF_CHEAP = 5_000
_OFFSET = 0.03  # that may stay in the log evidence


class Clock:
    """Counts evaluations, against a forecast that the sampler keeps up."""

    def __init__(self, expected: int, chains: int) -> None:
        self.count, self.expected, self.countdown = 0, expected, Countdown(f"Each of the {chains} chains")

    def tick(self, count: int) -> None:
        self.count += count
        self.countdown.report(
            min(self.count / self.expected, 0.9),
            f"{self.count:,} evaluations",
            "it needs the likelihood thousands of times. A larger 'precision' or more --jobs would shorten "
            "that.",
        )


@dataclass(frozen=True)
class Target:
    """A bumpy likelihood gets fresh numbers at each point, so that its noise leaves the posterior right."""

    space: Coordinates
    likelihood: Likelihood
    stream: Stream
    clock: Clock
    is_smooth: bool  # whether the scores are its slopes
    rows: int
    samples: int = _FIRST_SAMPLES
    error: float = 0.0  # what the likelihood's own error may move a mean by, as a share of its spread
    offset: float = 0.0  # and the log evidence

    @property
    def is_plain(self) -> bool:
        """Whether it can be explored freely."""
        return (
            self.likelihood.is_exact and not self.likelihood.is_dear_afar and self.rows <= _MOST_ROWS_IF_CHEAP
        )

    @property
    def is_cheap(self) -> bool:
        return self.is_plain and not self.likelihood.is_slow

    @cached_property
    def objective(self) -> Objective:
        likelihood, numbers = self.likelihood, count()
        if not likelihood.is_bumpy:
            return likelihood.objective(self.samples, self.stream)
        return lambda theta, gradient=True: likelihood.objective(
            self.samples, self.stream.child(next(numbers)), 1
        )(theta, gradient)

    def logliks(self, parameters: Floats) -> Floats:
        length = max(len(parameters), 1) if self.is_cheap else _AT_ONCE[hasattr(self.objective, "many")]
        found = [np.empty(0)]
        for first in range(0, len(parameters), length):
            found.append(logliks_at(self.objective, parameters[first : first + length]))
            self.clock.tick(len(found[-1]))
        return np.concatenate(found)

    def __call__(self, points: Floats) -> Floats:
        parameters, heights = self.space(points)
        is_possible = heights > -np.inf
        heights[is_possible] += self.logliks(parameters[is_possible])
        return heights

    def with_slopes(self, points: Floats) -> tuple[Floats, Floats]:
        (parameters, heights), (slopes, jacobian) = self.space(points), self.space.slopes(points)
        scores, totals = np.zeros_like(parameters), totals_of(self.objective)
        for k in np.flatnonzero(heights > -np.inf):
            found = totals(parameters[k])
            heights[k], scores[k] = (heights[k] + found.loglik, found.score) if found.usable else (-np.inf, 0)
        self.clock.tick(len(points))
        return heights, slopes + np.einsum("np,npd->nd", scores, jacobian)

    def to_climb(self, metric: Floats) -> Objective:
        """Whose rows' scores are joined by these, which stand for the prior's curvature."""

        def evaluate(plain: Objective, point: Floats, gradient: bool = True) -> RowEstimates:
            (theta,), (height,) = self.space(point[None])
            self.clock.tick(1)
            if height == -np.inf or not (found := plain(theta, gradient)).loglik > -np.inf:
                return RowEstimates.total(-np.inf, np.zeros(len(point) * gradient))
            if not gradient:
                return RowEstimates.total(height + found.loglik, np.empty(0))
            (slope,), (jacobian,) = self.space.slopes(point[None])
            whole = RowEstimates.total(height + found.loglik, slope + found.score @ jacobian)
            if plain is self.objective and whole.usable:
                scores = np.vstack([found.unit_scores @ jacobian, slope, metric])
                vars(whole).update(unit_scores=scores, rows=found.rows + 1)
            return whole

        return wrapped(self.objective, evaluate)

    def precise_at(self, points: Floats, precision: float, effort: Effort) -> "Target":
        """With as fine a rule, or as many samples, as points like these need."""
        if self.likelihood.is_exact and not self.likelihood.refined():
            return self
        parameters = self.space(points[np.linspace(0, len(points) - 1, _TRIAL_POINTS).astype(int)])[0]
        middle = parameters[
            np.square((parameters - parameters.mean(0)) / (parameters.std(0) + 1e-300)).sum(1).argmin()
        ]
        own = replace(
            self, likelihood=self.likelihood.tuned(middle, self.samples, self.stream.child("tuning"))
        )
        most = effort.cap or _MOST_WORK / own.likelihood.cost
        while True:
            finer = own._finer()
            gaps = (own if own.likelihood.is_bumpy else finer).logliks(parameters) - own.logliks(parameters)
            gaps = gaps[np.isfinite(gaps)] if np.isfinite(gaps).sum() > 1 else np.array([-1e3, 1e3])
            is_last = finer.likelihood is own.likelihood and (own.likelihood.is_exact or finer.samples > most)
            if own.likelihood.is_bumpy:
                if is_last or gaps.std() < np.sqrt(2) * _NOISE:
                    return own
            elif is_last or (gaps.std() < precision / 2 and abs(gaps.mean()) < _OFFSET):
                return replace(own, error=float(gaps.std()), offset=abs(float(gaps.mean())))
            own = finer

    def _finer(self) -> "Target":
        if finer := self.likelihood.refined():
            return replace(self, likelihood=finer, stream=self.stream.child("finer"))
        return replace(
            self,
            samples=(2 if self.likelihood.is_bumpy else 4) * self.samples,
            stream=self.stream.child("finer"),
        )
