"""Whether a chain has a further level beyond the cut of an open range: a stretch in which it rises again.

One variable is held at each of many heights, the others settle, and its drift is averaged over their law.
That law is the steady state of the induced chain, whose moves leave the held variable as it is.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from glrsim.arrays import Floats, Ints
from glrsim.models.chain.recurrence import FAR, drift_of
from glrsim.models.chain.space import Space
from glrsim.symbolic.grids import TooManyCellsError, crossings, resolved

_HEIGHTS, _MOST_HEIGHTS = 128, 512
_PAST_A_LEVEL = 1.25  # times its height: where the cut is put first
_SHIFT = 1e-10  # of inverse iteration
_NEGLIGIBLE = 1e-9  # of a probability, or of the terms of a drift
_PRESSED = 1e-3  # of its terms: a settled variable drifts so much only if its own cut holds it back
_HALVINGS = 20


def depths_of_far_levels(space: Space, law: Floats) -> Ints:
    """How deep each range must be to hold them."""
    depths, lowest = space.depths, space.tops - space.widths + 1
    for index in np.flatnonzero(space.is_open).tolist():
        own = space.points[index]
        height = own[(law > 0) & (own <= space.tops[index] - space.depths[index] / 4)].max(initial=-np.inf)
        if height <= lowest[index]:
            continue
        states = np.flatnonzero(own == height)
        heights = _heights(space, index, states, lowest[index])
        points = np.repeat(space.points[:, None, states], len(heights), axis=1)
        points[index] = heights[:, None]
        shares = _induced_laws(space, index, states, points, law[states] / law[states].sum())
        place, state = np.nonzero(shares > _NEGLIGIBLE)
        points, shares = points[:, place, state], shares[place, state]
        for other in np.flatnonzero(space.is_open).tolist():
            if other != index and drift_of(space.chain, index)[0].has(space.chain.state_symbols[other]):
                points = _released(space, other, points, place, shares)
        rises = np.flatnonzero(_mean_drifts(space, index, points, place, shares) > _NEGLIGIBLE)
        # One that goes on rising is overloaded, or only seems so as its rates alternate.
        if len(rises) and space.tops[index] < heights[rises[-1]] < lowest[index] + FAR / 10:
            at_level = place == rises[-1] + 1
            level = points[:, at_level] @ shares[at_level] - lowest
            # Another may be overloaded while this one is held. If that matters, its own cut shows it.
            is_wanted = (np.arange(len(level)) == index) | (space.is_open & (level < FAR / 10))
            depths = np.maximum(depths, np.ceil(_PAST_A_LEVEL * level * is_wanted).astype(int))
    return depths


def _heights(space: Space, index: int, states: Ints, lowest: float) -> Floats:
    """From these states outwards, and closer together where a rate has a threshold or a narrow feature."""
    chain, start = space.chain, space.points[index, states[0]]
    x, weights = chain.state_symbols[index], [move.weight for move in chain.moves]
    symbols, numbers = (
        (*chain.parameter_symbols, *chain.state_symbols),
        (*space.values, *space.points[:, states]),
    )
    cases, heights = (
        dict(zip(symbols, numbers, strict=True)),
        lowest + np.geomspace(start - lowest, FAR, _HEIGHTS),
    )
    with suppress(TooManyCellsError):
        heights = np.union1d(heights, crossings(weights, x, cases, heights, _MOST_HEIGHTS))
        heights = resolved(weights, x, cases, heights, _MOST_HEIGHTS)
    return np.union1d(np.floor(heights), np.ceil(heights))


def _induced_laws(space: Space, index: int, states: Ints, points: Floats, start: Floats) -> Floats:
    """(heights, states), from `points` (variables, heights, states). A move beyond a cut is left out."""
    count, size = points.shape[1:]
    sources, targets, rates = [], [], []
    for move in space.chain.moves:
        ends = space.evaluate(move.target, states)[:, :, 0]
        ends[index] = space.points[index, states]
        target = space.locate(ends)
        source = np.flatnonzero((target >= 0) & (target != states))
        sources.append(source)
        targets.append(np.searchsorted(states, target[source]))
        own = points[:, :, source].reshape(len(points), -1)
        rates.append(space.evaluate_at([move.weight], own).reshape(count, len(source)))
    table = np.clip(np.nan_to_num(np.hstack(rates)), 0, 1e100)
    firsts: dict[bytes, int] = {}
    distinct, which = np.unique(
        [firsts.setdefault(row.tobytes(), k) for k, row in enumerate(table)], return_inverse=True
    )
    source, target = (
        (size * np.arange(len(distinct))[:, None] + np.concatenate(x)).ravel() for x in (sources, targets)
    )
    moves = sparse.csc_array((table[distinct].ravel(), (target, source)), (size * len(distinct),) * 2)
    leaving = moves.sum(0)
    shift = _SHIFT * np.where(leaving > 0, leaving, 1.0)
    system = sparse.csc_array(sparse.diags_array(leaving + shift) - moves)
    laws = spsolve(system, shift * np.tile(start, len(distinct)), "MMD_AT_PLUS_A").reshape(-1, size)
    return (laws / laws.sum(1, keepdims=True))[which]


def _mean_drifts(space: Space, variable: int, points: Floats, place: Ints, shares: Floats) -> Floats:
    """At each height, as a share of the sum of the sizes of its terms."""
    with np.errstate(all="ignore"):
        rise, whole = space.evaluate_at(drift_of(space.chain, variable), points) * shares
        return np.bincount(place, rise) / np.bincount(place, whole)


def _released(space: Space, variable: int, points: Floats, place: Ints, shares: Floats) -> Floats:
    """With a variable that its cut holds back moved out to where it stops rising."""
    is_pressed = (_mean_drifts(space, variable, points, place, shares) > _PRESSED)[place]
    own, at, moved = points[:, is_pressed], place[is_pressed], points.copy()
    unit, low = (np.arange(len(points)) == variable)[:, None], np.zeros(len(at))
    for step in np.log(FAR) / 2.0 ** np.arange(1, _HALVINGS if len(at) else 1):
        trial = own + unit * np.floor(np.expm1(low + step))
        low += step * (_mean_drifts(space, variable, trial, at, shares[is_pressed]) > 0)[at]
    moved[variable, is_pressed] += np.floor(np.expm1(low))
    return moved
