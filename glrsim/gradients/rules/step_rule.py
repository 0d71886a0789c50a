"""What an estimator makes of one step, and the objections that only a pilot run can settle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp

from glrsim.conditioning import rule
from glrsim.conditioning.rule import Variable
from glrsim.conditioning.weights import Integration
from glrsim.distributions.inputs import user_name
from glrsim.errors import NotApplicableError
from glrsim.gradients.rules.frame import Frame
from glrsim.gradients.rules.phantoms import Fork
from glrsim.symbolic.switches import Magnitude, Select, Step


class NoDerivativeError(NotApplicableError):
    """The expected value itself has a jump or a kink at these parameter values."""


@dataclass(frozen=True)
class Probe:
    """An objection that stands if each expression is positive somewhere in a pilot run."""

    signs: tuple[sp.Expr, ...]
    objection: str
    error: type[NotApplicableError] = NotApplicableError


@dataclass(frozen=True)
class Corner:
    """Where `place` is 1, `offset` is 0, and the mean has a kink if the parameter moves it from there."""

    place: sp.Expr
    offset: sp.Expr
    cause: str


def is_nil(expr: sp.Expr) -> sp.Expr:
    """1 where it is exactly 0."""
    return 1 - Step(Magnitude(expr))


def edge_corner(place: sp.Expr, offset: sp.Expr, pivot: Variable) -> Corner:
    return Corner(
        place, offset, f"a jump lies exactly on the edge of the support of '{user_name(pivot.input)}'"
    )


@dataclass(frozen=True)
class Grounds:
    """The pivots that an estimate uses, and what must be checked at the parameters' values."""

    pivots: tuple[str, ...] = ()
    probes: tuple[Probe, ...] = ()
    integrations: tuple[Integration, ...] = ()
    corners: tuple[Corner, ...] = ()

    def while_moving(self, speed: sp.Expr) -> "Grounds":
        """Objections count only on paths where the mover has some speed."""
        probes = (
            replace(p, signs=tuple(Select(Magnitude(speed), s, 0) for s in p.signs)) for p in self.probes
        )
        corners = (replace(each, place=Select(Magnitude(speed), each.place, 0)) for each in self.corners)
        return replace(self, probes=tuple(probes), corners=tuple(corners))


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

    def options(self, frame: Frame) -> list[Variable]:
        named = [each for name in self.first for each in frame.pivots if user_name(each.input) == name]
        return named if self.only else [*named, *(each for each in frame.pivots if each not in named)]


def direct(frame: Frame, mover: sp.Symbol) -> Local:
    return Local(rule.direct_weight(frame.reward, frame.variables, mover), frame.log_density.diff(mover))


def direct_handover(frame: Frame, mover: sp.Symbol) -> Handover:
    return Handover(tuple(move.diff(mover) for move in frame.moves), frame.log_density.diff(mover))
