"""Records simulated values as given data were recorded, for the bootstrap."""

from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset, Observed
from glrsim.data.survival import hazards

_CERTAIN = 1 - 1e-15  # a hazard whose logarithm is still finite


def recorded_like(data: Dataset, true: Floats, generator: np.random.Generator) -> Dataset:
    """With the same rounding, windows and missing values, and censored as the data might have been."""
    (low, high), missing, window = data.observed, data.observed.is_missing, data.limits
    new = Observed(true.copy(), true.copy())
    for k, (left, right) in enumerate(zip(*data.censored, strict=True)):
        seen = ~missing[k]
        if rounding := data.rounding_of(k):
            new.low[k], new.high[k] = rounding.interval(rounding.recorded(true[k]))
        # Censoring from the left is censoring from the right of the negated values.
        for sign, flags, near, far, entry, (own, other) in (
            (1, right, low, high, window.low, new),
            (-1, left, high, low, window.high, new[::-1]),
        ):
            if flags.any():
                times, limits = sign * np.where(flags, near[k], far[k]), np.full(len(data), np.inf)
                limits[seen] = _censoring_times(times[seen], flags[seen], sign * entry[k, seen], generator)
                beyond = (sign * true[k] >= limits) & np.isfinite(new.low[k] + new.high[k])
                own[k, beyond], other[k, beyond] = sign * limits[beyond], sign * np.inf
    new.low[missing], new.high[missing] = -np.inf, np.inf
    return replace(data, observed=new.within(window)[0])


def _censoring_times(
    times: Floats, censored: np.ndarray, entries: Floats, generator: np.random.Generator
) -> Floats:
    """The conditional bootstrap of Davison and Hinkley (1997, section 3.5).

    A censored row keeps its time. Any other draws one from the product-limit estimate of the censoring
    law, given that it is no earlier than the row's value.
    """
    at, shares = hazards(times, censored, entries, ties_stay=False)
    total = np.append(0, np.cumsum(-np.log1p(-np.minimum(shares, _CERTAIN))))
    reached = total[np.searchsorted(at, times)] + generator.exponential(size=len(times))
    return np.where(censored, times, np.append(at, np.inf)[np.searchsorted(total[1:], reached)])


def resampled(data: Dataset, generator: np.random.Generator) -> Dataset:
    """Independent rows drawn with replacement, which needs no model of how they were recorded."""
    if data.weights is None or (data.weights % 1).any():
        return data.take(np.sort(generator.integers(len(data), size=len(data))))
    counts = generator.multinomial(int(data.weights.sum()), data.weights / data.weights.sum())
    return replace(data, weights=counts.astype(float)).take(np.flatnonzero(counts))


def one_by_one(data: Dataset, by_subject: bool) -> tuple[Dataset, Ints]:
    """Each row, or each subject's series, as often as it occurred; and the row that each is a copy of."""
    if data.weights is None or (data.weights % 1).any():
        return data, np.arange(len(data))
    counts, plain = data.weights.astype(int), replace(data, weights=None)
    if not by_subject:
        return plain.take(rows := np.repeat(np.arange(len(data)), counts)), rows
    runs = [run for run in data.runs for _ in range(counts[run[-1]])]
    subjects, rows = np.repeat(np.arange(len(runs)), list(map(len, runs))), np.concatenate(runs)
    return replace(plain.take(rows), subjects=subjects), rows


def weights_vary_in_series(data: Dataset, given_rows: int) -> bool:
    """Then no series can be simulated whose rows occur that often."""
    if data.weights is None:
        return False
    return any(len(set(data.weights[run[given_rows:]])) > 1 for run in data.runs)
