"""What earlier rows of the data hold for a later one."""

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.models.process.definition import Process
from glrsim.symbolic.nodes import symbols_in


def recalled_columns(model: Process, data: Dataset, values: Floats) -> dict[sp.Symbol, Floats]:
    """For every row. Before a subject's first there stands a fixed `initial`, or else NaN."""
    if not model.recalled:
        return {}
    order, columns = data.in_order(0), {}
    positions = data.positions[order]
    for name, (of, back) in model.recalled.items():
        source, first = (
            (data.values[of], model.initials[of]) if isinstance(of, int) else (data.covariates[of.name], None)
        )
        is_fixed = isinstance(first, sp.Expr) and symbols_in(first) <= set(model.parameter_symbols)
        before = vectorised([first], model.parameter_symbols)(values)[0] if is_fixed else np.nan
        columns[name] = np.empty(len(data))
        columns[name][order] = np.where(positions < back, before, np.roll(source[order], back))
    return columns
