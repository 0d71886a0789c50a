"""Finds an optimum: roughly on a small sample, and then precisely on samples that grow."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.config.fit import Stepping
from glrsim.estimator.common import CommonSample
from glrsim.fitting.robbins_monro import make_schedule, make_starts, robbins_monro
from glrsim.optimizing.balance import Balance
from glrsim.optimizing.contest import FARTHEST_COUNT, hold_contest
from glrsim.optimizing.curvature import STEP, Hessians
from glrsim.optimizing.effort import FRESH_SHARE, LOCATING_SHARE, PRECISION, SLICES_SHARE
from glrsim.optimizing.evaluation import DecisionSpace, OverBudgetError
from glrsim.optimizing.newton import NewtonStep
from glrsim.optimizing.pieces import Partition
from glrsim.optimizing.rough import is_out_of_reach
from glrsim.optimizing.scans import scan
from glrsim.optimizing.starts import are_near, descend_from_starts, distinct
from glrsim.optimizing.survey import needs_survey, survey
from glrsim.optimizing.workbench import Contender, Workbench

_GROWTHS = (4, 16)  # the least and the most, from one sample to the next
_MOST_NAMED = 4  # of the optima, in a warning
_NEWTON_STEPS = 4  # on one sample
_SETTLED_ERRORS = 2  # after a step this short, a Hessian that is 10% off leaves a fifth of an error
_EVALUATIONS_PER_ROUND = 6  # with a descent and the curvature


@dataclass(frozen=True)
class SearchEnd:
    """Where a search stopped. `balance` is of the last sample, at or next to x."""

    x: Floats
    balance: Balance
    curvature: Hessians | None
    paths: list[list[Floats]]  # the iterates from each start
    is_solved: bool = True  # whether x is the last sample's own optimum
    valleys: Sequence[Contender] = field(default_factory=list)  # if the starts ended in several
    ties: Sequence[Contender] = field(default_factory=list)
    is_surveyed: bool = False  # by long secants


def is_running_away(x: Floats, space: DecisionSpace) -> Bools:
    low, high = space.walls
    is_far = (
        (x <= low) | (x >= high) | (space.is_whole & (abs(x) >= FARTHEST_COUNT * np.maximum(space.unit, 1)))
    )
    return is_far & np.isinf(np.where(x > 0, space.box.high, space.box.low))


def search(bench: Workbench, partition: Partition, starts: Sequence[Floats] | None) -> SearchEnd:
    has_counts, sample = bench.space.is_whole.any(), bench.draw(bench.sizes.first)
    searching = 1 - FRESH_SHARE - SLICES_SHARE
    with bench.meter.allowing(searching * bench.meter.budget):
        first = None
        bench.confine(partition.piece_at(bench.space.box.start))
        with suppress(OverBudgetError):
            first = bench.evaluator.at(bench.space.box.start, sample) if starts is None else None
        if first and not partition.dividers and needs_survey(bench, first):
            end, curvature = survey(bench, first)
            return SearchEnd(end.path[-1], end.balance, curvature, [end.path], is_surveyed=True)
        with bench.meter.allowing(LOCATING_SHARE * bench.meter.budget * (1 if starts is None else 2)):
            ends = descend_from_starts(bench, partition, sample, first, starts)
            others = scan(bench, partition, sample, ends)
        valleys, has_ridge = [min(ends + others, key=lambda each: each.balance.rank)], False
        with suppress(OverBudgetError):
            valleys, has_ridge = distinct(bench, ends + others, sample)
        with bench.meter.allowing(bench.meter.left * (1 if bench.space.is_whole.all() else 0.5)):
            winner, *ties = hold_contest(bench, valleys, sample) if has_counts or valleys[1:] else valleys
        ties = [each for each in ties if not are_near(bench, winner, each)]
        bench.confine(winner.piece)
        refinement = _Refinement(bench, winner)
        if not (bench.space.is_whole.all() or is_running_away(winner.x, bench.space).any()):
            with suppress(OverBudgetError):
                refinement.run()
    ends += [winner] * (not any(np.array_equal(x.path[0], winner.path[0]) for x in ends))
    paths = [refinement.path if np.array_equal(x.path[0], winner.path[0]) else x.path for x in ends]
    return SearchEnd(
        refinement.x,
        refinement.balance,
        refinement.curvature,
        paths,
        True,
        [each for each in valleys if each.piece is winner.piece][:_MOST_NAMED] if has_ridge else [],
        ties,
    )


class _Refinement:
    """Solves each larger sample from the optimum of the last. Its state is whole at any interruption."""

    def __init__(self, bench: Workbench, start: Contender) -> None:
        self.bench, self.x, self.balance, self.path = bench, start.x, start.balance, list(start.path)
        self.curvature: Hessians | None = None

    def run(self) -> None:
        bench, paths = self.bench, self.balance.point.paths
        wanted: float | None = min(_GROWTHS[0] * paths, bench.sizes.most)
        while wanted:
            bench.report(paths)
            is_last = self._is_last(wanted)
            if is_last and not (self.curvature and self.curvature.serves(self.balance)):
                self.curvature = bench.curvature(self.balance, bench.sizes.most, self.curvature)
            # One Newton step serves if the last sample was not far smaller; else a second corrects it.
            is_near = bench.affordable(1) <= 2 * _GROWTHS[0] * paths and self._newton(trusted=True)
            room = bench.affordable((1 if is_near else 2) if self.curvature else _EVALUATIONS_PER_ROUND)
            paths = int(min(bench.sizes.most, room) if is_last else wanted)
            if paths >= self.balance.point.paths:
                self._solve(bench.draw(paths), is_last)
            elif newton := self._newton():
                self._take(newton)
            if self._is_hopeless:
                return
            wanted = None if is_last else self._next_size(paths)

    @property
    def _is_hopeless(self) -> bool:
        is_infeasible = self.balance.is_broken.any() and is_out_of_reach(self.balance)
        return bool(is_infeasible or is_running_away(self.x, self.bench.space).any())

    def _is_last(self, paths: float) -> bool:
        return self.bench.affordable(2 * _EVALUATIONS_PER_ROUND) < paths

    def _newton(self, trusted: bool = False) -> NewtonStep | None:
        step = self.curvature and NewtonStep(self.balance, self.curvature)
        return step if step and (not trusted or (step.is_trusted and not step.is_flat.any())) else None

    def _look(self, sample: CommonSample) -> None:
        self.balance = Balance.at(
            self.bench.required(self.x, sample), self.bench.space, self.balance.is_binding
        )

    def _solve(self, sample: CommonSample, is_last: bool) -> None:
        bench = self.bench
        self._look(sample)
        # With no paths left for a descent, Newton's steps are cut to their reach.
        is_cut = is_last and self.curvature is not None
        if not (is_cut or self._newton(trusted=True)):
            end = bench.descend(self.balance.point, sample, self.path)
            self.x, self.balance, self.path = end.x, end.balance, end.path
        if self._is_hopeless:
            return
        # The slopes in the uncertain parameters are only as good as this, so then it is always renewed.
        is_served = self.curvature and self.curvature.serves(self.balance) and bench.wide is bench.evaluator
        # Before a budget's last round, the curvature is measured with all that it can spare.
        is_deferred = (
            self._is_last(_GROWTHS[0] * sample.paths) and not is_last and sample.paths < bench.sizes.most
        )
        if not (is_served or is_cut or is_deferred):
            self.curvature = bench.curvature(self.balance, 2 * sample.paths / bench.columns, self.curvature)
        for left in reversed(range(_NEWTON_STEPS)):
            if not (newton := self._newton(trusted=not is_cut)):
                return
            self._take(newton)
            is_settled = abs(newton.step) <= _SETTLED_ERRORS * newton.error + 1e-7 * newton.curvature.steps
            if is_settled.all() or not left:
                return
            self._look(sample)

    def _take(self, newton: NewtonStep) -> None:
        step = np.clip(newton.step, -newton.reach, newton.reach)
        self.x = self.bench.space.snapped(self.balance.point.x + step)
        self.path.append(self.x)

    def _next_size(self, paths: int) -> int | None:
        """None once every decision is precise, or the sample is as large as it may be."""
        sizes, excess = self.bench.sizes, np.inf
        if (newton := self._newton()) and not newton.is_flat.any():
            natural = np.minimum(newton.curvature.steps / STEP, self.bench.space.scale(self.x))
            target = sizes.target_error or PRECISION * np.maximum(natural, 1e-300)
            is_at_kink = newton.curvature.is_kinked & (sizes.target_error is None)
            excess = float(np.where(is_at_kink, 0, newton.error / target).max())
        if paths >= sizes.most or (excess <= 1 and paths >= sizes.least and not self.balance.excess.any()):
            return None
        growth = 2 ** np.ceil(np.log2(np.clip(excess, *np.sqrt(_GROWTHS)) ** 2))
        return int(min(growth * paths, sizes.most))


def step_down(bench: Workbench, settings: Stepping, paths: int) -> SearchEnd:
    """By Robbins and Monro's recursion, on `paths` fresh paths at its first iteration."""
    box, schedule = bench.space.box, make_schedule(settings, bench.space.box)
    trails = [
        robbins_monro(
            lambda x, k: -bench.required(x, bench.draw(paths * k**settings.growth)).gradient[0],
            box,
            x,
            schedule,
        )
        for x in make_starts(settings.starts, box, bench.stream.child("starts"))
    ]
    with bench.meter.allowing(bench.meter.left / 2):
        sample = bench.draw(min(bench.sizes.least, bench.affordable(4 * len(trails))))
        ends = [
            Contender(Balance.at(bench.required(schedule.estimate(x), sample), bench.space)) for x in trails
        ]
        valleys, has_ridge = distinct(bench, ends, sample)
        curvature = bench.curvature(valleys[0].balance, sample.paths, None)
    paths_taken = [list(trail) for trail in trails]
    return SearchEnd(
        valleys[0].x, valleys[0].balance, curvature, paths_taken, False, valleys if has_ridge else []
    )
