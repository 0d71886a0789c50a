"""Estimates of a distribution from censored and truncated values, with no model."""

import numpy as np

from glrsim.arrays import Floats

_ITERATIONS = 2_000
_SETTLED = 1e-6  # a change in the cdf that no figure shows


def hazards(times: Floats, events: np.ndarray, entries: Floats, *, ties_stay: bool) -> tuple[Floats, Floats]:
    """The times of events, and the share of those at risk that have one at each (Kaplan and Meier 1958).

    A row is at risk from its entry to its time. `ties_stay` says whether one that ends without an event
    is still at risk at that very time.
    """
    at, counts = np.unique(times[events], return_counts=True)
    left = np.searchsorted(np.sort(times[~events]), at, "left" if ties_stay else "right")
    at_risk = np.searchsorted(np.sort(entries), at, "right") - left - (np.cumsum(counts) - counts)
    return at, counts / np.maximum(at_risk, counts)


def kaplan_meier(times: Floats, events: np.ndarray, entries: Floats) -> tuple[Floats, Floats]:
    """The times of events, and the chance of outlasting each."""
    at, shares = hazards(times, events, entries, ties_stay=True)
    return at, np.cumprod(1 - shares, dtype=float)


def turnbull(low: Floats, high: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats, Floats]:
    """The two ends of each interval that holds mass, and the chance of lying beyond it.

    Turnbull's (1976) self-consistency iteration, for closed intervals within their windows.
    """
    ends = np.concatenate([low, high])
    order = np.argsort(ends, kind="stable")
    innermost = np.flatnonzero((order[:-1] < len(low)) & (order[1:] >= len(low)))
    starts, stops = ends[order[innermost]], ends[order[innermost + 1]]
    spans = [np.searchsorted(starts, low), np.searchsorted(stops, high, "right")]
    spans += [np.searchsorted(stops, below), np.searchsorted(starts, above, "right")]
    (first, last, opens, closes), counts = np.unique(spans, axis=1, return_counts=True)

    def spread(start: np.ndarray, stop: np.ndarray, amounts: Floats) -> Floats:
        size = len(starts) + 1
        return np.cumsum(np.bincount(start, amounts, size) - np.bincount(stop, amounts, size))[:-1]

    cdf = np.linspace(0, 1, len(starts) + 1)
    for _ in range(_ITERATIONS):
        seen = spread(first, last, counts / np.maximum(cdf[last] - cdf[first], 1e-12))
        drawn = counts / np.maximum(cdf[closes] - cdf[opens], 1e-12)  # with those that the window hid
        mass = np.diff(cdf) * (seen + drawn.sum() - spread(opens, closes, drawn))
        before, cdf = cdf, np.append(0, np.cumsum(mass) / mass.sum())
        if np.abs(cdf - before).max() < _SETTLED:
            break
    return starts, stops, np.maximum(1 - cdf[1:], 0)
