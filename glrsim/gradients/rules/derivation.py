"""Chains a rule for one step along the whole path.

A step's expected reward depends on θ directly, through the carried values c, and through the law of the
past. With T = dc/dθ along the path and S the score of the earlier steps, a step adds

    D_θ + Σ_j D_{c_j} T_j + reward · S,

where D is the step's own estimator: to it, a carried value is one more parameter. A jump in the
new carried values changes T and S (for GLR) or adds phantom paths (for conditioning).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from glrsim.conditioning.rule import NativeRule
from glrsim.conditioning.weights import Integration
from glrsim.distributions.inputs import user_name
from glrsim.gradients.rules.frame import Frame, frame_of
from glrsim.gradients.rules.phantoms import Fork, Phantoms, Values
from glrsim.gradients.rules.step_rule import (
    Corner,
    Grounds,
    Handover,
    Local,
    NoDerivativeError,
    Probe,
    StepRule,
    is_nil,
)
from glrsim.models.process.path import ALIVE, PerStage, StagedPath, Track
from glrsim.symbolic.nodes import nodes_of, symbol
from glrsim.symbolic.printing import show
from glrsim.symbolic.switches import Cliff, CountQuantile, Floor, Magnitude, Select, Switch

_CANCELLED = sp.Float(1e-12)  # of the speeds; what is left of their sum is rounding


@dataclass(frozen=True)
class Derivation:
    """An estimator of one derivative, and what a pilot run must check of it."""

    track: Track  # two rows: the derivative, and a control with mean 0
    pivots: tuple[str, ...]
    probes: tuple[tuple[int, Probe], ...]  # with the stage's index
    integrations: tuple[Integration, ...]
    wrt: sp.Symbol
    has_tangents: bool  # whether it carries the derivatives of carried values
    # The track in the variables that it was derived in, to be differentiated again. None with phantoms.
    native: Track | None = field(compare=False)
    is_native: NativeRule = field(compare=False)


def derive(path: StagedPath, is_native: NativeRule, step_rule: StepRule) -> Derivation:
    """Raises NotApplicableError with a clause that says why not."""
    frames = [frame_of(stage, path.carried, is_native) for stage in path.stages]
    chaining = _Chaining(path, frames, step_rule)
    rows, updates, grounds = zip(
        *(chaining.stage(index, frame) for index, frame in enumerate(frames)), strict=True
    )
    probes = (
        (
            index,
            replace(probe, signs=tuple(frame.stage.while_alive(frame.to_standard(x)) for x in probe.signs)),
        )
        for index, (frame, own) in enumerate(zip(frames, grounds, strict=True))
        for each in own
        for probe in each.probes
    )
    every = [each for own in grounds for each in own]
    pending = chaining.phantoms.pending if chaining.phantoms else sp.S.Zero
    native = Track(rows, chaining.memory, updates[:-1] if path.carried else (), pending)
    return Derivation(
        replace(native, rows=_in_standard(rows, frames), updates=_in_standard(native.updates, frames)),
        tuple(dict.fromkeys(name for each in every for name in each.pivots)),
        tuple(dict.fromkeys(probes)),
        tuple(dict.fromkeys(step for each in every for step in each.integrations)),
        step_rule.wrt,
        bool(chaining.tangents),
        None if chaining.phantoms else native,
        is_native,
    )


def _in_standard(exprs: PerStage, frames: Sequence[Frame]) -> PerStage:
    return tuple(tuple(frame.to_standard(sp.Tuple(*own))) for own, frame in zip(exprs, frames, strict=False))


class _Chaining:
    """The tangents T, the score S and the phantom paths that one parameter needs along a path."""

    def __init__(self, path: StagedPath, frames: Sequence[Frame], step_rule: StepRule) -> None:
        self.stops = ALIVE in path.carried
        self.carried, self.rule, wrt = path.carried, step_rule, step_rule.wrt
        self.handovers = _handovers(path, frames[:-1] if path.carried else [], step_rule)
        self.tangents = {each: symbol(f"d[{each},{wrt}]") for each in self.handovers if each != wrt}
        self.speeds = {wrt: sp.S.One, **self.tangents}
        every = [each for own in self.handovers.values() for each in own]
        self.scores = [symbol(f"score[{wrt}]")] * any(each.score != 0 for each in every)
        self.phantoms = Phantoms(path, wrt) if any(each.forks for each in every) else None
        self.memory = (
            *self.tangents.values(),
            *self.scores,
            *(self.phantoms.memory if self.phantoms else ()),
        )

    def along(self, slopes: Iterable[sp.Expr]) -> sp.Expr:
        """The total rate of change, from the slope in each mover."""
        return sp.Add(*map(_times_speed, slopes, self.speeds.values()))

    def stage(self, index: int, frame: Frame) -> tuple[Values, Values, list[Grounds]]:
        """What a step adds to the derivative and the control, the new memory, and the grounds for both."""
        for mover in self.speeds:
            self.rule.refuse_jumps(frame, [frame.log_density], mover, "inside the law of an input")
        own = [self.rule.estimate(frame, mover) for mover in self.speeds]
        passed = [self.handovers[mover][index] for mover in self.speeds] if frame.moves else []
        grounds = [Grounds(corners=tuple(_ties(frame)))]
        for found in ([x.grounds for x in own], [x.grounds for x in passed]):
            grounds += map(Grounds.while_moving, found, self.speeds.values())
        corners = dict.fromkeys(corner for each in grounds for corner in each.corners)
        # These come first, as they rule out every estimator.
        grounds.insert(0, Grounds(probes=tuple(probe for each in corners for probe in self._probes(each))))
        return self._added(frame, own, passed), self._updates(frame, passed) if passed else (), grounds

    def _probes(self, corner: Corner) -> Iterator[Probe]:
        """The movers may cancel, as a level does with a stock that starts at it."""
        speeds = list(map(_times_speed, map(corner.offset.diff, self.speeds), self.speeds.values()))
        if (total := sp.Add(*speeds)) != 0:
            rounding = _CANCELLED * sp.Add(*map(Magnitude, speeds)) if sum(x != 0 for x in speeds) > 1 else 0
            yield Probe(
                (Select(corner.place, Magnitude(total) - rounding, 0),),
                f"at this value of '{self.rule.wrt}', {corner.cause}, so the mean has no derivative there",
                NoDerivativeError,
            )

    def _added(self, frame: Frame, own: Sequence[Local], passed: Sequence[Handover]) -> Values:
        stage, score = frame.stage, sp.Add(*self.scores)
        value = stage.while_alive(self.along(each.value for each in own) + frame.reward * score)
        control = self.along(each.control for each in own)
        if self.stops:  # the earlier score has no mean of 0 on the paths that go on, but the whole score has
            control = stage.while_alive(self.along(each.score for each in passed) if passed else control)
        else:
            control = stage.weight * (control + score)
        return stage.weight * (value + (self.phantoms.gain(stage) if self.phantoms else 0)), control

    def _updates(self, frame: Frame, passed: Sequence[Handover]) -> Values:
        new = [
            self.along(each.slopes[self.carried.index(moved)] for each in passed) for moved in self.tangents
        ]
        new += [each + frame.stage.while_alive(self.along(x.score for x in passed)) for each in self.scores]
        forks = _joined(passed, self.speeds.values(), frame)
        return (*new, *(self.phantoms.updates(frame.stage, forks) if self.phantoms else ()))


def _handovers(
    path: StagedPath, frames: Sequence[Frame], step_rule: StepRule
) -> dict[sp.Symbol, list[Handover]]:
    """Each frame's, for the parameter and then for every carried value that it reaches."""
    found: dict[sp.Symbol, list[Handover]] = {}
    pending = [step_rule.wrt]
    while pending:
        mover = pending.pop(0)
        found[mover] = own = [step_rule.hand_over(frame, mover) for frame in frames]
        reached = (each for index, each in enumerate(path.carried) if any(x.slopes[index] != 0 for x in own))
        pending += [each for each in reached if each not in found and each not in pending]
    return found


def _joined(handovers: Sequence[Handover], speeds: Iterable[sp.Expr], frame: Frame) -> list[Fork]:
    """In standard variables, with one fork for each pair of sides."""
    flows: dict[tuple[Values, Values], sp.Expr] = {}
    for handover, speed in zip(handovers, speeds, strict=True):
        for fork in handover.forks:
            sides = tuple(map(frame.to_standard, fork.above)), tuple(map(frame.to_standard, fork.below))
            flows[sides] = flows.get(sides, 0) + frame.to_standard(fork.flow) * speed
    return [Fork(frame.stage.while_alive(flow), *sides) for sides, flow in flows.items()]


def _times_speed(slope: sp.Expr, speed: sp.Expr) -> sp.Expr:
    """A value that stands still adds nothing, even where the slope is infinite, as that of sqrt is at 0."""
    risky = nodes_of(slope, (sp.log, sp.Pow)) if speed != 1 else ()
    may_be_infinite = any(not (node.is_Pow and node.exp.is_positive) for node in risky)
    return Select(Magnitude(speed), slope * speed, 0) if may_be_infinite else slope * speed


def _ties(frame: Frame) -> Iterator[Corner]:
    """What only numbers can show: probability right on a switch, or a count whose law is at its limit."""
    sizes = [x for each in frame.stage.sizes for x in (each.symbol, each.standard)]  # a kink there has no tie
    for node in nodes_of(sp.Tuple(frame.reward, *frame.moves, frame.log_density), Switch | Floor):
        if not isinstance(node, Cliff | CountQuantile) and not node.has(*sizes):
            distance = node.surface - node if isinstance(node, Floor) else node.surface
            cause = f"{show(node)} is exactly at its turning point with positive probability"
            yield Corner(is_nil(distance), node.surface, cause)
    for each in frame.inputs:
        for name, argument in each.law.positive.items() if each.law.family.log_mass else ():
            offset = frame.from_inputs(argument)
            yield Corner(is_nil(offset), offset, f"'{name}' of '{user_name(each)}' is at its limit of 0")
