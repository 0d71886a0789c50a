"""The limits that a model puts on its own parameters, such as 0 for an sd and 1 for a probability."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.distributions.inputs import Input, requirements, standardised
from glrsim.distributions.standard import NORMAL, STUDENT
from glrsim.models.process.definition import Process
from glrsim.numerics.box import Box
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.switches import Select

_MOST_DEGREE = 2  # as in 1 − rho²


def implied_box(model: Process, box: Box) -> Box:
    """Narrowed to the stretch around the start in which every law's arguments are valid.

    A scale whose sign does not matter, as in `sigma * noise`, gets the limit 0 too, but keeps its bounds.
    """
    return _by_level(model, box) if model.groups else _implied_box(model, box)


def _by_level(model: Process, box: Box) -> Box:
    """All the levels of a parameter have the limits that it would have were they one."""
    stems = {x: each.name for each in model.groups for x in each.elements}
    change = {symbol(x): symbol(stem) for x, stem in stems.items()}
    for each in model.groups:  # every row is of the first level
        first = symbol(each.name) if each.is_compact else sp.S.One
        change |= dict.fromkeys(each.covariates, sp.S.Zero) | {each.covariates[0]: first}
    names = [stems.get(x, x) for x in box.names]
    _, firsts, places = np.unique(names, return_index=True, return_inverse=True)
    parameters = {stems.get(x, x): value for x, value in model.parameters.items()}
    endless = np.full(len(firsts), np.inf)
    one = _implied_box(
        replace(model.substituted(change), parameters=parameters),
        Box(tuple(names[k] for k in firsts), box.start[firsts], -endless, endless),
    )
    low, high = np.maximum(box.low, one.low[places]), np.minimum(box.high, one.high[places])
    return replace(box, low=low, high=high, floor=one.limits[0, places], ceiling=one.limits[1, places])


def _implied_box(model: Process, box: Box) -> Box:
    free = [symbol(name) for name in box.names]
    fixed = {symbol(name): sp.Float(x) for name, x in model.parameters.items() if name not in box.names}
    inputs = [*model.inputs, *model.start_inputs]
    required = [x.xreplace(fixed) for each in inputs for x in requirements([each], inputs).values()]
    floor, ceiling = np.full(len(free), -np.inf), np.full(len(free), np.inf)
    for factor in _signed_factors(required, set(free)):
        for index in (index for index, each in enumerate(free) if factor.free_symbols == {each}):
            roots, start = _sign_changes(factor, free[index]), box.start[index]
            floor[index] = roots[roots < start].max(initial=floor[index])
            ceiling[index] = roots[roots > start].min(initial=ceiling[index])
    low, high = np.maximum(box.low, floor), np.minimum(box.high, ceiling)
    for index in np.flatnonzero(_is_unsigned(model, inputs, free)).tolist():
        if box.start[index] >= 0 and high[index] > 0:
            floor[index] = max(floor[index], 0)
        else:
            ceiling[index] = min(ceiling[index], 0)
    return replace(box, low=low, high=high, floor=floor, ceiling=ceiling)


def _signed_factors(required: Sequence[sp.Expr], free: set[sp.Symbol]) -> set[sp.Expr]:
    """Those that cannot change sign while all of `required` stay positive."""
    products = [
        {factor for factor in _odd_factors(branch) if factor.free_symbols & free}
        for expr in required
        for branch in _branches(expr)
    ]
    signed = {
        power.base
        for expr in required
        for branch in _branches(expr)
        for power in sp.Mul.make_args(branch)
        if power.is_Pow and power.exp.is_number and not float(power.exp).is_integer()
    }
    # In k / m, the sign of m is settled once another law has settled that of k.
    while found := {factor for each in products if len(each - signed) == 1 for factor in each - signed}:
        signed |= found
    return signed


def _branches(expr: sp.Expr) -> Iterator[sp.Expr]:
    if isinstance(expr, Select):
        for branch in expr.args[1:]:
            yield from _branches(branch)
    else:
        yield expr


def _odd_factors(expr: sp.Expr) -> Iterator[sp.Expr]:
    """Those whose sign decides that of the product."""
    for factor in sp.Mul.make_args(expr):
        base, exponent = factor.as_base_exp()
        if exponent.is_number:
            if float(exponent) % 2 == 1 and not base.is_nonnegative:
                yield base
        elif not factor.is_nonnegative:
            yield factor


def _sign_changes(factor: sp.Expr, parameter: sp.Symbol) -> Floats:
    polynomial = factor.as_poly(parameter)
    if polynomial is None or polynomial.degree() > _MOST_DEGREE:
        return np.empty(0)
    roots = np.roots([float(each) for each in polynomial.all_coeffs()])
    return roots + 0.0 if np.isrealobj(roots) and len(set(roots)) == len(roots) else np.empty(0)


def _is_unsigned(model: Process, inputs: Sequence[Input], free: Sequence[sp.Symbol]) -> list[bool]:
    """Whether each one's change of sign does nothing, or is undone by mirroring the inputs that it scales."""
    starts = [each.symbol if isinstance(each, Input) else each for each in model.starts.values()]
    parts = [*model.outputs, *(state.next for state in model.states), *(x for x in starts if x is not None)]
    parts += [x for each in inputs for x in each.law.shape]
    whole = sp.Tuple(*(standardised(part, inputs) for part in parts))
    symmetric = {each.standard for each in inputs if each.law.standard in (NORMAL, STUDENT)}
    products = whole.atoms(sp.Mul)

    def is_even_in(parameter: sp.Symbol) -> bool:
        scaled = {x for each in products if parameter in each.args for x in each.args if x in symmetric}
        return whole.has(parameter) and whole.xreplace({x: -x for x in (parameter, *scaled)}) == whole

    return list(map(is_even_in, free))
