"""A pilot run that finds after how many steps a path has forgotten its start, or that it never does.

An old path and a fresh one get the same random numbers. Once they have met, the fresh one is as steady as
the old one, so the longest of thousands of such meetings sizes the warm-up. Some models forget although such
copies stay apart, as those with a clock or a running total do. For them the measure's batch means decide.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from glrsim.arrays import Floats
from glrsim.conditioning.crossings import moves_with
from glrsim.distributions.keyed import KeyedDraws, path_keys
from glrsim.errors import InputError, RunError, listing
from glrsim.gradients.paths.long_walk import LongWalker
from glrsim.gradients.paths.steps import Pass
from glrsim.gradients.sample_size import rounded_up
from glrsim.models.process.path import StagedPath, Window, mean_track
from glrsim.streams import Stream
from glrsim.symbolic.lags import as_lag

_PATHS, _BATCHES = 32, 512
_AGES = (64, 16, 4, 1)  # the walker's reach over each age tried. The last is only for copies that nearly met
_NEARLY_ALL = 0.75  # of the copies; at a load of 1, about a third of a queue's meet
_AGE_PER_MEETING = 4  # at least, or the old path may itself not be steady
_MOST_PAIRS, _FEWEST_PAIRS, _PAIR_STEPS = 1 << 12, 1 << 7, 1 << 25
_MET = 1e-4  # of a carried value's spread
_ROUNDING = 1e-12
_NUDGE = 1e-3  # of a value that starts at its fixed point
_CHECK_GROWTH = 1.25  # of the steps between looks at the pairs
# One copy in 4,096 outlasts the longest meeting. If that falls geometrically, 4 in a million outlast this.
_WARM_UP_PER_MEETING = 1.5
_WARM_UP_PER_FEW_MEETINGS = 3  # for the longest of _PATHS meetings, which is about half as long
_UNUSUAL = 1 / 64  # of the copies: the square root of one in _MOST_PAIRS
_FEWEST_USUAL_STEPS, _HEAVY_TAIL = 8, 12
_WINDOW_PER_WARM_UP = 3  # a longer one wastes less warm-up, but adds to the variance of a score
_WARM_UP_PER_BATCH = 4  # for batches that are as good as independent
_START_UP_STEPS = 1 << 22
_GROWTH = 1.5  # of a size, from the second eighth of a run to the last: 2.2 for a random walk, 5 for a drift
_GROWING = (
    "the measure settles, but {} kept growing. That is as it should be for a running total; otherwise the "
    "system is unstable, and has no steady state."
)
_FEWEST_BATCHES = 16  # of a path, for their correlation to say anything
_SIZES_TO_PASS = 3  # the longest batches, and those of half and a quarter that length
_MOST_CORRELATION = 0.1  # of neighbours; batches then last about five times as long as the memory does
_DOUBT = 4  # standard errors
_BATCH_ROUNDING = 1e-7  # of the mean


@dataclass(frozen=True)
class Settled:
    window: Window
    warning: str | None = None


@dataclass(frozen=True)
class Meetings:
    """Of fresh copies with their old paths."""

    share: float
    steps: int  # until all had met, or until the search gave up
    usual_steps: int  # until all but a few had

    @property
    def tail(self) -> float:
        """About 2 for thousands of copies whose meeting times have a geometric tail, and more for a power."""
        return self.steps / max(self.usual_steps, _FEWEST_USUAL_STEPS)


def find_window(path: StagedPath, values: Floats) -> Settled:
    """Raises InputError if there is no steady state."""
    if not path.carried:
        return Settled(Window(0, 1))
    pilot = _Pilot(path, values)
    for share in _AGES:
        age = pilot.walker.reach // share
        memories, means = pilot.batches(age, _BATCHES)
        late, old = means[:, _BATCHES // 2 :], memories[:, _BATCHES // 2 :]
        if not (np.isfinite(late).all() and np.isfinite(old).all()):
            raise InputError(
                f"there is no steady state: within {age:,} steps, values become infinite or undefined. Look "
                "for a recursion that explodes, or a log or root of a negative number."
            )
        met = pilot.meet(old, _PATHS, age // _AGE_PER_MEETING)
        if met.share == 1:
            pairs = min(max(_PAIR_STEPS // met.steps, _FEWEST_PAIRS), _MOST_PAIRS)
            met = pilot.meet(old, pairs, age // _AGE_PER_MEETING)
        if met.share == 1:
            return _after_meeting(met)
        growing = _growing(path, memories)
        if met.share < _NEARLY_ALL or share == _AGES[-1]:
            # A measure of what grows may only be drifting to a limit, as an unstable queue's idleness does.
            is_apart_from_growth = not growing or (np.ptp(late) > 0 and pilot.measures_meet(old, met.steps))
            if is_apart_from_growth and (size := settle(late)):
                shortest = _WARM_UP_PER_BATCH * size * age // _BATCHES
                if window := pilot.past_start_up(shortest, age, tapered_means(late)):
                    return Settled(window, _GROWING.format(growing) if growing else None)
            if share <= _AGES[-2]:
                break
    raise InputError(_unsettled(growing, age))


def window_at(path: StagedPath, values: Floats) -> Window:
    """The path's window, with a longer warm-up if these values need one. It costs about 20 paths.

    Raises RunError if they need a far longer one, or have no steady state.
    """
    window = path.window
    assert window
    if not path.carried:
        return window
    if window.is_tapered:
        return replace(window, warm_up=max(window.warm_up, find_window(path, values).window.warm_up))
    pilot, age = _Pilot(path, values), window.warm_up
    while age <= max(pilot.walker.reach // _AGES[1], window.warm_up):
        met = pilot.meet(pilot.batches(age, 1)[0], _PATHS, max(age // 2, 1))
        if met.share == 1:
            return replace(window, warm_up=max(window.warm_up, _WARM_UP_PER_FEW_MEETINGS * met.steps))
        age *= 4
    raise RunError(f"at these values there is no steady state, or none within {age // 4:,} steps.")


def _after_meeting(met: Meetings) -> Settled:
    """A longer tail of the meeting times takes a wider margin."""
    margin = max(_WARM_UP_PER_MEETING, min(met.tail, _HEAVY_TAIL) / 2)
    warning = (
        f"most paths forget their start within {met.usual_steps:,} steps, but some took {met.steps:,}. With "
        "so heavy a tail a start-up bias may remain."
    )
    return Settled(_window(margin * met.steps), warning if met.tail > _HEAVY_TAIL else None)


def _window(warm_up: float, is_tapered: bool = False) -> Window:
    return Window(rounded_up(warm_up), _WINDOW_PER_WARM_UP * rounded_up(warm_up), is_tapered)


class _Pilot:
    def __init__(self, path: StagedPath, values: Floats) -> None:
        self.path, self.walker = path, LongWalker(path, Pass(values, (mean_track(path),)))
        self.generator = Stream(0, ("pilot", "steady")).generator()
        self.draws = self._new_draws(_PATHS)
        self.fresh = self.walker.start(self.draws).memory

    def _new_draws(self, size: int) -> KeyedDraws:
        return KeyedDraws(path_keys(self.generator, size))

    def batches(self, steps: int, count: int) -> tuple[Floats, Floats]:
        """The carried values after each batch, (values, batches, paths), and the means, (paths, batches)."""
        bundle, size = self.walker.bundle(self.draws, self.fresh), steps // count
        memories, means = [], []
        for batch in range(count):
            self.walker.advance(bundle, bundle.everyone, batch * size, size)
            memories.append(bundle.memory.copy())
            means.append(bundle.sums[0] / size)
            bundle.sums[:] = 0
        return np.stack(memories, axis=1), np.stack(means, axis=1)

    def meet(self, old: Floats, pairs: int, most: int) -> Meetings:
        """Within `most` steps. A copy starts as its old path did, so it has the same `per_subject` draws."""
        batches = np.unique(np.linspace(old.shape[1] - 1, 0, pairs // _PATHS).astype(int))
        aged = old[:, batches].reshape(len(old), -1)
        fresh = np.tile(self.fresh, len(batches))
        with np.errstate(all="ignore"):
            self._nudge(fresh, aged)
            spread = np.abs(aged - aged.mean(1, keepdims=True)).mean(1)
            distance = np.nan_to_num(np.abs(aged - fresh).mean(1))
            tolerance = _MET * np.maximum(spread, _MET * distance) + _ROUNDING * np.abs(aged).mean(1)
            draws = self._new_draws(aged.shape[1])
            copies = [self.walker.bundle(draws, each) for each in (aged, fresh)]
            apart, done, usual = copies[0].everyone, 0, 0
            while len(apart) and done < most:
                end = min(max(int(_CHECK_GROWTH * done), done + 1), most)
                usual = end if len(apart) > _UNUSUAL * aged.shape[1] else usual
                for each in copies:
                    self.walker.advance(each, apart, done, end - done)
                gaps = np.abs(copies[0].memory[:, apart] - copies[1].memory[:, apart])
                apart, done = apart[~(gaps <= tolerance[:, None]).all(0)], end
        return Meetings(1 - len(apart) / aged.shape[1], done, usual)

    def measures_meet(self, old: Floats, steps: int) -> bool:
        """Whether after these steps, and for as many again, fresh copies earn what their old paths do."""
        draws, earned = self._new_draws(_PATHS), []
        for memory in (old[:, -1], self.fresh):
            bundle = self.walker.bundle(draws, memory)
            self.walker.advance(bundle, bundle.everyone, 0, steps)
            bundle.sums[:] = 0
            self.walker.advance(bundle, bundle.everyone, steps, steps)
            earned.append(bundle.sums[0])
        return bool(np.abs(earned[0] - earned[1]).max() <= _MET * earned[0].std())

    def _nudge(self, fresh: Floats, aged: Floats) -> None:
        """A value that starts at its fixed point stays there, but its derivative takes time to settle."""
        moves = self.path.stages[self.walker.loop].moves
        for row, own, each, move in zip(fresh, aged, self.path.carried, moves, strict=True):
            if (
                np.allclose(row, own, rtol=_ROUNDING, atol=0)
                and moves_with(move, each)
                and move.diff(each) != 1
            ):
                row += _NUDGE * np.where(row == 0, 1, row)

    def past_start_up(self, warm_up: int, age: int, long_run: Floats) -> Window | None:
        """The second of two doubling windows in a row whose means agree with the long run's."""
        passed = False
        while warm_up <= age // _AGE_PER_MEETING:
            window = _window(warm_up, is_tapered=True)
            size = max(_START_UP_STEPS // (window.warm_up + window.steps), _PATHS)
            walker = LongWalker(
                replace(self.path, window=window), Pass(self.walker.values, (mean_track(self.path),))
            )
            agrees = agree(walker.sums(self._new_draws(size))[0], long_run)
            if agrees and passed:
                return window
            passed, warm_up = agrees, 2 * warm_up
        return None


def _growing(path: StagedPath, memories: Floats) -> str:
    """The names of the carried values that do, but for clocks, which are the same on all paths."""
    eighths = np.abs(memories).reshape(len(memories), 8, -1).mean(2)
    grows = (eighths[:, -1] > _GROWTH * eighths[:, 1]) & (np.ptp(memories[:, -1], axis=1) > 0)
    return listing(dict.fromkeys(f"'{as_lag(each).of}'" for each in compress(path.carried, grows)), most=3)


def _unsettled(growing: str, steps: int) -> str:
    seen = "the measure had not settled"
    if growing:
        seen = f"{growing} kept growing, as a random walk does, or a queue with a load of 1 or more"
    return (
        f"there is no steady state, or none within reach: over a pilot run of {steps:,} steps, {seen}. "
        "Change the parameters, or ask for a 'mean' over a 'horizon'."
    )


def settle(batch_means: Floats) -> int | None:
    """The number of batches over which the paths forget, or None if they drift or never forget.

    `batch_means` is (paths, batches), for independent paths past their warm-up: 32 by 256 will do. A trend
    shows as halves that differ. A random walk, or a queue at a load of 1, shows as neighbouring batches that
    stay correlated however long they are. What all paths share, such as a season, counts for neither.
    """
    if not np.isfinite(batch_means).all():
        return None
    early, late = map(tapered_means, np.array_split(batch_means, 2, axis=1))
    if not agree(early, late, are_paired=True):
        return None
    own = batch_means - batch_means.mean(0)
    own -= own.mean(1, keepdims=True)
    if np.abs(own).max() <= _BATCH_ROUNDING * np.abs(batch_means).max():
        return 1
    sizes = [1 << k for k in range((own.shape[1] // _FEWEST_BATCHES).bit_length())]
    failed = [size for size in sizes if _are_correlated(own, size)]
    if set(failed) & set(sizes[-_SIZES_TO_PASS:]):
        return None
    return 2 * max(failed) if failed else 1


def tapered_means(batch_means: Floats) -> Floats:
    """Of each path, under Hann's taper, which leaves almost nothing of a cycle."""
    count = batch_means.shape[1]
    return batch_means @ (2 / count * np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2)


def agree(first: Floats, second: Floats, are_paired: bool = False) -> bool:
    """Whether two samples may have the same mean."""
    variance = sum(x.var(ddof=1) / len(x) for x in ([first - second] if are_paired else [first, second]))
    return bool(
        abs(first.mean() - second.mean()) <= _DOUBT * variance**0.5 + _BATCH_ROUNDING * abs(second.mean())
    )


def _are_correlated(deviations: Floats, size: int) -> bool:
    paths, count = len(deviations), deviations.shape[1] // size
    merged = deviations[:, : count * size].reshape(paths, count, size).mean(2)
    if not (power := np.mean(merged**2)):
        return False
    # Taking out a path's own mean lowers the correlation by 1 / (count − 1).
    correlation = np.mean(merged[:, 1:] * merged[:, :-1]) / power + 1 / (count - 1)
    return bool(correlation > _MOST_CORRELATION + _DOUBT / merged.size**0.5)
