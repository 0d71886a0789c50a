"""The loop bodies of the kernels that evaluate a formula."""

from collections.abc import Mapping, Sequence

import sympy as sp

from glrsim.errors import NotApplicableError
from glrsim.model.codegen import scalar_source

IMPORTS = "from glrsim.likelihood.rows.kernel_tools import power\nfrom glrsim.model.machine import scratch\n"


def loop_body(exprs: Sequence[sp.Expr], names: Mapping[sp.Symbol, str]) -> tuple[list[str], list[str]] | None:
    """As `scalar_source`, for a module that begins with IMPORTS. None if a function has no compiled form."""
    try:
        lines, results = scalar_source(exprs, names, "v")
    except (KeyError, NotApplicableError):
        return None
    return [line.replace("np.power(", "power(") for line in lines], results
