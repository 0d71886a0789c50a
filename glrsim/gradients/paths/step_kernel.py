"""A stage's steps as a compiled loop, which follows one path at a time and leaves it when it is finished."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy as sp

from glrsim.compile.codegen import compiled, has_kernel_form, indented, scalar_source, vectorised
from glrsim.gradients.paths.steps import StageStep
from glrsim.models.process.program import Payoff, Program, Total
from glrsim.symbolic.nodes import nodes_of

_SOURCE = """
def advance(fixed, noise, weights, active, memory, sums, unfinished):
    taken = 0
    for j in range(len(active)):
        m, left = active[j], 1.0
        {load}
        for k in range(len(weights)):
            {step}
            taken += 1
            if not left > 0:
                break
        {store}
        unfinished[j] = left
    return taken

advance = kernel(advance, allocates=False)
"""


@dataclass(frozen=True)
class StepKernel:
    """`advance` returns the steps taken, or −1 − i if the i-th requirement is negative."""

    advance: Any
    fixed: Any  # from the parameters' values, the parts that no step changes
    totals: Program | None  # from the draws, the compounds' totals; they follow the draws in `noise`
    operations: int


@lru_cache(maxsize=256)
def step_kernel(step: StageStep, unfinished: sp.Expr) -> StepKernel | None:
    """None if the step holds what only NumPy can compute, such as a Python function."""
    whole, draws = sp.Tuple(*step.exprs), [each.standard for each in step.stage.singles]
    totals = nodes_of(whole, Total)
    fixed = _fixed_parts(whole, step.path.parameters)
    if (
        sp.Tuple(*totals).has(*step.memory)
        or nodes_of(whole, Payoff)
        or not has_kernel_form([*step.exprs, unfinished], [*fixed, *totals])
    ):
        return None
    names = {each: f"c{index}" for index, each in enumerate(step.memory)}
    checks, (left,) = scalar_source([unfinished], names, "u")
    names |= {each: f"fixed[{index}]" for index, each in enumerate(fixed)}
    names |= {each: f"noise[{index}, j, k]" for index, each in enumerate([*draws, *totals])}
    lines, results = scalar_source(step.exprs, names)
    operations, found, carried = len(lines) + len(draws), iter(results), range(len(step.updates))
    lines += [f"if {next(found)} < 0: return {-1 - index}" for index in range(len(step.requirements))]
    lines += [f"r{place} += weights[k] * {next(found)}" for place in step.rows]
    lines += [f"n{index} = {next(found)}" for index in carried]
    lines += [*(f"c{index} = n{index}" for index in carried), *checks, f"left = {left}"]
    load = [*(f"c{i} = memory[{i}, m]" for i in carried), *(f"r{i} = 0.0" for i in step.rows)]
    store = [*(f"memory[{i}, m] = c{i}" for i in carried), *(f"sums[{i}, m] += r{i}" for i in step.rows)]
    source = _SOURCE.format(load=indented(load, 2), step=indented(lines, 3), store=indented(store, 2))
    return StepKernel(
        compiled(source).advance,
        vectorised(fixed, step.path.parameters),
        step.program_of(totals) if totals else None,
        operations,
    )


def _fixed_parts(whole: sp.Tuple, parameters: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The parameters, and the largest parts that hold nothing else."""
    fixed, largest = set(parameters), dict.fromkeys(parameters)
    for node in nodes_of(whole, sp.Basic):
        if node is not whole and not node.is_Symbol and fixed.issuperset(node.args):
            fixed.add(node)
        else:
            largest |= dict.fromkeys(part for part in node.args if part in fixed and part.args)
    return list(largest)
