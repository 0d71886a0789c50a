"""Solves for a truncated or reshaped pivot's own value, in place of the source that it is drawn from.

The density is then a closed form, which keeps its digits however far out in a tail a row lies.
"""

from dataclasses import replace
from functools import cache
from inspect import signature

import numpy as np
import sympy as sp
from scipy import special

from glrsim.conditioning.branches import Guard
from glrsim.conditioning.pieces import Piece, Scheme
from glrsim.conditioning.roots import Root, invert
from glrsim.conditioning.rule import tidy
from glrsim.distributions.family import Family
from glrsim.distributions.inputs import Input
from glrsim.distributions.law import Law
from glrsim.distributions.quantiles import Drawn
from glrsim.distributions.standard import standard_coded
from glrsim.symbolic.nodes import nodes_of


@cache
def _flat(code: int) -> Family:
    """On a standard variable's support, with a density of 1. The piece's factor holds the true one."""
    own = standard_coded(code)
    spread = own.at_score
    if own.tails_at and len(signature(own.tails_at).parameters) > 1:
        # The shape stays in the piece's factor too. Quadrature needs only levels that span the support.
        spread = special.ndtr if own.support[1] == 1 else np.exp if own.support[0] == 0 else np.sinh
    standard = replace(own, log_density=lambda x: sp.S.Zero, at_score=spread, tails_at=None)
    return Family(
        "flat",
        {},
        standard,
        lambda s: s,
        lambda x: x,
        lambda: standard.support,
        dict,
        made_by=(_flat, (code,)),
    )


def with_plain_pivots(scheme: Scheme) -> Scheme:
    """The same density. Its pivots need not be among the observation's inputs."""
    return replace(scheme, pieces=tuple(map(_plain, scheme.pieces)))


def _plain(piece: Piece) -> Piece:
    if piece.pivot is None or piece.roots is None or piece.rivals:
        return piece
    source = piece.pivot.standard
    node = next((each for each in nodes_of(piece.output, Drawn) if each.args[1] == source), None)
    if node is None:
        return piece
    window = node.window
    pivot = Input(piece.pivot.name, Law(_flat(window.standard.code), ()))
    change = {node: pivot.standard}
    output, log_factor = sp.Tuple(piece.output, piece.log_factor).xreplace(change)
    conditions = tuple(each.at(change) for each in piece.conditions)
    rest = sp.Tuple(output, log_factor, *(each.surface for each in conditions))
    if rest.has(source) or (roots := invert(output, pivot)) is None:
        return piece
    within = (
        Root(x.value, (*x.guards, *(Guard(tidy(each), closed=True) for each in window.margins(x.value))))
        for x in roots
    )
    log_factor += window.log_density(pivot.standard)
    steps = piece.steps and tuple(each.xreplace(change) for each in piece.steps)
    solved = {"output": output, "conditions": conditions, "pivot": pivot, "roots": tuple(within)}
    return replace(piece, **solved, log_factor=log_factor, steps=steps)
