"""Where an output jumps, or as good as jumps, with no switch to show it."""

from dataclasses import replace

import numpy as np
import sympy as sp
from scipy import special

from glrsim.derive.branches import MAX_BRANCHES
from glrsim.estimator.curves.base import Output
from glrsim.estimator.paths.cliffs import find_cliffs
from glrsim.model.expressions import symbol
from glrsim.model.nodes import Total, nodes_of
from glrsim.model.path import make_path
from glrsim.model.process import Process, standardised, user_name

_PROBES, _WIDENING, _MOST_SCORE = 1 << 13, 2, 8  # draws that reach about 7 standard deviations


def with_poles_and_ramps(output: Output, model: Process) -> Output:
    path = make_path(model)
    compounds = {each.symbol: symbol(user_name(each)) for each in path.stages[-1].sizes}
    poles, ramps = [], []
    for cliff in find_cliffs(path, model.values):
        zero = cliff.zero.xreplace({each: compounds[each.args[1]] for each in nodes_of(cliff.zero, Total)})
        zero = standardised(zero, output.observation.inputs)
        if cliff.is_pole:
            poles += _one_by_one(zero, output)
        else:
            ramps.append(zero)
    return replace(output, poles=tuple(poles), ramps=tuple(ramps))


def _one_by_one(zero: sp.Expr, output: Output) -> list[sp.Expr]:
    """The zeros of a sine or cosine that the inputs can reach, so that each can be solved for."""
    if not isinstance(zero, sp.sin | sp.cos):
        return [zero]
    turns = zero.args[0] / sp.pi - (sp.S.Half if isinstance(zero, sp.cos) else 0)
    scores = np.clip(_WIDENING * special.ndtri(output.pilot(_PROBES).uniforms), -_MOST_SCORE, _MOST_SCORE)
    (seen,) = output.evaluate([turns], output.at_uniforms(special.ndtr(scores)))
    if not np.nanmax(seen) - np.nanmin(seen) < MAX_BRANCHES:
        return [zero]
    return [turns - whole for whole in range(int(np.ceil(np.nanmin(seen))), int(np.nanmax(seen) // 1) + 1)]
