"""Chains a rule for one step along the whole path.

A step's expected reward depends on θ directly, through the carried values c, and through the law of the
past. With T = dc/dθ along the path and S the score of the earlier steps, a step adds

    D_θ + Σ_j D_{c_j} T_j + reward · S,

where D is the step's own estimator: to it, a carried value is one more parameter. A jump in the
new carried values changes T and S (for GLR) or adds phantom paths (for conditioning).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from glrsim.derive import rule
from glrsim.derive.paths.frame import Coordinates, Frame, frame_of
from glrsim.derive.paths.phantoms import Fork, Phantoms, Values
from glrsim.derive.paths.track import Track
from glrsim.derive.weights import Integration
from glrsim.errors import NotApplicableError
from glrsim.model.expressions import symbol
from glrsim.model.nodes import nodes_of
from glrsim.model.path import StagedPath, user_name
from glrsim.model.printing import show
from glrsim.model.switches import Floor, Magnitude, Select, Step, Switch


class NoDerivativeError(NotApplicableError):
    """The expected value itself has a jump or a kink at these parameter values."""


@dataclass(frozen=True)
class Probe:
    """An objection that stands if each expression is positive somewhere in a pilot run."""

    signs: tuple[sp.Expr, ...]
    objection: str
    error: type[NotApplicableError] = NotApplicableError


def is_nil(expr: sp.Expr) -> sp.Expr:
    """1 where it is exactly 0."""
    return 1 - Step(Magnitude(expr))


def edge_probe(sign: sp.Expr, pivot: rule.Variable, wrt: sp.Symbol) -> Probe:
    return Probe(
        (sign,),
        f"at this value of '{wrt}', a jump lies exactly on the edge of the support of "
        f"'{user_name(pivot.input)}', so the mean has no derivative there",
        NoDerivativeError,
    )


@dataclass(frozen=True)
class Grounds:
    """The pivots that an estimate uses, and what must be checked at the parameters' values."""

    pivots: tuple[str, ...] = ()
    probes: tuple[Probe, ...] = ()
    integrations: tuple[Integration, ...] = ()

    def while_moving(self, speed: sp.Expr) -> "Grounds":
        """Objections count only on paths where the mover has some speed."""
        probes = (
            replace(p, signs=tuple(Select(Magnitude(speed), s, 0) for s in p.signs)) for p in self.probes
        )
        return replace(self, probes=tuple(probes))


@dataclass(frozen=True)
class Local:
    """An unbiased estimate of the derivative of one step's expected reward."""

    value: sp.Expr
    control: sp.Expr  # has mean 0; it is what `value` would be if the reward were 1
    grounds: Grounds = Grounds()


@dataclass(frozen=True)
class Handover:
    """What a step passes on to the later ones, for each unit that a parameter or carried value moves."""

    slopes: tuple[sp.Expr, ...]  # of the new carried values
    score: sp.Expr
    forks: tuple[Fork, ...] = ()
    grounds: Grounds = Grounds()


@dataclass(frozen=True)
class Derivation:
    track: Track  # two rows: the derivative, and a control with mean 0
    pivots: tuple[str, ...]
    probes: tuple[tuple[int, Probe], ...]  # with the stage's index
    integrations: tuple[Integration, ...]


class StepRule:
    """∂h/∂θ + h ∂log f/∂θ, which is all there is where no jump moves. Subclasses deal with jumps.

    A `mover` is the parameter, or a carried value that moves with it.
    """

    def __init__(self, wrt: sp.Symbol) -> None:
        self.wrt = wrt

    def estimate(self, frame: Frame, mover: sp.Symbol) -> Local:
        self.refuse_jumps(frame, [frame.reward], mover, "which a pathwise derivative misses")
        return direct(frame, mover)

    def hand_over(self, frame: Frame, mover: sp.Symbol) -> Handover:
        self.refuse_jumps(frame, frame.moves, mover, "on which later steps depend")
        return direct_handover(frame, mover)

    def refuse_jumps(self, frame: Frame, exprs: Sequence[sp.Expr], mover: sp.Symbol, remark: str) -> None:
        for jump in frame.moved_jumps(exprs, mover):
            raise NotApplicableError(f"'{self.wrt}' moves {frame.describe(jump)}, {remark}")


class PivotRule(StepRule):
    """`first` names the inputs to try first as pivots, or with `only`, the only ones."""

    def __init__(self, wrt: sp.Symbol, first: Sequence[str], only: bool) -> None:
        super().__init__(wrt)
        self.first, self.only = first, only

    def options(self, frame: Frame) -> list[rule.Variable]:
        named = [each for name in self.first for each in frame.pivots if user_name(each.input) == name]
        return named if self.only else [*named, *(each for each in frame.pivots if each not in named)]


def direct(frame: Frame, mover: sp.Symbol) -> Local:
    return Local(rule.direct_weight(frame.reward, frame.variables, mover), frame.log_density.diff(mover))


def direct_handover(frame: Frame, mover: sp.Symbol) -> Handover:
    return Handover(tuple(move.diff(mover) for move in frame.moves), frame.log_density.diff(mover))


def derive(path: StagedPath, coordinates: Coordinates, step_rule: StepRule) -> Derivation:
    """Raises NotApplicableError with a clause that says why not."""
    wrt, frames = step_rule.wrt, [frame_of(stage, path.carried, coordinates) for stage in path.stages]
    handovers = _handovers(path, frames[:-1] if path.carried else [], step_rule)
    tangents = {each: symbol(f"d[{each},{wrt}]") for each in handovers if each != wrt}
    speeds = {wrt: sp.S.One, **tangents}
    every = [each for own in handovers.values() for each in own]
    scores = [symbol(f"score[{wrt}]")] * any(each.score != 0 for each in every)
    score = sp.Add(*scores)
    phantoms = Phantoms(path.carried, wrt) if any(each.forks for each in every) else None

    def along(slopes: Iterable[sp.Expr]) -> sp.Expr:
        return sp.Add(*map(_times_speed, slopes, speeds.values()))

    rows, updates, grounds = [], [], []
    for index, frame in enumerate(frames):
        stage, standard = frame.stage, frame.to_standard
        for mover in speeds:
            step_rule.refuse_jumps(frame, [frame.log_density], mover, "inside the law of an input")
        own = [step_rule.estimate(frame, mover) for mover in speeds]
        value = standard(along(each.value for each in own) + frame.reward * score)
        control = standard(along(each.control for each in own) + score)
        rows.append(
            (stage.weight * (value + (phantoms.gain(stage) if phantoms else 0)), stage.weight * control)
        )
        passed = [handovers[mover][index] for mover in speeds] if frame.moves else []
        if passed:
            new = [along(each.slopes[path.carried.index(moved)] for each in passed) for moved in tangents]
            new += [each + along(x.score for x in passed) for each in scores]
            forked = phantoms.updates(stage, _joined(passed, speeds.values(), frame)) if phantoms else ()
            updates.append((*map(standard, new), *forked))
        ties = _singularities(frame, lambda expr: along(expr.diff(mover) for mover in speeds), wrt)
        grounds.append((index, Grounds(probes=tuple(ties))))
        for found in ([x.grounds for x in own], [x.grounds for x in passed]):
            grounds += [(index, x.while_moving(v)) for x, v in zip(found, speeds.values(), strict=False)]
    probes = (
        (index, replace(probe, signs=tuple(map(frames[index].to_standard, probe.signs))))
        for index, each in grounds
        for probe in each.probes
    )
    memory = (*tangents.values(), *scores, *(phantoms.memory if phantoms else ()))
    return Derivation(
        Track(tuple(rows), memory, tuple(updates)),
        tuple(dict.fromkeys(name for _, each in grounds for name in each.pivots)),
        tuple(dict.fromkeys(probes)),
        tuple(dict.fromkeys(step for _, each in grounds for step in each.integrations)),
    )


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
    return [Fork(flow, *sides) for sides, flow in flows.items()]


def _times_speed(slope: sp.Expr, speed: sp.Expr) -> sp.Expr:
    """A value that stands still adds nothing, even where the slope is infinite, as that of sqrt is at 0."""
    may_be_infinite = slope.has(sp.log) or any(not power.exp.is_positive for power in slope.atoms(sp.Pow))
    return Select(Magnitude(speed), slope * speed, 0) if may_be_infinite and speed != 1 else slope * speed


def _singularities(frame: Frame, change: Callable[[sp.Expr], sp.Expr], wrt: sp.Symbol) -> Iterator[Probe]:
    """What only numbers can show: probability on a moving switch, and a moving division by zero."""
    model = sp.Tuple(frame.reward, *frame.moves)
    for node in nodes_of(sp.Tuple(model, frame.log_density), Switch | Floor):
        if (speed := change(node.surface)) != 0:
            distance = node.surface - node if isinstance(node, Floor) else node.surface
            yield Probe(
                (Step(Magnitude(speed)) * is_nil(distance),),
                f"at this value of '{wrt}', {show(node)} is exactly at its turning point with positive "
                "probability, so the mean has no derivative there",
                NoDerivativeError,
            )
    for power in nodes_of(model, sp.Pow):
        base = power.base.args[0] if isinstance(power.base, Magnitude) else power.base
        is_divisor = power.exp.is_number and power.exp <= -1 and not base.is_positive
        if is_divisor and change(base) != 0 and frame.spreads(base):
            yield Probe((base, -base), f"'{wrt}' moves the point where the divisor {show(base)} is 0")
