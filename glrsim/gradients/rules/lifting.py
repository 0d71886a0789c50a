"""An estimator of a derivative, as the measure of a path of its own.

Its mean is the derivative at all nearby parameter values, so any estimator that applies to that path gives a
second derivative. A kink of the measure has become a jump there, which conditioning or GLR then serves.
"""

from dataclasses import replace

import sympy as sp

from glrsim.distributions.inputs import Input, user_name
from glrsim.distributions.law import Law, standard_law
from glrsim.errors import NotApplicableError
from glrsim.gradients.rules.derivation import Derivation
from glrsim.gradients.rules.frame import Frame, frame_of
from glrsim.gradients.rules.phantoms import LOT, ready_for_pivots
from glrsim.models.process.path import StagedPath
from glrsim.symbolic.nodes import nodes_of, replaced, symbol
from glrsim.symbolic.switches import Magnitude, Select


def lifted(path: StagedPath, derivation: Derivation, baseline: float) -> StagedPath:
    """It draws the same standard variables as `path`. Raises NotApplicableError with a clause."""
    track = derivation.native
    if track is None:
        raise NotApplicableError("the first derivative follows phantom paths, which have no derivative")
    names = {each: symbol(f"{each.name}'") for each in track.memory}
    stages = []
    for index, stage in enumerate(path.stages):
        frame = frame_of(stage, path.carried, derivation.is_native)
        value, control = track.rows[index]
        exprs = sp.Tuple(value - baseline * control if baseline else value, *frame.moves)
        exprs += tuple(track.updates[index]) if stage.moves else ()
        is_start = index == 0 and bool(path.carried)
        reward, *moves = replaced(
            _unguarded(exprs, track.memory), dict.fromkeys(names, 0) if is_start else names
        )
        stages.append(
            replace(
                stage,
                inputs=tuple(_as_variable(each, frame) for each in stage.inputs if each != LOT),
                counts=tuple((_as_variable(x, frame), frame.from_inputs(count)) for x, count in stage.counts),
                moves=tuple(moves),
                reward=reward,
                weight=sp.S.One,
            )
        )
    carried = (*path.carried, *names.values())
    higher = replace(path, carried=carried, stages=tuple(stages), is_lifted=True)
    return ready_for_pivots(higher) if path.carried else higher


def _unguarded(exprs: sp.Tuple, tangents: tuple[sp.Symbol, ...]) -> sp.Tuple:
    """Without the tests that keep 0 × infinity from a tangent that stands still. They are no jumps."""
    guards = set(map(Magnitude, tangents))
    for node in reversed(nodes_of(exprs, Select)):
        if node.surface in guards:
            exprs = replaced(exprs, {node: node.args[1]})
    return exprs


def _as_variable(each: Input, frame: Frame) -> Input:
    """The input itself if it is native, and else its standard variable."""
    law = each.law
    if each not in frame.transformed or each.standard == each.symbol:
        return Input(each.name, Law(law.family, tuple(map(frame.from_inputs, law.arguments))))
    if plain := standard_law(law):
        return Input(each.standard.name, plain)
    raise NotApplicableError(f"the law of '{user_name(each)}' has no standard form")
