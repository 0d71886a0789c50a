"""What a fit leaves to the kind of noise in its likelihood: how to step, and how the samples grow."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.ascent import Ascent
from glrsim.inference.differences import Differenced
from glrsim.inference.edges import Edge
from glrsim.inference.information import Curvature
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, RowEstimates, totals_of
from glrsim.numerics.box import Box
from glrsim.streams import Stream

ROW_ERROR = 0.1  # beyond this relative error in one row's density, first-order errors are not reliable
LOGLIK_ERROR = 0.05  # small beside the differences that a likelihood-ratio test looks for
_PROFILE_TOLERANCE = 0.01  # standard errors, which cost half their square in log-likelihood
_RECHECK = 3  # the excess of noise that a doubtful finding counts as


@dataclass(frozen=True)
class Effort:
    """What the user has fixed."""

    samples: int | None = None
    most_samples: int | None = None
    precision: float | None = None  # by default, the policy's
    is_open: bool = True  # whether the estimator's options govern this sample

    @property
    def cap(self) -> int | None:
        return self.samples or self.most_samples

    def option(self, unit: str) -> str:
        """The key that allows more samples, if there is one."""
        return f"{'' if self.samples else 'max_'}{unit}" * self.is_open


@dataclass(frozen=True)
class Optimum:
    """The maximum, as one sample finds it."""

    objective: Objective
    samples: int
    path: list[Floats]  # ends at the estimate
    centre: Floats  # where `estimates` and `curvature` were measured: the estimate, or a short step before it
    estimates: RowEstimates
    curvature: Curvature
    settled: bool

    @property
    def theta(self) -> Floats:
        return self.path[-1]

    @property
    def mc_errors(self) -> Floats:
        """The spread of Newton's step over the groups, and what is left of that step."""
        left = self.centre + self.curvature.newton_step(self.estimates) - self.theta
        return np.hypot(self.curvature.spread(self.estimates), left)

    @property
    def noise_share(self) -> float:
        """The largest ratio of simulation error to statistical error."""
        return float(np.nan_to_num(self.mc_errors / self.curvature.std_errors(self.estimates)).max())


class StepPolicy(ABC):
    """For one likelihood in one fit. Errors are shares of the statistical error."""

    precision: ClassVar[float]  # the simulation error aimed at
    tolerated: ClassVar[float]  # and the most that passes without a warning
    margin: ClassVar[float]  # of the aim, as stopping on a lucky estimate of the error would flatter it
    curvature_error: ClassVar[float]  # half as much in a standard error
    width: ClassVar[float]  # of a difference to each side, in standard errors
    bump: ClassVar[float]  # in log-likelihood: a difference that means nothing
    samples_power: ClassVar[float] = 2  # halving the error takes 2 to this power times the samples
    pilot_groups: ClassVar[int]
    most_pilot_samples: ClassVar[int] = 0  # to which a pilot grows while it is too noisy to locate anything
    rechecks: ClassVar[tuple[float, float]]  # larger samples that a flat direction gets, and a failed search

    timer: "Timer | None" = None  # wraps each objective, for whoever watches

    def __init__(self, likelihood: Likelihood, box: Box) -> None:
        self.likelihood, self.box, self.doubts = likelihood, box, 0
        self.bounds, self.edges = box, list[Edge]()  # `box` also holds each parameter that is at an edge
        self.cleared = set[tuple[int, float]]()  # parameters, with limits that they were found not to run to
        self.exact: tuple[Likelihood, Objective] | None = None
        self.unsearched = list[str]()  # parameters whose range was too rugged to search whole
        self.steps: dict[int, float] = {}
        self.passes = 1 + 2 * int(likelihood.rough.sum())  # for one gradient
        self.pilot_samples = 256 if likelihood.is_smooth else 1024

    def objective(self, samples: int, stream: Stream, groups: int | None = None) -> Objective:
        """With scores that are valid in every free parameter."""
        if self.likelihood.is_exact:
            if self.exact is None or self.exact[0] is not self.likelihood:  # which tuning may have changed
                self.exact = self.likelihood, remembering(self._objective(samples, stream, groups))
            return self.exact[1]
        return self._objective(samples, stream, groups)

    def _objective(self, samples: int, stream: Stream, groups: int | None) -> Objective:
        plain = self.likelihood.objective(samples, stream, groups or self.groups(samples))
        plain = self.box.ties(plain) if self.box.ties else plain
        rough = self.likelihood.rough & ~self.box.jumps
        valid = Differenced(plain, rough, self.bounds, self.width, self.steps) if rough.any() else plain
        return self.timer(self, valid, samples) if self.timer else valid

    def hold(self, edge: Edge) -> None:
        self.box = self.box.holding(edge.index, edge.theta[edge.index])
        self.edges.append(edge)

    def for_limits(self, optimum: Optimum, stream: Stream) -> tuple[Objective, Ascent]:
        """What to follow a profile likelihood with."""
        return optimum.objective, self.ascent

    def groups(self, samples: int) -> int:
        return GROUPS

    def is_clearly_above(self, higher: RowEstimates, lower: RowEstimates) -> bool:
        """By more than three times the noise in a difference of two figures like the higher one."""
        noise = math.sqrt(2) * higher.loglik_error if np.isfinite(higher.loglik) else 0.0
        return bool(higher.loglik > lower.loglik + self.bump + 3 * noise)

    def excess(self, optimum: Optimum, precision: float) -> float:
        """By what factor the noise is too large."""
        curvature = optimum.curvature
        excess = max(
            optimum.noise_share / (self.margin * precision),
            float(np.nan_to_num(optimum.estimates.row_errors, nan=1.0).max() / ROW_ERROR),
            curvature.relative_error / self.curvature_error,
        )
        # Noise can pass for a flat or a convex direction, so such a finding is checked on more samples.
        has_failed = bool(curvature.fault) or not optimum.settled
        if (has_failed or curvature.unidentified.any()) and self.doubts < self.rechecks[has_failed]:
            self.doubts += 1
            return max(excess, _RECHECK)
        return excess

    @property
    @abstractmethod
    def ascent(self) -> Ascent:
        """For a pilot's climb."""

    @property
    def closing_ascent(self) -> Ascent:
        """For a pilot's climb from near an ordinary maximum."""
        return self.ascent

    @property
    def profile_ascent(self) -> Ascent:
        """For a point of the profile likelihood, on the `shape`."""
        return replace(self.ascent, tolerance=max(self.ascent.tolerance, _PROFILE_TOLERANCE))

    @abstractmethod
    def affordable(self) -> int:
        """The most samples, unless the user says otherwise."""

    @abstractmethod
    def grown(self, samples: int, excess: float, most: int) -> int:
        """The next number of samples; the same, if more are not worth their work."""

    @abstractmethod
    def settle(self, samples: int, stream: Stream, path: list[Floats], last: Optimum | None) -> Optimum:
        """From near the maximum, solve the score equation on a new sample. `last` had a smaller one."""

    @abstractmethod
    def loglik(
        self, optimum: Optimum, theta: Floats, most: int | None, stream: Stream
    ) -> tuple[float, float]:
        """The log-likelihood at `theta` and its error, from at most `most` samples."""

    def shape(self, optimum: Optimum, stream: Stream) -> Objective:
        """The log-likelihood near the optimum, with as little noise in its differences as can be."""
        return optimum.objective


def remembering(objective: Objective) -> Objective:
    """Keeps the last scores, as each stage of a search begins where another ended."""
    last: dict[bytes, RowEstimates] = {}

    def recalled(theta: Floats, gradient: bool = True) -> RowEstimates:
        if not gradient:
            return objective(theta, False)
        if (key := theta.tobytes()) not in last:
            last.clear()
            last[key] = objective(theta)
        return last[key]

    if (totals := totals_of(objective)) is not objective:
        recalled.totals = totals  # type: ignore[attr-defined]
    return recalled


Timer = Callable[[StepPolicy, Objective, int], Objective]
