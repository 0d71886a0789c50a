"""Checks that the estimators of a distribution share."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.conditioning.branches import where
from glrsim.conditioning.crossings import moves_with
from glrsim.conditioning.pieces import Scheme
from glrsim.conditioning.weights import Term, check_weights, derive_weights
from glrsim.errors import NotApplicableError
from glrsim.gradients.curves.base import Curve, Output
from glrsim.gradients.curves.cdf_jumps import require_no_compound
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import Switch

_PROBES = 1 << 14
_FEWEST_JUDGED = 4096  # samples; with fewer, the noise of a density hides what a spike adds
_NEAR = 128  # probes on each side of a point
_FEWEST_VISITS = 10  # to a spike, for a sample to show its share


def pivot_names(output: Output) -> list[str]:
    return [each.name for each in output.observation.inputs if each.law.is_continuous]


def glr_terms(output: Output, curve: Curve, pivot: str) -> tuple[Term, ...]:
    """Raises NotApplicableError with a clause that says why the pivot does not serve."""
    require_no_compound(output.observation, curve.parameter)
    own = next(each.standard for each in output.observation.inputs if each.name == pivot)
    for zero in (*output.poles, *output.ramps) if curve.derivatives else ():
        if zero.has(own) or curve.parameter in zero.free_symbols:
            raise NotApplicableError(f"the output has a pole or a very steep rise where {show(zero)} is 0")
    weights = derive_weights(output.observation, pivot, curve.derivatives)
    check_weights(weights, output.observation, output.values, np.empty((0, 1)))
    return weights.terms


def refuse_ties(output: Output, exprs: Sequence[sp.Expr], wrt: sp.Symbol) -> None:
    """Where the parameter moves a switch that holds probability, the two sides give different slopes."""
    nodes = [node for node in nodes_of(sp.Tuple(*exprs), Switch) if moves_with(node.surface, wrt)]
    standards = output.standards(output.pilot(_PROBES)) if nodes else ()
    for node in nodes:
        offset, speed = output.evaluate([node.surface, node.surface.diff(wrt)], standards)
        if ((offset == 0) & (np.abs(speed) > 0)).any():
            raise NotApplicableError(
                f"at this value of '{wrt}', {show(node.surface)} is exactly 0 with positive probability, and "
                "a kink or a jump lies there, so the law has no derivative"
            )


def passes_samples(zeros: Sequence[sp.Expr], scheme: Scheme, wrt: sp.Symbol) -> sp.Expr | None:
    """One of the places that moves among the samples, instead of being integrated out with the pivot."""
    for zero, piece in product(zeros, scheme.pieces):
        moved = [wrt, *(piece.flow(wrt) or ())]
        is_in_piece = zero.free_symbols <= piece.output.free_symbols
        if is_in_piece and zero.has(*moved) and not (piece.pivot and zero.has(piece.pivot.standard)):
            return zero
    return None


def require_live_pivots(output: Output, scheme: Scheme) -> None:
    """A factor of zero, such as a parameter or a count, can switch a pivot off while other inputs act."""
    standards = output.standards(output.pilot(_PROBES))
    continuous = [each.standard for each in scheme.observation.inputs if not each.law.family.log_mass]
    for piece in scheme.pieces:
        if piece.pivot is None or not piece.output.has(*(set(continuous) - {piece.pivot.standard})):
            continue
        slope = piece.output.diff(piece.pivot.standard)
        factor = sp.factor_terms(slope).as_independent(piece.pivot.standard, as_Add=False)[0]
        is_zero = output.evaluate([factor, slope], standards) == 0
        if is_zero[0].any() or is_zero[1].mean() > 0.5:
            raise NotApplicableError(f"the output does not always change with '{piece.pivot.name}'")


def missed_share(output: Output, scheme: Scheme, points: Floats, samples: int) -> float:
    """The largest share of the density at a point that lies in spikes too thin for so many samples.

    Where the output hardly moves with the pivot, the conditional density f / |∂g/∂x| is a spike in the other
    inputs. Draws of all inputs whose output is near the point meet each spike as often as it weighs there.
    """
    standards = output.standards(output.pilot(_PROBES))
    logs = [where(x.conditions, x.log_density(), -sp.oo) for x in scheme.pieces if x.pivot and x.sampled]
    if not logs:
        return 0.0
    levels, *heights = output.evaluate([output.observation.standard_output, *logs], standards)
    order = np.argsort(levels)
    ranks = np.searchsorted(levels[order], points)
    ranks = ranks[(ranks > 0) & (ranks < _PROBES)].clip(_NEAR, _PROBES - _NEAR)
    near = order[ranks[:, None] + np.arange(-_NEAR, _NEAR)]
    with np.errstate(all="ignore"):
        density = _NEAR / _PROBES / np.diff(levels[near[:, [_NEAR // 2, -_NEAR // 2]]])
        is_missed = np.fmax.reduce(heights)[near] > np.log(
            density * max(samples, _FEWEST_JUDGED) / _FEWEST_VISITS
        )
    return float(is_missed.mean(1).max(initial=0))
