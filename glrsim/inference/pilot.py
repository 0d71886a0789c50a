"""Locates the highest maximum on small samples, from several starts."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats, with_entry
from glrsim.inference.ascent import Climb, climb
from glrsim.inference.edges import is_spike, up_any_pole
from glrsim.inference.geometry import whitened, worth_moving
from glrsim.inference.information import measure_curvature
from glrsim.inference.likelihood import Hints, Likelihood, variance_of_mean
from glrsim.inference.noisy import NoisySteps
from glrsim.inference.policy import StepPolicy, Timer
from glrsim.inference.scans import GapScan, RangeScan, away_from_pole
from glrsim.inference.smooth import SmoothSteps
from glrsim.inference.starts import is_one_hill, promising_starts, revived
from glrsim.numerics.box import Box
from glrsim.streams import Stream

_OTHER_STARTS, _MOST_STARTS = 2, 8  # beyond the first, until a second start leads to the highest hill
_SAME_HILL = 0.25  # in log-likelihood, by which a scout may stop short of the top
_SCAN_ROUNDS = 4  # over all the parameters, for as long as one finds a higher hill
_SCAN_WORK, _SCAN_EVALUATIONS = 2**27, (16, 50_000)  # rows times samples in one scan; its fewest and most
_PERIOD_RANGE = 4  # a period without bounds is sought within this factor of its start
_SCOUT_TOLERANCE = 0.3  # standard errors: enough to tell which hill a start leads to
_TIE = 0.01  # in log-likelihood; the user's start keeps it, as between a scale and its negative
_CHANGES_OF_CANDIDATE = 3
_FEWEST_ROWS, _ROWS_PER_PARAMETER = 500, 100  # of a rehearsal on part of the data
_MORE_ROWS = 8  # times as many, if those left a parameter open, as when they missed a rare group
_MOST_PULL = 0.7  # in standard errors by the scores' outer product; a single row that pulls gives 1
_RIVAL_ERRORS = 3  # of the difference in log-likelihood, within which a lower hill may yet be the highest
_HOPELESS_ERROR = 2  # in a log-likelihood, beyond which a climb follows its noise


def policy_for(likelihood: Likelihood, box: Box) -> StepPolicy:
    """The one that suits the likelihood's noise."""
    return (NoisySteps if likelihood.is_bumpy else SmoothSteps)(likelihood, box)


class Pilot:
    """Compares starts, and `candidates` that estimate one likelihood in different ways."""

    def __init__(
        self,
        candidates: Sequence[Likelihood],
        box: Box,
        stream: Stream,
        most: int | None = None,
        timer: Timer | None = None,
        hints: Hints | None = None,
    ) -> None:
        self.hints, self.is_one_hill, self.unsearched = hints or Hints(), False, set[str]()
        self.box, self.stream, self.cap, self.most = box, stream, most, most or math.inf
        self.ends = list[Climb]()  # of the climbs that were compared
        policies = [policy_for(each, box) for each in candidates]
        self.timer = timer
        for each in policies:
            each.timer = timer
        self.samples = {each: min(each.pilot_samples, most or each.pilot_samples) for each in policies}
        self.objectives = {
            each: each.objective(n, stream, each.pilot_groups) for each, n in self.samples.items()
        }

    def quietest(self, theta: Floats) -> StepPolicy:
        """The candidate with the fewest impossible rows, and then the least noisy scores for its cost."""
        if len(self.objectives) == 1:
            return next(iter(self.objectives))
        estimates = {each: objective(theta) for each, objective in self.objectives.items()}
        usable = [each for each in estimates if estimates[each].usable]
        if not usable:
            return min(estimates, key=lambda each: len(estimates[each].bad_rows))
        directions = estimates[min(usable, key=lambda each: estimates[each].row_errors.max())].directions()

        def work(each: StepPolicy) -> float:
            found = estimates[each]
            # A density that few samples reach can hide its score's noise, so it counts too.
            variance = variance_of_mean(found.score_noise @ directions).sum() + np.mean(found.row_errors**2)
            return variance * self.samples[each] * each.likelihood.cost * each.passes

        return min(usable, key=work)

    def search(self, near: Floats | None) -> tuple[StepPolicy, Climb]:
        """With `near`, other starts are tried only if the data are impossible there."""
        policy, best = (near is None and self._from_rehearsal()) or self._from_starts(near)
        if best.estimates.usable:
            policy, best = self._scan(policy, best, is_near=near is not None)
        return policy, self._preferred(policy, best)

    def _from_starts(self, near: Floats | None) -> tuple[StepPolicy, Climb]:
        policy, best = self._ascend(self.box.start if near is None else near)
        self.ends.append(best)
        if not np.isfinite(best.estimates.loglik) or (
            near is None and self._is_worth_exploring(policy, best)
        ):
            policy, best = self._explore(policy, best)
        while 4 * self.samples[policy] <= min(self.most, policy.most_pilot_samples) and self._is_lost(
            policy, best
        ):
            self.samples[policy] = samples = 4 * self.samples[policy]
            self.objectives[policy] = policy.objective(
                samples, self.stream.child(samples), policy.pilot_groups
            )
            best = best.continued(climb(self.objectives[policy], self.box, best.theta, policy.ascent))
        return policy, best

    def _from_rehearsal(self) -> tuple[StepPolicy, Climb] | None:
        """From the hills that a part of the data shows. None if that finds no ordinary maximum."""
        rows = max(_FEWEST_ROWS, _ROWS_PER_PARAMETER * len(self.box.names))
        ascents = list[tuple[StepPolicy, Climb]]()
        while not ascents:
            parts = [each.likelihood.thinned(rows) for each in self.objectives]
            if None in parts:
                return None
            rehearsal = Pilot(
                list(filter(None, parts)), self.box, self.stream, self.cap, self.timer, self.hints
            )
            hills, self.is_one_hill = rehearsal.hills(), rehearsal.is_one_hill
            for hill in hills:
                policy, found = self._ascend(hill.theta, is_near=True)
                if not (found.settled and found.estimates.usable) or is_spike(found.theta, found.estimates):
                    return None
                ascents.append((policy, hill.continued(found)))
            rows *= _MORE_ROWS
        policy, best = ascents[0]
        for other, found in ascents[1:]:
            if found.estimates.loglik > best.estimates.loglik + _TIE:
                policy, best = other, found
        return policy, best

    def hills(self) -> list[Climb]:
        """The highest maximum, and those that more data might favour; nothing if it is not ordinary."""
        _, best = self._from_starts(None)
        if not (best.settled and best.estimates.usable) or is_spike(best.theta, best.estimates):
            return []
        free = worth_moving(self.box, best.theta, best.estimates)
        directions, _ = whitened(best.estimates, free)
        # Where a parameter runs away, the few rows that it acts on all still pull, however weakly.
        if (
            directions.shape[1] < free.sum()
            or np.linalg.norm(directions.T @ best.estimates.score) > _MOST_PULL
        ):
            return []
        hills = [best]
        for end in self.ends:
            is_new = all(abs(each.estimates.loglik - end.estimates.loglik) > _TIE for each in hills)
            if is_new and end.settled and end.estimates.usable:
                gaps = best.estimates.log_density - end.estimates.log_density
                hills += [end] * bool(gaps.sum() < _RIVAL_ERRORS * np.linalg.norm(gaps))
        return hills

    def _is_lost(self, policy: StepPolicy, best: Climb) -> bool:
        is_cheap = 64 * self.samples[policy] <= min(self.most, policy.affordable())
        return not best.estimates.usable or (best.estimates.loglik_error > _HOPELESS_ERROR and is_cheap)

    def _is_worth_exploring(self, policy: StepPolicy, best: Climb) -> bool:
        likelihood = policy.likelihood
        if best.settled and likelihood.is_exact and likelihood.is_smooth and not likelihood.is_dear_afar:
            self.is_one_hill = is_one_hill(self.objectives[policy], self.box, best.theta, self.stream)
            return not self.is_one_hill
        if not (likelihood.is_dear_afar and best.settled):
            return True
        return not measure_curvature(
            self.objectives[policy], self.box, best.theta, best.estimates
        ).reliable.all()

    def _explore(self, policy: StepPolicy, best: Climb) -> tuple[StepPolicy, Climb]:
        scout = min(self.objectives, key=lambda each: each.likelihood.cost * self.samples[each])
        scout = scout if np.isfinite(self.objectives[scout](best.theta, False).loglik) else policy
        ascent = replace(scout.ascent, tolerance=max(scout.ascent.tolerance, _SCOUT_TOLERANCE))
        objective, box = self.objectives[scout], self.box
        best = self._up_any_pole(policy, best)
        for start in self.hints.starts(box, self.stream):
            # The noise's parameters come first, as the others would be led astray by a wrong spread.
            is_hinted = start != box.start
            held = replace(
                box, low=np.where(is_hinted, start, box.low), high=np.where(is_hinted, start, box.high)
            )
            policy, best = self._better(policy, best, climb(objective, held, start, ascent).path)
        most = (
            _MOST_STARTS if scout.likelihood.is_exact and not scout.likelihood.is_dear_afar else _OTHER_STARTS
        )
        heights = [best.estimates.loglik]
        for start in promising_starts(objective, box, most, self.stream):
            found = climb(objective, box, start, ascent)
            policy, best = self._better(policy, best, found.path)
            heights.append(found.estimates.loglik)
            if (
                len(heights) > _OTHER_STARTS
                and sum(x > best.estimates.loglik - _SAME_HILL for x in heights) > 1
            ):
                break
        for _ in box.names:
            if (again := revived(box, best.theta, best.estimates)) is None:
                break
            height = best.estimates.loglik
            policy, best = self._better(policy, best, climb(objective, box, again, ascent).path)
            if not best.estimates.loglik > height + _TIE:
                break
        if is_spike(best.theta, best.estimates):
            for start in away_from_pole(objective, box, ascent, best):
                policy, best = self._better(policy, best, [start])
        return policy, best

    def _scan(self, policy: StepPolicy, best: Climb, is_near: bool) -> tuple[StepPolicy, Climb]:
        """Over the whole range of each parameter that has breakpoints, bounds or a period."""
        box, hints = self.box, self.hints
        ranges = {} if is_near or self.is_one_hill else self._ranges(policy)
        pending, left = [*hints.breakpoints, *ranges], _SCAN_ROUNDS * len(box.names)
        while pending and (left := left - 1) >= 0:
            index, objective, height = pending.pop(0), self.objectives[policy], best.estimates.loglik
            if index in hints.breakpoints:
                breakpoints = hints.breakpoints[index](best.theta)
                starts = GapScan(objective, box, policy.profile_ascent, best, index, breakpoints)()
            else:
                work = len(best.estimates.log_density) + policy.likelihood.cost * policy.passes * (
                    0 if policy.likelihood.is_exact else _SCAN_EVALUATIONS[0] * self.samples[policy]
                )
                scan = RangeScan(
                    objective, box, best, index, int(np.clip(_SCAN_WORK / work, *_SCAN_EVALUATIONS))
                )
                starts = scan(*ranges[index])
                self.unsearched |= (
                    {box.names[index]} if index in hints.periodic and not scan.is_complete else set()
                )
            for start in starts:
                policy, best = self._better(policy, best, [start])
            if box.jumps[index] and starts and best.theta[index] != starts[0][index]:
                policy, best = self._better(policy, best, starts[:1], wins_ties=True)  # the middle of its gap
            if best.estimates.loglik > height + _TIE:
                pending += [each for each in (*hints.breakpoints, *ranges) if each not in (index, *pending)]
        return policy, best

    def _ranges(self, policy: StepPolicy) -> dict[int, tuple[float, float]]:
        """Of the parameters without breakpoints that the user has bounded, or that set a period."""
        box, ranges = self.box, {}
        for index in set(range(len(box.names))) - self.hints.breakpoints.keys():
            ends = np.array([box.low[index], box.high[index]])
            if index in self.hints.periodic:
                start = box.start[index]
                near = sorted([start / _PERIOD_RANGE, start * _PERIOD_RANGE]) if start else (-np.pi, np.pi)
                ranges[index] = tuple(np.where(np.isfinite(ends), ends, near))
            elif np.isfinite(ends).all() and (ends != box.limits[:, index]).any():
                ranges |= {} if policy.likelihood.is_bumpy else {index: tuple(ends)}
        return dict(sorted(ranges.items()))

    def _better(
        self, policy: StepPolicy, best: Climb, path: list[Floats], wins_ties: bool = False
    ) -> tuple[StepPolicy, Climb]:
        """The best so far, or the top of the hill that the path leads to."""
        there = self.objectives[policy](path[-1], False).loglik
        if not (wins_ties or self.box.thresholds) and _on_one_hill(best, there, path[-1]):
            return policy, best
        other, found = self._ascend(path[-1])
        found = self._up_any_pole(other, replace(found, path=[best.path[0], *path, *found.path[1:]]))
        self.ends.append(found)
        gain = found.estimates.loglik - best.estimates.loglik
        # A true maximum is worth more than a spike of any height.
        was_spike, is_now_spike = (is_spike(each.theta, each.estimates) for each in (best, found))
        if is_now_spike and best.settled and not was_spike:
            return policy, best
        is_rescue = found.estimates.usable and not best.estimates.usable
        is_rescue |= was_spike and found.settled and not is_now_spike
        is_better = gain > _TIE and other.is_clearly_above(found.estimates, best.estimates)
        is_firmer = gain > -_TIE and (wins_ties or (gain > 0 and found.settled and not best.settled))
        return (other, found) if is_rescue or is_better or is_firmer else (policy, best)

    def _up_any_pole(self, policy: StepPolicy, found: Climb) -> Climb:
        return up_any_pole(self.objectives[policy], self.box, found) if policy.likelihood.is_exact else found

    def _ascend(self, start: Floats, is_near: bool = False) -> tuple[StepPolicy, Climb]:
        path, policy = [start], self.quietest(start)
        for _ in range(_CHANGES_OF_CANDIDATE):
            used = policy
            found = climb(
                self.objectives[used], self.box, path[-1], used.closing_ascent if is_near else used.ascent
            )
            path += found.path[1:]
            if len(found.path) == 1 or (policy := self.quietest(path[-1])) is used:
                break
        return used, replace(found, path=path)

    def _preferred(self, policy: StepPolicy, found: Climb) -> Climb:
        """Among equally likely points, the invertible one, with the start's signs, as in sigma * noise."""

        def tried(twin: Floats | None) -> Climb:
            if twin is None or not np.array_equal(self.box.project(twin), twin):
                return found
            there = self.objectives[policy](twin)
            is_as_likely = there.usable and not policy.is_clearly_above(found.estimates, there)
            return Climb([*found.path, twin], there, found.settled) if is_as_likely else found

        found = tried(self.hints.twin(found.theta))
        for index in np.flatnonzero((found.theta * self.box.start < 0) & ~self.box.jumps):
            found = tried(with_entry(found.theta, index, -found.theta[index]))
        return found


def _on_one_hill(top: Climb, loglik_there: float, theta: Floats) -> bool:
    """Whether `theta` is within a standard error of the maximum, and no higher."""
    distance = np.linalg.norm(top.estimates.unit_scores @ (theta - top.theta))
    return bool(top.estimates.usable and distance < 1 and loglik_there < top.estimates.loglik + 0.1)
