"""Chains a rule for one step along the whole path.

A step's expected reward depends on θ directly, through the carried values c, and through the law of the
past. With T = dc/dθ along the path and S the score of the earlier steps, a step adds

    D_θ + Σ_j D_{c_j} T_j + reward · S,

where D is the step's own estimator: to it, a carried value is one more parameter.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from glrsim.errors import NotApplicableError
from glrsim.estimator import rule
from glrsim.estimator.sensitivity.frame import Coordinates, Frame, frame_of, moves_with
from glrsim.estimator.sensitivity.nodes import nodes_of
from glrsim.estimator.sensitivity.path import Path
from glrsim.estimator.sensitivity.walk import Track
from glrsim.estimator.weights import Integration
from glrsim.model.expressions import symbol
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


@dataclass(frozen=True)
class Local:
    """An unbiased estimate of the derivative of one step's expected reward."""

    value: sp.Expr
    control: sp.Expr  # has mean 0; it is what `value` would be if the reward were 1
    pivots: tuple[str, ...] = ()
    probes: tuple[Probe, ...] = ()
    integrations: tuple[Integration, ...] = ()


Rule = Callable[[Frame, sp.Symbol], Local]


@dataclass(frozen=True)
class Derivation:
    track: Track  # two rows: the derivative, and a control with mean 0
    pivots: tuple[str, ...]
    probes: tuple[tuple[int, Probe], ...]  # with the stage's index
    integrations: tuple[Integration, ...]


def direct(frame: Frame, mover: sp.Symbol) -> Local:
    """∂h/∂θ + h ∂log f/∂θ, which is all there is where no jump moves."""
    return Local(rule.direct_weight(frame.reward, frame.variables, mover), frame.log_density.diff(mover))


def derive(path: Path, wrt: sp.Symbol, coordinates: Coordinates, step_rule: Rule) -> Derivation:
    """Raises NotApplicableError with a clause that says why not."""
    frames = [frame_of(stage, path.carried, coordinates) for stage in path.stages]
    tangents = {each: symbol(f"d[{each},{wrt}]") for each in _moved_values(path, frames, wrt)}
    speeds = {wrt: sp.S.One, **tangents}
    past = frames[:-1] if path.carried else []
    has_score = any(moves_with(frame.log_density, mover) for frame in past for mover in speeds)
    score = symbol(f"score[{wrt}]") if has_score else sp.S.Zero

    def along(slopes: Sequence[sp.Expr]) -> sp.Expr:
        return sp.Add(*map(_times_speed, slopes, speeds.values()))

    def change(expr: sp.Expr) -> sp.Expr:
        return along([expr.diff(mover) for mover in speeds])

    rows, updates, probes, locals_ = [], [], [], []
    for index, frame in enumerate(frames):
        _refuse_jumps_beyond_reward(frame, list(speeds), wrt)
        weight, standard = frame.stage.weight, frame.to_standard
        locals_ = [step_rule(frame, mover) for mover in speeds]
        value = along([each.value for each in locals_]) + frame.reward * score
        control = along([each.control for each in locals_]) + score
        rows.append((standard(weight * value), standard(weight * control)))
        if index < len(frames) - 1:
            moves = dict(zip(path.carried, frame.moves, strict=True))
            new = [
                *(change(moves[each]) for each in tangents),
                *[score + change(frame.log_density)] * has_score,
            ]
            updates.append(tuple(map(standard, new)))
        for probe in (*_singularities(frame, change, wrt), *(p for each in locals_ for p in each.probes)):
            probes.append((index, Probe(tuple(map(standard, probe.signs)), probe.objection, probe.error)))
    return Derivation(
        Track(tuple(rows), (*tangents.values(), *[score] * has_score), tuple(updates)),
        tuple(dict.fromkeys(name for each in locals_ for name in each.pivots)),
        tuple(dict.fromkeys(probes)),
        tuple(dict.fromkeys(step for each in locals_ for step in each.integrations)),
    )


def _moved_values(path: Path, frames: Sequence[Frame], wrt: sp.Symbol) -> list[sp.Symbol]:
    movers = {wrt}
    for _ in path.carried:
        for frame in frames[:-1]:
            for each, move in zip(path.carried, frame.moves, strict=True):
                if any(moves_with(move, mover) for mover in movers):
                    movers.add(each)
    return [each for each in path.carried if each in movers]


def _times_speed(slope: sp.Expr, speed: sp.Expr) -> sp.Expr:
    """A value that stands still adds nothing, even where the slope is infinite, as that of sqrt is at 0."""
    may_be_infinite = slope.has(sp.log) or any(not power.exp.is_positive for power in slope.atoms(sp.Pow))
    return Select(Magnitude(speed), slope * speed, 0) if may_be_infinite and speed != 1 else slope * speed


def _refuse_jumps_beyond_reward(frame: Frame, movers: Sequence[sp.Symbol], wrt: sp.Symbol) -> None:
    places = [(move, "on which later steps depend") for move in frame.moves]
    places += [(each.log_density, "inside the law of an input") for each in frame.variables]
    for expr, place in places:
        for mover in movers:
            for jump in frame.moved_jumps(expr, mover):
                raise NotApplicableError(f"'{wrt}' moves {frame.describe(jump)}, {place}")


def _singularities(frame: Frame, change: Callable[[sp.Expr], sp.Expr], wrt: sp.Symbol) -> Iterator[Probe]:
    """What only numbers can show: probability on a moving switch, and a moving division by zero."""
    model = sp.Tuple(frame.reward, *frame.moves)
    for node in nodes_of(sp.Tuple(model, frame.log_density), Switch | Floor):
        if (speed := change(node.surface)) != 0:
            distance = node.surface - node if isinstance(node, Floor) else node.surface
            yield Probe(
                (Step(Magnitude(speed)) * (1 - Step(Magnitude(distance))),),
                f"at this value of '{wrt}', {show(node)} is exactly at its turning point with positive "
                "probability, so the mean has no derivative there",
                NoDerivativeError,
            )
    for power in nodes_of(model, sp.Pow):
        base = power.base.args[0] if isinstance(power.base, Magnitude) else power.base
        is_divisor = power.exp.is_number and power.exp <= -1 and not base.is_positive
        if is_divisor and change(base) != 0 and frame.spreads(base):
            yield Probe((base, -base), f"'{wrt}' moves the point where the divisor {show(base)} is 0")
