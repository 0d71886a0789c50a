"""The law of a measure, from independent groups of outcomes or from its exact values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from glrsim.arrays import Bools, Floats, Ints
from glrsim.errors import RunError, listing
from glrsim.gradients.laws import smoothing
from glrsim.gradients.laws.tally import SAME, Outcomes, Tally, just_above, just_below
from glrsim.numerics.jackknife import jackknife_error, leaving_each_out, with_error
from glrsim.numerics.roots import least_whole

FEWEST_ON_ATOM = 3  # equal samples; two may be equal by the chance of rounding

FAR = 1e100  # the atom that stands for infinity, so that sums and differences stay defined

_NEAR_ZERO, _CLEAR_OF_ZERO = 1e-13, 1e-9  # of the largest value: what 0.3 − 0.1 − 0.2 leaves, and far more
_DOUBT = 4  # standard errors of the cdf within which a quantile may lie
_WIDE_STEP = 0.5  # of that range: one spacing so wide is a gap between the values
_FEWEST_BEYOND = 10
_STILL = 1e-9  # of the sum of all flows: a smaller one is rounding
# Hill's estimate of a tail's index ξ. The mean is infinite from 1, and the variance from 1/2.
_NO_MEAN, _NO_VARIANCE = 0.85, 0.5
_HILL_SCALES, _FEWEST_FOR_HILL = (2, 0.5, 0.125), 10  # times √n: a true power law shows at each of them


class MeasureLaw(ABC):
    """Each method gives (replicates, 1 + P, T): a quantity at T places, and then its derivatives.

    The first replicate is the estimate. Each further one leaves a group of samples out, and an exact law has
    none. NaN stands for a derivative that does not exist, and `doubts` then says why.
    """

    is_discrete = False  # whether every value is an atom

    def __init__(self) -> None:
        self.doubts: list[str] = []

    @abstractmethod
    def is_atom(self, values: Floats) -> Bools:
        """Whether each has a probability of its own."""

    @abstractmethod
    def cdf(self, at: Floats) -> Floats: ...

    @abstractmethod
    def mass(self, at: Floats) -> Floats:
        """The probability of exactly this value."""

    @abstractmethod
    def density(self, at: Floats) -> Floats:
        """Of the values that have no probability of their own."""

    @abstractmethod
    def quantile(self, levels: Floats) -> Floats:
        """The least value at which the cdf reaches the level."""

    @abstractmethod
    def shortfall(self, levels: Floats) -> Floats:
        """q + E(X − q)⁺ / (1 − level) at the quantile q (Rockafellar and Uryasev 2002).

        That is the mean of the highest 1 − level of the probability, which may take part of an atom.
        """

    def doubt(self, text: str, places: Floats) -> None:
        if len(places):
            self.doubts.append(text.format(listing((f"{x:g}" for x in places), most=3)))

    def without_derivative(self, found: Floats, moves: Bools, at: Floats) -> Floats:
        """Where a parameter moves an atom, (P, T), that lies on the point."""
        found[:, 1:][:, moves] = np.nan
        self.doubt(
            "a parameter moves the value {}, which has a probability of its own, so the law has no "
            "derivative in it at that point. Ask beside it.",
            at[moves.any(0)],
        )
        return found


class TalliedLaw(MeasureLaw):
    """A single group is an exact law. If `is_weighted`, the levels are states and not samples."""

    def __init__(self, groups: Sequence[Outcomes], is_weighted: bool = False) -> None:
        super().__init__()
        if any(np.isnan(each.levels).any() or not np.isfinite(each.rows).all() for each in groups):
            raise RunError(
                "some samples of the measure or of its derivative are not finite. Look for a log or root of "
                "a negative number, a division by zero or an overflow in the model."
            )
        self.has_infinity = any(np.isinf(each.levels).any() for each in groups)
        if self.has_infinity:
            groups = [Outcomes(each.levels.clip(-FAR, FAR), each.rows) for each in groups]
        self.tallies = [Tally(each) for each in _with_true_zeros(groups)]
        self.is_exact, self.count = len(groups) == 1, len(groups[0].rows) // 2
        self.totals = leaving_each_out(np.array([each.total for each in self.tallies]))[..., None]
        kept = [each.outcomes.levels[each.outcomes.rows[0] > 0] for each in self.tallies]
        self.seen = np.sort(np.concatenate(kept), kind="stable")
        self.is_weighted = is_weighted or self.is_exact
        self.is_discrete = self.is_weighted or not (self.seen % 1).any()

    @cached_property
    def repeats(self) -> tuple[Floats, Floats]:
        """The distinct values, and how often each was seen."""
        firsts = np.flatnonzero(np.append(True, self.seen[1:] > just_above(self.seen[:-1])))
        return self.seen[firsts], np.diff(firsts, append=len(self.seen))

    @cached_property
    def atoms(self) -> Floats:
        values, counts = self.repeats
        return values if self.is_discrete else values[counts >= FEWEST_ON_ATOM]

    def is_atom(self, values: Floats) -> Bools:
        return np.searchsorted(self.atoms, just_above(values), "right") > np.searchsorted(
            self.atoms, just_below(values), "right"
        )

    def cdf(self, at: Floats) -> Floats:
        found = self._changes(self._up_to(just_above(at)))
        found[:, 1:] -= self._passing(at, 1)
        if not self.is_weighted:
            below = np.searchsorted(self.seen, just_above(at), "right")
            fewer = np.minimum(below, len(self.seen) - below)
            self.doubt(
                f"fewer than {_FEWEST_BEYOND} samples lie beyond {{}}, so the standard errors there may be "
                "far too small. Take more samples.",
                at[(fewer > 0) & (fewer < _FEWEST_BEYOND)],
            )
        return self.without_derivative(found, self._moves(at), at)

    def mass(self, at: Floats) -> Floats:
        """An atom also gains what flows into it, as at the 0 of max(0, x)."""
        on_atom = self.is_atom(at)
        found = self._changes(self._on(at) * on_atom)
        found[:, 1:, on_atom] += self._passing(at[on_atom], -1) - self._passing(at[on_atom], 1)
        return self.without_derivative(found, self._moves(at), at)

    def density(self, at: Floats) -> Floats:
        """On an atom it is the limit from above, or from below where nothing lies just above."""
        if not self._smoother:
            return np.zeros((len(self.totals), 1 + self.count, len(at)))
        sides = np.where(self._smoother.reaches(at, 1), 1, -1)
        found = self._changes(self._smoothed(at, 1, sides, knot=True))
        if self.has_flows:
            found[:, 1:] -= self._shares(self._smoothed(at, 2, sides))[:, 1 + self.count :]
        return found

    def _passing(self, at: Floats, side: int) -> Floats | float:
        """How fast each parameter moves probability upwards past a point, or past that side of an atom."""
        if not (self._smoother and self.has_flows):
            return 0.0
        return self._shares(self._smoothed(at, 1, np.full(len(at), side)))[:, 1 + self.count :]

    def _smoothed(self, at: Floats, order: int, sides: Ints, knot: bool = False) -> Floats:
        assert self._smoother
        found, sides = np.zeros((*self.totals.shape[:2], len(at))), sides * self.is_atom(at)
        for side in np.unique(sides).tolist():
            found[..., sides == side] = self._smoother.slopes(at[sides == side], order, side=side, knot=knot)
        self._doubt_smoothing(at)
        return found

    def quantile(self, levels: Floats) -> Floats:
        """On an atom the derivative is the atom's own speed. Elsewhere it is −(∂F/∂θ) / f."""
        places = self._inverse(levels)
        for level in levels[(np.abs(places) == FAR).any(0) & self.has_infinity][:1]:
            self._refuse_infinite(f"the {level:g} quantile", "Ask for a level nearer the finite values")
        found, on_atom = np.zeros((len(places), 1 + self.count, len(levels))), self.is_atom(places[0])
        if not on_atom.all():
            places[:, ~on_atom] = self._linearised(places[0, ~on_atom], levels[~on_atom])
        found[:, 0] = places
        if self.count:
            found[:, 1:, on_atom] = self._speeds(places[0, on_atom])
        if self.count and not on_atom.all():
            own = places[:, ~on_atom]
            found[:, 1:, ~on_atom] = np.nan
            if self._smoother:
                slopes = self._shares(self._smoother.slopes(own[0], 1, own))
                moved = self._changes(self._at_own(Tally.up_to, own))[:, 1:]
                with np.errstate(all="ignore"):
                    found[:, 1:, ~on_atom] = (slopes[:, 1 + self.count :] - moved) / slopes[:, :1]
                self._doubt_smoothing(own[0])
            self.doubt(
                "too few samples lie near the {} quantile to show its derivative. Take more samples.",
                levels[~np.isfinite(found).all((0, 1))],
            )
        return found if self.is_exact else self._allowing_for_steps(found, levels, on_atom)

    def shortfall(self, levels: Floats) -> Floats:
        """The quantile minimises the formula, so its own move adds nothing, unless an atom carries it."""
        if self.has_infinity and self.seen[-1] == FAR:
            self._refuse_infinite("every shortfall", "Ask for a quantile")
        places = self._inverse(levels)
        sums = self._at_own(lambda tally, z: np.concatenate(tally.beyond(z)), just_above(places))
        tail, excess = np.split(sums, 2, axis=1)
        found = self._changes(excess + tail * (SAME * np.abs(places))[:, None])
        if self.count:
            shares, on = self._shares(tail), self._at_own(_on, places)
            from_atom = (1 - levels - shares[:, :1]) * on[:, 1 + self.count :] / on[:, :1]
            found[:, 1:] += shares[:, 1 + self.count :] + from_atom
        found /= 1 - levels
        found[:, 0] += places
        return found if self.is_exact else self._judging_tail(found)

    def mean(self) -> Floats:
        """(replicates, 1 + P)."""
        if self.has_infinity:
            self._refuse_infinite("its mean", "Ask for a quantile")
        sums = np.array([each.outcomes.rows @ each.outcomes.levels for each in self.tallies])
        found = self._changes(leaving_each_out(sums)[..., None])
        found[:, 1:] += self._shares(self.totals)[:, 1 + self.count :]
        return found[..., 0]

    def among_finite(self, levels: Floats) -> Floats:
        """The levels of the whole law at which its finite values have these."""
        return np.mean(self.seen == -FAR) + levels * np.mean(np.abs(self.seen) != FAR)

    def _refuse_infinite(self, what: str, remedy: str) -> None:
        raise RunError(
            f"the measure is infinite in {np.mean(np.abs(self.seen) == FAR):.1%} of the draws, and so is "
            f"{what}. {remedy}, or cap the measure with min()."
        )

    def _up_to(self, at: Floats) -> Floats:
        return leaving_each_out(np.array([each.up_to(at) for each in self.tallies]))

    def _on(self, at: Floats) -> Floats:
        return leaving_each_out(np.array([_on(each, at) for each in self.tallies]))

    def _at_own(self, sums: Callable[[Tally, Floats], Floats], places: Floats) -> Floats:
        """(replicates, rows, T), for (replicates, T) places."""
        total: Floats = np.zeros(1)
        for group, tally in enumerate(self.tallies):
            own = sums(tally, places).swapaxes(0, 1).copy()
            own[1 + group : 2 + group] = 0
            total = total + own
        return total

    def _shares(self, sums: Floats) -> Floats:
        return sums / self.totals[:, :1]

    def _changes(self, sums: Floats) -> Floats:
        """A mean, and how the shifts change it. As they must add up to 0, their sum is a control variate."""
        shares, whole = self._shares(sums[:, : 1 + self.count]), self._shares(self.totals)
        shares[:, 1:] -= whole[:, 1 : 1 + self.count] * shares[:, :1]
        return shares

    @cached_property
    def _flows(self) -> Floats:
        """(P,): the sums of their sizes."""
        return np.sum([np.abs(each.outcomes.rows[1 + self.count :]).sum(1) for each in self.tallies], axis=0)

    @property
    def has_flows(self) -> bool:
        return bool(self._flows.any())

    def _moves(self, at: Floats) -> Bools:
        return (np.abs(self._on(at)[0, 1 + self.count :]) > _STILL * self._flows[:, None]) & self.is_atom(at)

    def _speeds(self, atoms: Floats) -> Floats:
        on = self._on(atoms)
        on = np.where(on[:, :1] > 0, on, on[0])
        return on[:, 1 + self.count :] / on[:, :1]

    @cached_property
    def _smoother(self) -> smoothing.Smoother | None:
        spread = self.seen[~self.is_atom(self.seen)] if len(self.atoms) else self.seen
        if len(spread) < smoothing.FEWEST_SAMPLES:
            return None
        if not len(self.atoms):
            return smoothing.Smoother(self.tallies, spread)
        own = (each.outcomes for each in self.tallies)
        return smoothing.Smoother([Tally(x.only(~self.is_atom(x.levels))) for x in own], spread)

    def _doubt_smoothing(self, at: Floats) -> None:
        assert self._smoother
        self.doubt(
            "the density has a jump, a kink or a peak too near {} for these samples, so what rests on it "
            "there may be off by more than its standard error. Take more samples, or ask beside it.",
            at[np.isin(at, self._smoother.rough)],
        )

    def _inverse(self, levels: Floats) -> Floats:
        """(replicates, T), by bisection among the values seen."""
        goal = self.totals[:, 0] * levels * (1 - SAME)

        def is_reached(ranks: Ints) -> Bools:
            return self._at_own(lambda tally, z: tally.up_to(z)[:1], self.seen[ranks])[:, 0] >= goal

        return self.seen[least_whole(is_reached, -1, np.full(goal.shape, len(self.seen) - 1))]

    def _linearised(self, places: Floats, levels: Floats) -> Floats:
        """Replicates from the cdf's change over the density. Single spacings would make them noisy."""
        reach = np.minimum(
            _DOUBT * np.sqrt(levels * (1 - levels) / len(self.seen)), np.minimum(levels, 1 - levels) / 2
        )
        low, high = (self._inverse(levels + way * reach)[0] for way in (-1, 1))
        cdf = self._shares(self._up_to(places))[:, 0]
        return places - (cdf - cdf[0]) * (high - low) / (2 * reach)

    def _allowing_for_steps(self, found: Floats, levels: Floats, on_atom: Bools) -> Floats:
        """A quantile moves in steps among atoms or across a gap, which leaving a group out may not show."""
        places, values = found[0, 0], self.repeats[0]
        edges = (self._shares(self._up_to(edge(places)))[:, 0] for edge in (just_below, just_above))
        reach = _DOUBT * np.maximum(*map(jackknife_error, edges))
        ends = [self._inverse(np.clip(levels + way * reach, 0, 1))[0] for way in (-1, 1)]
        is_torn = np.zeros(len(levels), dtype=bool)
        for index, (low, high) in enumerate(zip(*ends, strict=True)):
            near = values[(values >= just_below(low)) & (values <= high)]
            step, q = np.diff(near).max(initial=0), places[index]
            is_gap = step > _WIDE_STEP * (high - low) and len(near) > _FEWEST_BEYOND
            if on_atom[index] or is_gap:
                error = (max(high - q, q - low) + step) / _DOUBT if step else 0.0
                found[:, 0, index] = with_error(q, error, len(found))
                is_torn[index] = step >= _WIDE_STEP * (high - low) > SAME * abs(q)
            if is_gap and not on_atom[index]:
                found[:, 1:, index] = np.nan
        self.doubt(
            "the {} quantile is at the edge of an atom or of a gap between the values, and these samples do "
            "not tell on which side. Take more samples, or ask for another level.",
            levels[is_torn],
        )
        return found

    def _judging_tail(self, found: Floats) -> Floats:
        if self.is_weighted:
            return found
        index = _tail_index(self.seen)
        if index > _NO_MEAN:
            found[:] = np.nan
            self.doubts.append(
                f"the chance of a value above x falls only like x^-{1 / index:.2g}, so the tail seems to "
                "have no mean. The shortfall is then infinite, and is left empty. "
                "Ask for quantiles, or cap the measure with min()."
            )
        elif index > _NO_VARIANCE:
            self.doubts.append(
                f"the chance of a value above x falls only like x^-{1 / index:.2g}, so the tail seems to "
                "have no variance. The shortfall may be low by far more than its standard error."
            )
        return found


def _on(tally: Tally, at: Floats) -> Floats:
    return tally.up_to(just_above(at)) - tally.up_to(just_below(at))


def _with_true_zeros(groups: Sequence[Outcomes]) -> Sequence[Outcomes]:
    """What rounding leaves of a sum that is 0 stands far apart from all true values."""
    sizes = np.abs(np.concatenate([each.levels for each in groups]))
    largest = sizes.max(where=sizes != FAR, initial=0)
    small = sizes[(sizes > 0) & (sizes < _CLEAR_OF_ZERO * largest)]
    if (
        not len(small)
        or small.max() > _NEAR_ZERO * largest
        or np.mean(sizes >= _CLEAR_OF_ZERO * largest) < 0.01
    ):
        return groups
    return [Outcomes(np.where(np.abs(x.levels) <= small.max(), 0.0, x.levels), x.rows) for x in groups]


def _tail_index(values: Floats) -> float:
    """The least of Hill's (1975) estimates at a few depths of the sorted values, taken from their median."""
    excess, found = values[len(values) // 2 :] - values[len(values) // 2], []
    for scale in _HILL_SCALES:
        count = max(int(scale * np.sqrt(len(values))), _FEWEST_FOR_HILL)
        if count >= len(excess) or excess[-count - 1] <= 0:
            continue
        found.append(float(np.log(excess[-count:] / excess[-count - 1]).mean()))
    return min(found, default=0.0)
