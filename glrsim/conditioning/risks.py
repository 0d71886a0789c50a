"""Competing risks: splits the first or last of several times by which one it is, and so decides its cause.

With the time at z, the cause j has the density f_j(z) Π_{k≠j} S_k(z) (Prentice et al. 1978).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import sympy as sp

from glrsim.conditioning.branches import MAX_BRANCHES, Branch, Guard
from glrsim.conditioning.schemes import is_discrete
from glrsim.distributions.inputs import Input
from glrsim.errors import NotApplicableError
from glrsim.models.process.observation import Observation
from glrsim.symbolic.switches import Larger, Select, Smaller, Switch, switches, take_side


class Risks(NamedTuple):
    """An output is `sign` times the least of `sign` times each."""

    sign: int
    random: list[sp.Expr]
    limit: sp.Expr | None  # all that no input moves, such as the end of a study


def risks_of(output: sp.Expr, inputs: Sequence[Input]) -> Risks:
    output = _as_kink(output)
    kind = Larger if isinstance(output, Larger) else Smaller

    def leaves(expr: sp.Expr) -> list[sp.Expr]:
        return [x for each in expr.args for x in leaves(_as_kink(each))] if isinstance(expr, kind) else [expr]

    every = list(dict.fromkeys(leaves(output)))
    random = [each for each in every if each.has(*(x.standard for x in inputs))]
    fixed = [each for each in every if each not in random]
    return Risks(-1 if kind is Larger else 1, random, reduce(kind, fixed) if fixed else None)


def independent_risks(observation: Observation) -> list[Observation]:
    """Those whose first is the output, which outlasts a time if each does. Empty if they share an input."""
    sign, times, limit = risks_of(observation.standard_output, observation.inputs)
    is_shared = any(sum(each.has(x) for each in times) > 1 for x in observation.standards)
    if sign < 0 or len(times) < 2 or is_shared or observation.events:
        return []
    return [replace(observation, output=each) for each in (*times, limit) if each is not None]


def _as_kink(expr: sp.Expr) -> sp.Expr:
    """if(a < b, a, b) is min(a, b)."""
    if not isinstance(expr, Select):
        return expr
    surface, above, below = expr.args
    return {below - above: Smaller, above - below: Larger}.get(surface, lambda *_: expr)(above, below)


def outcomes(outputs: sp.Tuple, events: sp.Tuple, inputs: Sequence[Input]) -> Iterator[Branch]:
    """Disjoint branches of the outputs, which together make up where no event is negative."""
    sign, times, limit = risks_of(outputs[-1], inputs)
    if sum(not is_discrete(each, inputs) for each in times) < (1 if events else 2):
        times, limit = [outputs[-1]], None
    times += [] if limit is None else [limit]
    for j, time in enumerate(times):
        first = tuple(Guard(sign * (x - time), closed=k > j) for k, x in enumerate(times) if k != j)
        for branch in _decided(events, first, inputs):
            guards = (*first, *branch.guards)
            every = (*guards, *(Guard(each, closed=True) for each in branch.expr))
            if not any(each.surface.is_extended_negative for each in every):
                own = _given(sp.Tuple(*outputs[:-1], time), guards, inputs)
                yield Branch(own, tuple(each for each in every if not each.surface.is_extended_positive))


def _decided(events: sp.Tuple, known: tuple[Guard, ...], inputs: Sequence[Input]) -> list[Branch]:
    """Split at their switches, but for those that change nothing, such as the order of the later risks."""
    events = _given(events, known, inputs)
    # The outer ones first, as a side that is not taken may be undefined.
    nodes = reversed(switches(events, [each.standard for each in inputs]))
    node = next((x for x in nodes if isinstance(x, Switch) and has_no_ties(x.surface, inputs)), None)
    if node is None:
        return [Branch(events)]
    sides = (Guard(node.surface), Guard(-node.surface, closed=True))
    found = [_decided(events, (*known, side), inputs) for side in sides]
    if found[0] == found[1]:
        return found[0]
    if sum(map(len, found)) > MAX_BRANCHES:
        raise NotApplicableError(
            f"the discrete outputs split into over {MAX_BRANCHES} branches. Simplify their comparisons."
        )
    return [replace(x, guards=(side, *x.guards)) for side, own in zip(sides, found, strict=True) for x in own]


def _given(exprs: sp.Tuple, guards: Sequence[Guard], inputs: Sequence[Input]) -> sp.Tuple:
    """Where the guards hold. Taking one side can bring out a switch that another guard decides."""
    surfaces, before = [each.surface for each in guards if has_no_ties(each.surface, inputs)], None
    while exprs != before:
        before, exprs = exprs, reduce(lambda so_far, each: take_side(so_far, each, True), surfaces, exprs)
    return exprs


def has_no_ties(surface: sp.Expr, inputs: Sequence[Input]) -> bool:
    """Whether it is 0 with no probability. A doubt counts as a no."""
    present = [each for each in inputs if surface.has(each.standard)]
    is_smooth = not switches(surface, [each.standard for each in present])
    return is_smooth and bool(present) and all(each.law.standard.is_continuous for each in present)
