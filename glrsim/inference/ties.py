"""Bounds that are expressions of other parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.inference.likelihood import Objective, Parameters, RowEstimates, totals_of


class Tie(NamedTuple):
    parameter: sp.Symbol
    side: int  # −1 for a lower bound, and 1 for an upper one
    limit: sp.Expr

    @property
    def margin(self) -> sp.Expr:
        return self.side * (self.limit - self.parameter)


@dataclass(frozen=True)
class Margins:
    """From the free parameters to how far each tie holds."""

    ties: Sequence[Tie]
    parameters: Parameters

    def __call__(self, theta: Floats) -> Floats:
        evaluate = vectorised([each.margin for each in self.ties], self.parameters.symbols)
        return np.array(evaluate(self.parameters.at(theta)), float)


def walled(objective: Objective, margins: Callable[[Floats], Floats]) -> Objective:
    """Under which the data are impossible wherever a margin is negative."""

    def within(plain: Objective, theta: Floats, gradient: bool = True) -> RowEstimates:
        found = plain(theta, gradient)
        return (
            found if (margins(theta) >= 0).all() else replace(found, log_density=found.log_density - np.inf)
        )

    evaluate = partial(within, objective)
    evaluate.totals = partial(within, totals_of(objective))  # type: ignore[attr-defined]
    return evaluate
