"""The one rule behind IPA, LR, GLR and GLR-U.

An input is *native* if its parameters stay in its density, and is otherwise a transform of its standard
variable, which moves them into the integrand. That choice alone tells IPA from LR.

Write an output as h(x, θ) φ(g(x, θ)), with h and g smooth and φ holding the jumps. With one pivot input
per component of g, and v = (∂g/∂x_pivot)^-1 ∂g/∂θ,

    d/dθ E[hφ] = E[φ (∂h/∂θ + h ∂log f/∂θ − div(hv) − hv·∇log f)] + Σ_pivots [E(φ h v_i f_i)] over the edges.

This is Theorem 2 of Peng et al. (2020), with the factor h that their ∂log f/∂θ lacks, and with edge terms.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from glrsim.distributions.inputs import Input, standardised
from glrsim.errors import NotApplicableError
from glrsim.symbolic.nodes import nodes_of, written_size
from glrsim.symbolic.switches import Floor

NativeRule = Callable[[Input, Sequence[Input]], bool]  # whether an input is native, among these
# SymPy's time grows far faster than these sizes, and is about a second at each.
_MOST_OPERATIONS_TO_EXPAND = 400
_MOST_EXPANDED_TERMS = 500
_LARGEST_LIMIT = 150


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


def velocities(levels: Sequence[sp.Expr], pivots: Sequence[Variable], wrt: sp.Symbol) -> list[sp.Expr]:
    """v: how the pivots must move to change the levels as `wrt` does."""
    jacobian = sp.Matrix(levels).jacobian([pivot.symbol for pivot in pivots])
    return list(jacobian.LUsolve(sp.Matrix(levels).diff(wrt)))


def direct_weight(factor: sp.Expr, variables: Sequence[Variable], wrt: sp.Symbol) -> sp.Expr:
    """∂h/∂θ + h ∂log f/∂θ: the IPA and LR parts."""
    return factor.diff(wrt) + factor * sp.Add(*(each.log_density.diff(wrt) for each in variables))


def transport_weight(flow: sp.Expr, pivot: Variable) -> sp.Expr:
    """−∂(hv)/∂x − hv ∂log f/∂x, for the flow hv along one pivot."""
    return -flow.diff(pivot.symbol) - flow * pivot.log_density.diff(pivot.symbol)


def edge_fluxes(flow: sp.Expr, pivot: Variable) -> list[tuple[sp.Expr, sp.Expr]]:
    """(edge, signed hvf) for each edge of the pivot's support where that does not vanish.

    At an infinite edge, or where a parameter sets the power with which the density dies out, it is taken
    to vanish. That is an assumption, for the caller to check at the parameter's value.
    """
    if all(fading := pivot.input.law.fading_edges):
        return []
    flux = sp.powsimp(flow * sp.exp(pivot.log_density))
    found = []
    for edge, sign, fades in zip(pivot.support, (-1, 1), fading, strict=True):
        value = at_edge(flux, pivot, edge) if edge.is_finite and not fades else sp.S.Zero
        if value.has(sp.oo, -sp.oo, sp.zoo, sp.nan, sp.Limit, sp.AccumBounds):
            raise NotApplicableError(f"the weight is infinite where '{pivot.input.name}' is {edge}")
        if value != 0:
            found.append((edge, sign * value))
    return found


def at_edge(expr: sp.Expr, pivot: Variable, edge: sp.Expr) -> sp.Expr:
    """The limit from inside the support; NaN if it cannot be found."""
    value = expr.xreplace({pivot.symbol: edge})
    if not value.has(sp.nan, sp.zoo):
        return value
    is_pole = sp.zoo in sp.Mul.make_args(value)  # over which SymPy's limit can take minutes
    if is_pole or written_size(expr) > _LARGEST_LIMIT:
        return sp.nan
    try:
        return sp.limit(expr, pivot.symbol, edge, "+" if edge == pivot.support[0] else "-")
    except (NotImplementedError, ValueError, TypeError, sp.PoleError):
        return sp.nan


def tidy(expr: sp.Expr) -> sp.Expr:
    """The shorter of an expression and its expanded, refactored form."""
    if not is_expandable(expr) or expr.has(sp.oo, -sp.oo):
        return expr
    rewritten = sp.powsimp(sp.factor_terms(sp.expand(expr)), combine="exp")
    return rewritten if sp.count_ops(rewritten) <= sp.count_ops(expr) else expr


def is_expandable(expr: sp.Expr) -> bool:
    """Whether multiplying it out is little work. A short product of sums can have very many terms."""
    terms: dict[sp.Expr, int] = {}
    for node in nodes_of(expr, sp.Basic):
        parts = [terms[part] for part in node.args]
        if node.is_Add or node.is_Mul:
            terms[node] = sum(parts) if node.is_Add else math.prod(parts)
        elif node.is_Pow and node.exp.is_Rational:
            terms[node] = math.comb(parts[0] + (power := max(int(abs(node.exp)), 1)) - 1, power)
        else:
            terms[node] = max(parts, default=1)
        if terms[node] > _MOST_EXPANDED_TERMS:
            return False
    return bool(sp.count_ops(expr) <= _MOST_OPERATIONS_TO_EXPAND)
