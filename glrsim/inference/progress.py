"""Tells whoever watches a fit how precise it is so far, and how long it will take."""

import time
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.geometry import score_error, whitened
from glrsim.inference.likelihood import Likelihood, Objective, RowEstimates, totals_of
from glrsim.inference.policy import Effort, StepPolicy
from glrsim.progress import Countdown

_REVISION_SECONDS = 0.25
_TIMED = 3  # evaluations, of which the quickest sets the pace, as another may have compiled
_PILOT_EVALUATIONS = (30, 15)  # and so many more for each parameter
_STAGE_EVALUATIONS = (6, 4)  # the same: steps, probes of the curvature, and the checks of the shape
_EARLIER_STAGES = 1.3  # times the work of the last, for all together
_FEWEST_LEFT = 0.2  # of a stage's usual evaluations, however many it has had


class TimeEstimate:
    """Times each objective of one search. It changes no result."""

    def __init__(self, candidates: Sequence[Likelihood], effort: Effort) -> None:
        self.candidates, self.effort, self.countdown = candidates, effort, Countdown("This fit")
        self.is_piloting, self.is_over, self.revised = True, False, 0.0
        self.outlook: tuple[float, str, str] | None = None  # the seconds left, the status and the cause
        self.warm = set[tuple[StepPolicy, bool]]()
        self.seconds, self.calls = deque[float](maxlen=_TIMED), Counter[int]()

    def timed(
        self, policy: StepPolicy, objective: Objective, samples: int, is_total: bool = False
    ) -> Objective:
        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            began, found = time.monotonic(), objective(theta, gradient)
            if gradient:
                self.note(policy, samples, time.monotonic() - began, found, is_total)
            self.report()
            return found

        if (totals := totals_of(objective)) is not objective:
            evaluate.totals = self.timed(policy, totals, samples, True)  # type: ignore[attr-defined]
        return evaluate

    def note(
        self, policy: StepPolicy, samples: int, seconds: float, found: RowEstimates, is_total: bool
    ) -> None:
        """Of an evaluation with scores."""
        if (policy, is_total) not in self.warm:  # the first of each kind derives and compiles
            self.warm.add((policy, is_total))
            return
        likelihood = policy.likelihood
        self.seconds.append(seconds / (likelihood.cost * samples))
        self.calls[0 if self.is_piloting else samples] += 1
        if self.is_over or not found.usable or self.countdown.elapsed < self.revised + _REVISION_SECONDS:
            return
        self.revised = self.countdown.elapsed
        size, pace = len(policy.box.names), min(self.seconds)
        if likelihood.is_exact:
            last, status = samples, "climbing the exact likelihood"
            cause = (
                f"its exact likelihood takes {seconds:.2g} s to evaluate, and has {size} free parameters. "
                "To trade precision for time, fit part of the rows with 'where'."
            )
        else:
            last, status, cause = self._simulation(policy, samples, _noise_share(found))
        # A pilot may be working on a part of the data.
        cost = max(likelihood.cost, min(each.cost for each in self.candidates))
        work = _EARLIER_STAGES * cost * last * self._left(_STAGE_EVALUATIONS, size, last)
        if self.is_piloting:
            work += likelihood.cost * samples * self._left(_PILOT_EVALUATIONS, size, 0)
        self.outlook = pace * work, status, cause

    def report(self) -> None:
        if self.outlook and not self.is_over:
            (left, status, cause), elapsed = self.outlook, self.countdown.elapsed
            self.countdown.report(elapsed / (elapsed + left), status, cause)

    def _left(self, evaluations: tuple[int, int], size: int, stage: int) -> float:
        usual = evaluations[0] + evaluations[1] * size
        return max(usual - self.calls[stage], _FEWEST_LEFT * usual)

    def _simulation(self, policy: StepPolicy, samples: int, share: float) -> tuple[int, str, str]:
        """The samples that the last stage will have, the state of the search, and why it takes long."""
        effort, unit = self.effort, policy.likelihood.unit
        aim, most = effort.precision or policy.precision, effort.cap or policy.affordable()
        wanted = samples * (share / (policy.margin * aim)) ** policy.samples_power
        last = effort.samples or max(samples, int(min(most, wanted)))
        status = f"{samples:,} {unit}: the simulation error is {share:.1%} of the statistical error"
        status = f"locating the maximum on {status}" if self.is_piloting else f"{status} (aim: {aim:.0%})"
        need = f"has {last:,}" if effort.samples else f"needs about {_rounded(last):,}"
        remedy = "fit part of the rows with 'where'"
        if option := effort.option(unit):
            remedy = f"give the estimator '{option}: {_rounded(max(last // 4, 1))}' for a quarter of the work"
        return (
            last,
            status,
            f"each evaluation {need} {unit} for every row. To trade precision for time, {remedy}.",
        )


def _rounded(count: int) -> int:
    return int(float(f"{count:.2g}"))


def _noise_share(found: RowEstimates) -> float:
    """Of the statistical error, with the scores' outer product for the information."""
    return float(np.nan_to_num(score_error(found, whitened(found, np.ones(len(found.score), bool))[0])))
