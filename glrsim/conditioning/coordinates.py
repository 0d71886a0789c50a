"""The variables in which an expectation is written as an integral.

An input is *native* if its parameters stay in its density, and is otherwise a transform of its standard
variable, which moves them into the integrand. That choice alone tells IPA from LR.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from glrsim.distributions.inputs import Input, standardised
from glrsim.symbolic.switches import Floor

NativeRule = Callable[[Input, Sequence[Input]], bool]  # whether an input is native, among these


def all_standard(each: Input, inputs: Sequence[Input]) -> bool:
    return False


def native_if_floored(each: Input, inputs: Sequence[Input]) -> bool:
    """A floor has no single crossing to solve for."""
    return each.law.transform(each.standard).has(Floor) and not each.law.is_continuous


def native_counts(each: Input, inputs: Sequence[Input]) -> bool:
    return not each.law.is_continuous


def native_unless_linked(each: Input, inputs: Sequence[Input]) -> bool:
    """An input whose law mentions another is transformed, so that the other can be a pivot."""
    is_linked = any(other.symbol in each.law.free_symbols for other in inputs)
    return native_counts(each, inputs) or (all_native(each, inputs) and not is_linked)


def all_native(each: Input, inputs: Sequence[Input]) -> bool:
    """But for an input whose support moves."""
    return all(edge.is_number for edge in each.law.support)


@dataclass(frozen=True)
class Variable:
    """An input, as a variable of integration whose support is fixed."""

    input: Input
    symbol: sp.Symbol
    log_density: sp.Expr
    support: tuple[sp.Expr, sp.Expr]


class Coordinates:
    """A variable for each input, and the way between them and the inputs."""

    def __init__(self, inputs: Sequence[Input], is_native: NativeRule) -> None:
        self.inputs = inputs
        self.transformed = [each for each in inputs if not is_native(each, inputs)]
        names = {each.name for each in self.transformed}
        self.variables = [self._variable(each, each.name in names) for each in inputs]

    def _variable(self, each: Input, is_transformed: bool) -> Variable:
        law = each.law
        if is_transformed:
            return Variable(
                each, each.standard, law.standard_log_density(each.standard), law.standard.support
            )
        return Variable(each, each.symbol, self.from_inputs(law.log_density(each.symbol)), law.support)

    def from_inputs(self, expr: sp.Expr) -> sp.Expr:
        return standardised(expr, self.transformed)

    def to_standard(self, expr: sp.Expr) -> sp.Expr:
        return standardised(sp.S(expr), self.inputs)
