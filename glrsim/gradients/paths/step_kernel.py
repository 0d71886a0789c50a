"""A stage's steps as a compiled loop, in which the steps of a finished path add nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy as sp

from glrsim.compile.codegen import compiled, has_kernel_form, indented, scalar_source, vectorised
from glrsim.gradients.paths.steps import StageStep
from glrsim.models.process.program import Payoff, Program, Total
from glrsim.symbolic.nodes import nodes_of

_LANES = 64  # paths that take each step side by side, so that the loop over them uses vector instructions
_SOURCE = """
def advance(fixed, noise, weights, active, memory, sums, unfinished):
    {constants}
    held, taken = scratch({room}), 0
    for start in range(0, len(active), {lanes}):
        size = min({lanes}, len(active) - start)
        for i in range(size):
            m = active[start + i]
            {load}
        for k in range(len(weights)):
            weight, before, negative = weights[k], taken, 0
            for i in range(size):
                j = np.uint64(start + i)
                {step}
            if negative:
                return -negative
            if taken == before:
                break
        for i in range(size):
            m = active[start + i]
            {store}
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
    carried = range(len(step.updates))
    # Each path's carried values, its sums and how unfinished it is.
    slots = [*(f"c{i}" for i in carried), *(f"r{i}" for i in step.rows), "left"]
    held = {name: f"held[{index * _LANES} + i]" for index, name in enumerate(slots)}
    names = {each: f"c{index}" for index, each in enumerate(step.memory)}
    checks, (left,) = scalar_source([unfinished], names, "u")
    names |= {each: f"p{index}" for index, each in enumerate(fixed)}
    names |= {each: f"x{index}[k, j]" for index, each in enumerate([*draws, *totals])}
    body, results = scalar_source(step.exprs, names)
    operations, found = len(body) + len(draws), iter(results)
    lines = [f"taken += {held['left']} > 0", *(f"c{i} = {held[f'c{i}']}" for i in carried), *body]
    lines += [
        f"negative = max(negative, {1 + i} * ({next(found)} < 0))" for i in range(len(step.requirements))
    ]
    lines += [f"{held[f'r{place}']} += weight * {next(found)}" for place in step.rows]
    lines += [f"{held[f'c{i}']} = {next(found)}" for i in carried]
    lines += [*(f"c{i} = {held[f'c{i}']}" for i in carried), *checks, f"{held['left']} = {left}"]
    load = [f"{held[f'c{i}']} = memory[{i}, m]" for i in carried]
    load += [*(f"{held[f'r{i}']} = 0.0" for i in step.rows), f"{held['left']} = 1.0"]
    store = [f"memory[{i}, m] = {held[f'c{i}']}" for i in carried]
    store += [
        *(f"sums[{i}, m] += {held[f'r{i}']}" for i in step.rows),
        f"unfinished[start + i] = {held['left']}",
    ]
    constants = [f"p{index} = fixed[{index}]" for index in range(len(fixed))]
    constants += [f"x{index} = noise[{index}]" for index in range(len(draws) + len(totals))]
    source = _SOURCE.format(
        constants=indented(constants, 1),
        room=len(slots) * _LANES,
        lanes=_LANES,
        load=indented(load, 3),
        step=indented(lines, 4),
        store=indented(store, 3),
    )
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
