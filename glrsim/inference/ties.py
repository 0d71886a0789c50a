"""Bounds that are expressions of other parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, with_entry
from glrsim.compile.codegen import vectorised
from glrsim.errors import InputError
from glrsim.inference.likelihood import Objective, Parameters, RowEstimates, wrapped
from glrsim.numerics.box import Box
from glrsim.symbolic.nodes import symbols_in

_TIGHT, _ROUNDING = 1e-4, 1e-14  # of the parameters' size


class Tie(NamedTuple):
    parameter: sp.Symbol
    side: int  # −1 for a lower bound, and 1 for an upper one
    limit: sp.Expr

    @property
    def margin(self) -> sp.Expr:
        return self.side * (self.limit - self.parameter)


@dataclass(frozen=True)
class Ties:
    """Of a fit. The `active` ones are equations, which are imposed in order. The others are walls."""

    ties: Sequence[Tie]
    parameters: Parameters
    active: Sequence[Tie] = ()

    def _values(self, exprs: Iterable[sp.Expr], theta: Floats) -> Floats:
        return np.array(vectorised(exprs, self.parameters.symbols)(self.parameters.at(theta)), float)

    @property
    def places(self) -> list[int]:
        """Of the parameters that the equations give."""
        return [self.parameters.wrt.index(each.parameter) for each in self.active]

    def tightened(self, theta: Floats) -> "Ties":
        """With an equation for each that leaves next to no room here."""
        sizes = self._values([abs(x.parameter) + abs(x.limit) for x in self.ties], theta)
        tight = compress(
            self.ties,
            self._values([x.margin for x in self.ties], theta) <= _TIGHT * (sizes + np.abs(theta).max()),
        )
        active = list(self.active)
        for tie in tight:
            if not any(tie.parameter in symbols_in(x.margin) for x in active):
                active.append(tie)
        return replace(self, active=active)

    def imposed(self, theta: Floats) -> tuple[Floats, Floats]:
        """The parameters under the equations, and their (P, P) slopes."""
        slopes = np.eye(len(theta))
        for tie, place in zip(self.active, self.places, strict=True):
            limit, *own = self._values([tie.limit, *map(tie.limit.diff, self.parameters.wrt)], theta)
            theta, slopes[place] = with_entry(theta, place, limit), own @ slopes
        return theta, slopes

    def __call__(self, objective: Objective) -> Objective:
        """Under which the data are impossible beyond a wall."""
        walls = [each.margin for each in self.ties if each not in self.active]

        def within(plain: Objective, theta: Floats, gradient: bool = True) -> RowEstimates:
            theta, slopes = self.imposed(theta)
            found = plain(theta, gradient)
            if self.active and gradient:
                found = replace(found, scores=found.scores @ slopes, score_noise=found.score_noise @ slopes)
            is_inside = (self._values(walls, theta) >= -_ROUNDING * np.abs(theta).max()).all()
            return found if is_inside else replace(found, log_density=found.log_density - np.inf)

        return wrapped(objective, within)


def with_ties(box: Box, ties: Sequence[Tie], parameters: Parameters) -> tuple[Box, list[Tie]]:
    """The box takes those that no free parameter moves, and the others are left. Raises InputError."""
    ends, left, values = np.array([box.low, box.high]), [], parameters.at(box.start)
    for tie in ties:
        limit, index = (
            float(vectorised([tie.limit], parameters.symbols)(values)[0]),
            parameters.wrt.index(tie.parameter),
        )
        if not tie.side * (limit - box.start[index]) >= 0:
            raise InputError(
                f"the start {box.start[index]:g} of {tie.parameter} is beyond its bound, which is {limit:g} "
                "there. Give a start within it.",
                ("fit",),
            )
        if symbols_in(tie.limit) & set(parameters.wrt):
            left.append(tie)
        else:
            ends[int(tie.side > 0), index] = limit
    return replace(box, low=ends[0], high=ends[1]), left
