"""Each subject's likelihood, with its effects integrated out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, RowEstimates
from glrsim.likelihood.random_effects.rows import SubjectRows
from glrsim.likelihood.random_effects.rules import (
    Centres,
    DefensivePoints,
    Nodes,
    even_nodes,
    find_centres,
    quadrature,
)
from glrsim.numerics.points import group_size
from glrsim.streams import Stream

_ORDERS = (5, 7, 11, 15, 21, 31, 45, 65, 95, 141, 211, 317, 475)
_EVEN_ORDERS = _ORDERS[6:]  # for one effect with several hills, or a shape that suits no centred rule
_PILOT_ORDERS = {1: 7, 2: 5, 3: 3}  # by the number of effects; more get the rule for cubics
_MOST_NODES = 2_500  # beyond them Sobol points are cheaper
_AGREEMENT = 2e-3  # between two orders: in the log-likelihood, and in standard errors of the estimate
_ROUNDING = 1e-10  # of the log-likelihood; at their maximum, the scores of equal subjects are nothing else
_CENTRING = (0.05, 1e-3)  # in a pilot and after it, in standard deviations; a rule forgives most of it
_NEAR_PER_WIDE = 2  # Sobol points around a centre, for each one that spans all values of the effects
_SCOUTS = 256  # points of the second kind, on which a second hill is looked for
_FAR, _FAINT = 7.0, 9.0  # a point so many standard deviations out must be lower by this, in logarithms
_NIL = -50.0  # a log weight
_SUBJECTS_PER_PARAMETER = 3  # with fewer, the subjects' scores cannot show which parameters are identified

Rule = Callable[[Centres], Nodes]


def has_few_subjects(rows: SubjectRows) -> bool:
    return len(rows) <= _SUBJECTS_PER_PARAMETER * len(rows.parameters.free)


@dataclass(frozen=True, eq=False)
class SubjectLikelihood(Likelihood):
    """By quadrature of this order, or with None on Sobol points. Only `tuned` checks the order.

    Its rows are the subjects. If those are few, each is shared out among its own rows.
    """

    rows: SubjectRows
    rough: Bools
    order: int | None
    is_pilot: bool = False
    is_even: bool = False  # the nodes span all values of the effect, in place of a centred rule

    is_dear_afar = True  # where the centres take long to find

    @classmethod
    def pilot(cls, rows: SubjectRows, rough: Bools) -> "SubjectLikelihood":
        return cls(rows, rough, _PILOT_ORDERS.get(len(rows.effects.inputs), 1), True)

    @property
    def is_exact(self) -> bool:  # type: ignore[override]
        return self.order is not None

    @property
    def cost(self) -> float:  # type: ignore[override]
        return 4.0 * len(self.rows.rows)

    def tuned(self, theta: Floats, samples: int, stream: Stream) -> "SubjectLikelihood":
        """At the least order that the next one confirms, and else on Sobol points."""
        size, sampled = (
            len(self.rows.effects.inputs),
            replace(self, order=None, is_pilot=False, is_even=False),
        )
        options = [replace(sampled, order=order) for order in _ORDERS[:-3] if order**size <= _MOST_NODES]
        if len(options) < 2 or not self.rows.is_defined(theta):
            return sampled
        centres = self.centres(theta, None, _CENTRING[1])
        even = [replace(sampled, order=order, is_even=True) for order in _EVEN_ORDERS if size == 1]
        centred = [] if self.is_even or self._has_other_hill(theta, centres, stream) else options
        return self._confirmed(centred, theta, centres) or self._confirmed(even, theta, centres) or sampled

    def _rule(self, centres: Centres) -> Nodes:
        return (even_nodes if self.is_even else quadrature)(centres, self.order or 1)

    def _confirmed(
        self, options: list["SubjectLikelihood"], theta: Floats, centres: Centres
    ) -> "SubjectLikelihood | None":
        last = None
        for before, each in zip([self, *options], options, strict=False):
            found = self._estimates(theta, [each._rule(centres)], True)
            if not found.usable:
                break
            if last:
                change = np.nan_to_num(found.score - last.score)
                change *= np.abs(change * theta) > _ROUNDING * abs(found.loglik)
                shift = np.linalg.norm(found.directions(~self.rough).T @ change)
                if abs(found.loglik - last.loglik) < _AGREEMENT and shift < _AGREEMENT:
                    is_kept = not self.is_pilot and self.is_even == before.is_even
                    return self if is_kept and (self.order or 0) >= (before.order or 0) else before
            last = found
        return None

    def refined(self) -> "SubjectLikelihood | None":
        return replace(self, order=_ORDERS[_ORDERS.index(self.order) + 1]) if self.order else None

    def _has_other_hill(self, theta: Floats, centres: Centres, stream: Stream) -> bool:
        subjects, size = centres.mode.shape
        scores = DefensivePoints(size, subjects, 1, _SCOUTS, stream)(centres).scores
        heights, top = self.rows.heights(theta, scores), self.rows.heights(theta, centres.mode.T[:, None])
        return bool(((centres.squared_distances(scores) > _FAR**2) & (heights > top - _FAINT)).any())

    def centres(self, theta: Floats, last: Centres | None, tolerance: float) -> Centres:
        """From where they last were, for each subject that is still higher there than at its prior's mode."""
        heights, start = (
            partial(self.rows.heights, theta),
            Centres.prior(len(self.rows), len(self.rows.effects.inputs)),
        )
        if last:
            old, middle = heights(np.stack([last.mode.T, start.mode.T], axis=1))
            start = last.where(old > middle, start)
        return find_centres(heights, start, tolerance)

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        rows, last, near = self.rows, list[Centres](), group_size(samples, groups, "sobol")
        rules: list[Rule] = [self._rule]
        if self.order is None:
            shape = (len(rows.effects.inputs), len(rows), near, max(near // _NEAR_PER_WIDE, 1))
            rules = [DefensivePoints(*shape, stream.child(group)) for group in range(groups)]

        @np.errstate(all="ignore")
        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            if not rows.is_defined(theta):
                units = len(rows.rows) if has_few_subjects(rows) else len(rows)
                return RowEstimates.exact(
                    np.full(units, np.nan), np.full((units, len(theta) * gradient), np.nan)
                )
            if self.is_even:
                return self._estimates(theta, [self._rule(Centres.prior(len(rows), 1))], gradient)
            last[:] = [self.centres(theta, next(iter(last), None), _CENTRING[not self.is_pilot])]
            return self._estimates(theta, (rule(last[0]) for rule in rules), gradient)

        return evaluate

    def _estimates(self, theta: Floats, groups: Iterable[Nodes], gradient: bool) -> RowEstimates:
        rows = self.rows
        logs, scores = map(
            np.array, zip(*(self._integrals(theta, each, gradient) for each in groups), strict=True)
        )
        top = np.nan_to_num(logs.max(0), neginf=0)
        densities = np.exp(logs - top)
        if not has_few_subjects(rows):
            slopes = densities[:, None] * rows.by_subject(scores)
            return RowEstimates.from_groups(densities, slopes.swapaxes(1, 2), top).weighted(rows.weights)
        owners, shares = rows.owners, 1 / rows.sizes[rows.owners]
        slopes = densities[:, None, owners] * scores
        found = RowEstimates.from_groups(densities[:, owners], slopes.swapaxes(1, 2), top[owners])
        found = replace(
            found, log_density=found.log_density * shares, density_noise=found.density_noise * shares
        )
        return found.weighted(None if rows.weights is None else rows.weights[owners])

    def _integrals(self, theta: Floats, nodes: Nodes, gradient: bool) -> tuple[Floats, Floats]:
        """Each subject's log-likelihood, and each row's score (P, rows) averaged over the effects."""
        rows = self.rows
        top, total = np.full(len(rows), -1e300), np.zeros(len(rows))
        sums = np.zeros((len(theta) * gradient, len(rows.rows)))
        for chunk, log_density, scores in rows.at(theta, nodes.scores, gradient):
            terms = rows.by_subject(log_density) + nodes.log_weight[chunk]
            # Far out, where the weight is nil, a formula may overflow.
            terms[np.isnan(terms) & (nodes.log_weight[chunk] < _NIL)] = -np.inf
            higher = np.maximum(top, terms.max(0))
            fall, weights, top = np.exp(top - higher), np.exp(terms - higher), higher
            total = fall * total + weights.sum(0)
            if gradient:
                by_row = weights[:, rows.owners]
                added = np.einsum("kt,pkt->pt", by_row, scores)
                if not np.isfinite(added).all():
                    added = np.where(by_row > 0, by_row * scores, 0).sum(1)
                sums = sums * fall[rows.owners] + added
        return np.log(total) + top, sums / np.where(total > 0, total, 1)[rows.owners]
