"""The steady state of a dtmc or ctmc: π Q = 0, and π′ Q = −π Q′ for each parameter.

An open range is cut, and the cut is moved out until the states near it add nothing to any result, and
the chain has no further level beyond it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from glrsim.arrays import Bools, Floats, Ints
from glrsim.errors import InputError, Key, listing
from glrsim.gradients.chain.kolmogorov import product_rule
from glrsim.gradients.chain.state_reduction import by_state_reduction
from glrsim.gradients.estimator import NotExactError
from glrsim.models.chain import recurrence
from glrsim.models.chain.definition import ChainMeasure
from glrsim.models.chain.far_levels import depths_of_far_levels
from glrsim.models.chain.space import BEYOND, Space
from glrsim.models.chain.tables import Symbols, edge_weights, state_function
from glrsim.symbolic.switches import Switch, switches

_NEGLIGIBLE, _TOLERABLE = 1e-9, 1e-5  # of a result, in the outer eighth of a cut range
_UNDERFLOW = 1e-250
_GROWTH = (1.25, 4.0)  # of the depth from one cut to the next
_GROWTH_PAST_A_LEVEL = 2.0  # as state reduction, which two levels may need, affords fewer states
# A factorisation takes seconds at this many states, or at this many in a slice across the longest range.
_MOST_STATES, _MOST_IN_SLICE = 600_000, 1_500
_DENSE_ENOUGH = 5_000  # states that are factorised quickly in any shape
_SHIFT, _ITERATIONS = 1e-12, 30  # inverse iteration gains digits if the chain mixes in under 1e12 events
_OVERLOAD_DEPTH, _PERIODS = 256, 12  # slices of a multiple of 12 values are alike under steps of 2, 3 or 4


@dataclass(frozen=True)
class SteadyState:
    """Both arrays are (1 + P, states), with the slopes. `left_out` bounds the cut's share of any result."""

    space: Space
    law: Floats
    values: Floats
    left_out: float = 0.0

    @property
    def mean(self) -> Floats:
        return product_rule(self.law, self.values).sum(1)

    @property
    def notes(self) -> list[str]:
        if self.space.is_finite:
            return []
        own = zip(self.space.chain.variables, self.space.tops, strict=True)
        cuts = listing(f"{variable.name} = {top:g}" for variable, top in own if variable.is_open)
        error = max(self.left_out, _NEGLIGIBLE)
        return [
            f"the states are cut off at {cuts}, which changes no result by more than about {error:.0e} of it."
        ]


def steady_state(space: Space, measure: ChainMeasure, wrt: Symbols) -> SteadyState:
    """Raises InputError if there is none, and NotExactError if there are too many states."""
    key, found, has_far_level, is_short = measure.integral_key, None, False, False
    while True:
        law = _stationary(space, wrt, key)
        occupied, values = np.flatnonzero(law.any(0)), np.zeros_like(law)
        if found and np.isinf(space.evaluate([measure.integral], occupied)).any():
            return _at_the_limit(found, key)
        values[:, occupied] = state_function(space, measure.integral, key, wrt, occupied)[:, :, 0]
        if space.is_finite:
            return SteadyState(space, law, values)
        shares = _outer_shares(space, law, values, measure)
        found = SteadyState(space, law, values, float(shares.max()))
        if found.left_out > _NEGLIGIBLE:
            _refuse_overload(space, law[0], key)
        with np.errstate(divide="ignore"):
            growth = np.clip(1.15 * math.log(_NEGLIGIBLE) / np.log(np.minimum(shares, 0.5)), *_GROWTH)
        growth = np.minimum(growth, _GROWTH_PAST_A_LEVEL) if has_far_level else growth
        depths = np.where(shares > _NEGLIGIBLE, np.ceil(space.depths * growth), space.depths).astype(int)
        if found.left_out <= _TOLERABLE:
            needed = depths_of_far_levels(space, law[0])
            is_short = bool((needed > space.depths).any())
            depths, has_far_level = np.maximum(depths, needed), has_far_level or is_short
        if (depths == space.depths).all():
            return found
        if not _is_affordable(space, space.widths + depths - space.depths):
            if has_far_level and (is_short or found.left_out > _TOLERABLE):
                ends = space.chain.show(space.tops + depths - space.depths)
                raise InputError(
                    f"the chain has a second level, and the states up to {ends} are too many to solve for. "
                    "End the ranges to study the first level alone, or use 'integral' with a 'horizon'.",
                    key,
                )
            return _at_the_limit(found, key)
        space = space.resized(depths)


def _is_affordable(space: Space, widths: Ints) -> bool:
    states = len(space) * float(np.prod(widths / space.widths))
    is_flat = (widths > 1).sum() <= 2 or states / widths.max() <= _MOST_IN_SLICE
    return states <= _DENSE_ENOUGH or (states <= _MOST_STATES and is_flat)


def _at_the_limit(found: SteadyState, key: Key) -> SteadyState:
    if found.left_out <= _TOLERABLE:
        return found
    space, outer = found.space, _outer(found.space)
    if space.is_open.sum() > 1:
        raise NotExactError(f"the steady state spreads over more than the {len(space):,} states solved for")
    index = int(np.argmax(space.is_open))
    where = f"'{space.chain.variables[index].name}' = {space.tops[index]:g}"
    if found.law[0, outer[index]].sum() > _TOLERABLE:
        raise InputError(
            f"there is no steady state within reach: its probability has not died out by {where}. The system "
            "is overloaded, or very nearly so. Change the rates, or give the range an end.",
            key,
        )
    raise InputError(
        f"the long-run mean seems infinite: its sum over the states has not settled by {where}. Measure "
        "something that grows more slowly, or cap it with min().",
        key,
    )


def _stationary(space: Space, wrt: Symbols, key: Key) -> Floats:
    """(1 + P, states), by inverse iteration: x (εD − Q) = ε π D, where D has each state's rate of leaving.

    Unlike fixing one state's probability, that cannot overflow, and small probabilities keep their digits.
    """
    weights = edge_weights(space, space.values, wrt)[:, :, 0]
    target, is_kept = recurrence.cut_targets(space, weights[0] > 0, key)
    recurrence.refuse_outward_drift(space, key)
    if not _is_affordable(space, space.widths):
        raise NotExactError(f"the equations of {len(space):,} states would take too long to solve")
    edges, place = is_kept[space.source] & (space.source != target), np.cumsum(is_kept) - 1
    ends, size = (place[space.source[edges]], place[target[edges]]), int(is_kept.sum())
    moves = [sparse.csr_array((own[edges], ends), (size, size)) for own in weights]
    matrix, *slopes = (each - sparse.diags_array(each.sum(1)) for each in moves)
    shift = -_SHIFT * matrix.diagonal()
    system = sparse.csc_array((sparse.diags_array(shift) - matrix).T)
    solve = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    # Two starts that end apart show parts of the chain that hardly ever meet.
    both = np.column_stack([np.arange(size) == 0, np.arange(size) == size - 1]).astype(float)
    for _ in range(_ITERATIONS):
        before, both = both, solve(shift[:, None] * both)
        both /= both.sum(0)
        if np.allclose(both, before[:, ::-1], rtol=_NEGLIGIBLE, atol=_UNDERFLOW):
            break
    law, own = np.zeros((1 + len(wrt), len(space))), both[:, 0]
    if not np.abs(both[:, 0] - both[:, 1]).sum() < _TOLERABLE:
        law[:, is_kept] = by_state_reduction(moves, key)
        return law
    law[0, is_kept] = own
    for row, slope in enumerate(slopes, 1):
        push, change = own @ slope, np.zeros(size)
        for _ in range(_ITERATIONS):
            step = solve(push + change @ matrix)
            step -= step.sum() * own
            change += step
            if np.abs(step).sum() <= _NEGLIGIBLE * np.abs(change).sum():
                break
        law[row, is_kept] = change
    return law


def _outer(space: Space) -> Bools:
    """(variables, states): the outer eighth of each cut range, and the states with a move beyond it."""
    outer = space.points > (space.tops - space.depths / 8)[:, None]
    beyond = np.flatnonzero(space.target == BEYOND)
    variables, edges = np.nonzero(space.ends_of(beyond) > space.tops[:, None])
    outer[variables, space.source[beyond[edges]]] = True
    return outer


def _outer_shares(space: Space, law: Floats, values: Floats, measure: ChainMeasure) -> Floats:
    """For each variable, the largest share of any result that lies in its outer states."""
    parts, outer = np.abs(np.vstack([law, product_rule(law, values)])), _outer(space)
    shares = ((parts @ outer.T) / np.maximum(parts.sum(1, keepdims=True), 1e-300)).max(0)
    for index in np.flatnonzero(outer @ law[0] > _UNDERFLOW).tolist():
        if not values.any() or _changes_further_out(space, index, measure):
            shares[index] = 1.0
    return shares


def _changes_further_out(space: Space, variable: int, measure: ChainMeasure) -> bool:
    """Whether the model or the measure has a threshold in this variable alone that lies beyond the cut."""
    own, others = space.chain.state_symbols[variable], set(space.chain.state_symbols)
    found = [
        x
        for each in (measure.integral, *(m.weight for m in space.chain.moves))
        for x in switches(each, [own])
    ]
    surfaces = [
        x.surface for x in found if isinstance(x, Switch) and x.surface.free_symbols & others == {own}
    ]
    if not surfaces:
        return False
    near, far = (space.evaluate_at(surfaces, each[:, :1]) > 0 for each in recurrence.far_out(space, variable))
    return bool((near != far).any())


def _refuse_overload(space: Space, law: Floats, key: Key) -> None:
    """Where the rates no longer change with a variable, and its probabilities do not fall."""
    weights = [move.weight for move in space.chain.moves]
    for index in np.flatnonzero(space.depths >= _OVERLOAD_DEPTH).tolist():
        width = space.depths[index] // (4 * _PERIODS) * _PERIODS
        slices = (space.tops[index] - space.points[index]) // width
        last, before = (law[slices == k].sum() for k in (0, 1))
        if last > 0.1 and last >= before * (1 - _TOLERABLE):
            near = space.points[:, slices <= 1]
            here, far = (space.evaluate_at(weights, x) for x in (near, recurrence.far_beyond(near, index)))
            if np.allclose(here, far, rtol=_NEGLIGIBLE, atol=0):
                raise recurrence.overloaded(space, index, key)
