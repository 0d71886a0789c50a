"""The loop bodies of the kernels that evaluate a formula."""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from glrsim.compile.codegen import Formula, scalar_source
from glrsim.errors import NotApplicableError
from glrsim.symbolic.nodes import nodes_of, replaced
from glrsim.symbolic.special import Sigmoid, Softplus
from glrsim.symbolic.switches import Magnitude, Select

IMPORTS = (
    "from glrsim.likelihood.rows.kernel_tools import power\nfrom glrsim.compile.machine import scratch\n"
)


def loop_body(exprs: Sequence[sp.Expr], names: Mapping[sp.Symbol, str]) -> tuple[list[str], list[str]] | None:
    """As `scalar_source`, for a module that begins with IMPORTS. None if a function has no compiled form."""
    try:
        lines, results = scalar_source(_sharing_exponentials(sp.Tuple(*exprs)), names, "v")
    except (KeyError, NotApplicableError):
        return None
    return [line.replace("np.power(", "power(") for line in lines], results


def _sharing_exponentials(exprs: sp.Tuple) -> sp.Tuple:
    """Writes each logistic function with the exponential that its logarithm, a softplus, takes anyway."""
    arguments = {node.args[0] for node in nodes_of(exprs, Softplus)}
    paired = (node for node in nodes_of(exprs, Sigmoid) if arguments & {node.args[0], -node.args[0]})
    return replaced(exprs, {node: _SigmoidBySize(*node.args) for node in paired})


class _SigmoidBySize(Formula):
    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        (x,) = arguments
        small = sp.exp(-Magnitude(x))
        return Select(x, 1, small) / (1 + small)
