"""Plans the conditional estimator: splits the output into smooth branches and gives each a pivot."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeVar

import sympy as sp

from glrsim.conditioning.branches import MAX_BRANCHES, Branch, Guard, continuous_standards, given, split
from glrsim.conditioning.pieces import Piece, Scheme
from glrsim.conditioning.roots import invert
from glrsim.conditioning.rule import tidy
from glrsim.distributions.inputs import Input
from glrsim.errors import InputError, NotApplicableError, suggest
from glrsim.models.process.observation import OBSERVED, Observation
from glrsim.symbolic.switches import Switch, switches

MIX = "mix"


def require_known_pivot(observation: Observation, pivot: str | None, which: str = "") -> None:
    """`which` narrows down, in words, the inputs that may serve."""
    names = [*(each.name for each in observation.inputs), MIX]
    if pivot is not None and pivot not in names:
        raise InputError(f"the output has no input '{pivot}'{which}. {suggest(pivot, names)}", ("pivot",))


@lru_cache(maxsize=64)
def make_scheme(observation: Observation, pivot: str, guards: tuple[Guard, ...] = ()) -> Scheme:
    """Solve for the named input wherever the output depends on it, or for all inputs if MIX.

    The density is joint with the guards.
    """
    pieces = []
    values = [value for value, _ in observation.companions]
    outputs = observation.standard_outputs
    for piece in _eliminate(outputs, values, guards, sp.S.Zero, observation.inputs, pivot):
        pieces.append(piece)
        if len(pieces) > MAX_BRANCHES:
            raise NotApplicableError(
                f"the output splits into over {MAX_BRANCHES} branches before it can be solved for an input. "
                "Simplify its min, max and comparisons, or add a noise term."
            )
    if not pieces:
        raise NotApplicableError("the output has no density.")
    return Scheme(observation, tuple(pieces))


def candidate_schemes(observation: Observation, guards: tuple[Guard, ...] = ()) -> list[Scheme]:
    """The distinct ways to condition, with those in closed form if there are any."""
    distinct = all_schemes(observation, guards)
    exact = [scheme for scheme in distinct if not scheme.sampled]
    return exact[:1] or [scheme for scheme in distinct if not scheme.is_numeric] or distinct


def all_schemes(observation: Observation, guards: tuple[Guard, ...] = ()) -> list[Scheme]:
    schemes, refusals = [], []
    for pivot in (*(each.name for each in observation.inputs), MIX):
        try:
            schemes.append(make_scheme(observation, pivot, guards))
        except NotApplicableError as refusal:
            refusals.append(refusal)
    if not schemes:
        raise refusals[0]
    return list(dict.fromkeys(schemes))


def _eliminate(
    outputs: Sequence[sp.Expr],
    values: Sequence[sp.Symbol],
    conditions: tuple[Guard, ...],
    log_factor: sp.Expr,
    inputs: tuple[Input, ...],
    prefer: str,
) -> Iterator[Piece]:
    """Solve a vector's components in turn, each for a pivot of its own.

    The slopes that this meets multiply to the determinant of the Jacobian.
    """
    solve = partial(_solve, inputs=inputs, prefer="" if values and prefer == MIX else prefer)
    dense = continuous_standards(inputs)
    for piece in split(Branch(outputs[0], conditions), solve, dense):
        if piece.pivot is None and (values or log_factor != 0):
            raise NotApplicableError(
                "a component of the output can be constant, or be decided by the others, so the vector has "
                "no joint density. Give each component an input of its own."
            )
        if not values:
            yield replace(piece, log_factor=log_factor)
            continue
        if piece.roots is None or piece.pivot is None:
            raise NotApplicableError(
                "only the last component of the output may lack a closed-form inverse. Reorder the "
                "components."
            )
        rest = sp.Tuple(*outputs[1:])
        for side in piece.conditions[len(conditions) :]:
            rest = given(rest, side, dense)
        standards = [each.standard for each in inputs]
        for root in piece.roots:
            known = {piece.pivot.standard: root.value.xreplace({OBSERVED: values[0]}), OBSERVED: values[0]}
            # A guard that holds no input cuts off whole rows, and no sample crosses it.
            guards = [replace(g, fades=g.fades or not g.surface.has(*standards)) for g in root.guards]
            yield from _eliminate(
                [tidy(expr.xreplace(known)) for expr in rest],
                values[1:],
                tuple(g.at(known) for g in (*piece.conditions, *guards)),
                (log_factor + piece.log_density()).xreplace(known),
                inputs,
                prefer,
            )


def _solve(branch: Branch, inputs: tuple[Input, ...], prefer: str) -> list[Piece] | Switch:
    """The branch's pieces, one for each pivot that shares it, or the switch that hides a pivot."""
    output, conditions = branch.expr, branch.guards
    present = [each for each in inputs if output.has(each.standard)]
    if is_discrete(output, present):
        return [Piece(output, conditions, inputs)]
    standards = [each.standard for each in present]
    counts = [each for each in present if not each.law.standard.is_continuous]
    zeros = {x.standard: 0 for x in counts if x.law.family.sample is None or 0 in x.law.family.sample}
    obstacles = {
        each: _obstacles(output, each, standards)
        for each in present
        if each not in counts and not _vanishes_at(output.diff(each.standard), zeros)
    }
    wanted = [each for each in obstacles if each.name == prefer] or list(obstacles)
    if pivots := [each for each in wanted if not obstacles[each]]:
        solved = {each: invert(output, each) for each in pivots}
        closed = [each for each in pivots if solved[each] is not None]
        chosen = (closed if len(closed) > 1 else pivots) if prefer == MIX else (closed or pivots)[:1]
        return [
            Piece(output, conditions, inputs, pivot, solved[pivot], tuple(x for x in chosen if x != pivot))
            for pivot in chosen
        ]
    splittable = [
        obstacles[each] for each in wanted if all(isinstance(node, Switch) for node in obstacles[each])
    ]
    if not splittable and (compounds := [each for each in present if each.law.parts]):
        raise NotApplicableError(
            f"the density of the compound '{compounds[0].name}' is not available for this count and size. "
            "Give the data's step as 'rounded', or add a noise term."
        )
    if not splittable:
        raise NotApplicableError(
            "every input that moves the output is also rounded, or scaled by a count, so it may have no "
            "density. Write a mixture with a bernoulli input, or give the data's step as 'rounded'."
        )
    # A surface that holds another switch can be zero on a whole region, so the inner one goes first.
    node = min(splittable, key=len)[0]
    return next((inner for inner in switches(node, standards) if isinstance(inner, Switch)), node)


def _vanishes_at(slope: sp.Expr, counts: dict[sp.Symbol, int]) -> bool:
    return slope != 0 and slope.xreplace(counts) == 0


def _obstacles(output: sp.Expr, pivot: Input, standards: list[sp.Symbol]) -> list[sp.Expr]:
    """Switches that the pivot moves, or that could switch the pivot off."""
    x = pivot.standard
    if own := switches(output, [x]):
        return own
    slope = output.diff(x)
    may_vanish = sp.Tuple(*(each for each in sp.Mul.make_args(slope) if each.func is not sp.exp))
    in_slope = {
        node.surface
        for node in switches(slope, standards)
        if isinstance(node, Switch) or may_vanish.has(node)
    }
    return [
        node for node in switches(output, standards) if node.surface in in_slope or -node.surface in in_slope
    ]


Option = TypeVar("Option")
Built = TypeVar("Built")


def those_valid(options: list[tuple[str, Option]], build: Callable[[Option], Built]) -> Iterator[Built]:
    """Raises NotApplicableError, with each distinct objection, if no option can be built."""
    objections: dict[str, list[str]] = {}
    found = False
    for name, option in options:
        try:
            built = build(option)
        except NotApplicableError as objection:
            objections.setdefault(objection.message, []).append(name)
            continue
        found = True
        yield built
    if not found:
        clauses = [
            f"with {names[0]}, {text}" if len(names) == 1 else text for text, names in objections.items()
        ]
        raise NotApplicableError("; ".join(clauses) or "no input has a density")


def is_discrete(output: sp.Expr, inputs: Sequence[Input]) -> bool:
    """Whether no input moves it smoothly, so that each value that it takes has a probability."""
    return all(output.diff(each.standard) == 0 for each in inputs if not each.law.is_discrete)
