"""Finds a linear Gaussian state space in a step."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from glrsim.distributions.inputs import Input, inputs_behind, requirements, standardised, user_name
from glrsim.distributions.standard import NORMAL
from glrsim.errors import Refusal
from glrsim.likelihood.series.dynamics import Dynamics, standard_starts
from glrsim.symbolic.nodes import symbols_in
from glrsim.symbolic.switches import switches

Entries = dict[tuple[int, int], sp.Expr]  # of a matrix, without its zeros


@dataclass(frozen=True, eq=False)
class GaussianStep:
    """Values = offsets + slopes · (hidden values) + noise, where the noise is normal with mean 0."""

    offsets: tuple[sp.Expr, ...]
    slopes: Entries
    covariance: Entries  # of the noise, on and below the diagonal
    positive: tuple[sp.Expr, ...]  # the laws' arguments that must be

    @property
    def coefficients(self) -> tuple[sp.Expr, ...]:
        return (*self.offsets, *self.slopes.values(), *self.covariance.values())


@dataclass(frozen=True, eq=False)
class LinearSystem:
    start: GaussianStep  # of the hidden values
    step: GaussianStep  # of the outputs, and then the next hidden values
    substep: GaussianStep | None  # of the hidden values, if the dynamics repeat their move
    logged: tuple[bool, ...]  # whether it is each output's logarithm that is linear

    @classmethod
    def of(cls, dynamics: Dynamics, further: Sequence[sp.Expr] = ()) -> "LinearSystem | Refusal":
        """`further` values follow the hidden ones in `step`."""
        hidden, inputs = list(dynamics.hidden), dynamics.inputs
        first_inputs = inputs_behind(
            sp.Tuple(*(each.start for each in dynamics.hidden.values())), dynamics.model.start_inputs
        )
        for each in (*inputs, *first_inputs):
            if each.law.standard is not NORMAL:
                return Refusal(f"the input '{user_name(each)}' is not normal")
        random = [*hidden, *(each.standard for each in inputs)]
        outputs = [standardised(each, inputs) for each in dynamics.outputs]
        logs = [each if is_linear(each, random) else _logarithm(each, random) for each in outputs]
        nexts = [
            standardised(x, inputs) for x in (*(each.next for each in dynamics.hidden.values()), *further)
        ]
        moved = [standardised(each, inputs) for each in dynamics.substep(dynamics.hidden)]
        start = _gaussian(standard_starts(dynamics), [], first_inputs)
        step = start and _gaussian([*logs, *nexts], hidden, inputs)
        substep = _gaussian(moved, hidden, inputs) if step and dynamics.repeats else None
        if not (start and step) or (dynamics.repeats and not substep):
            what = "the step" if start else "a start"
            return Refusal(f"{what} is not linear in the hidden values and the normal inputs")
        return cls(start, step, substep, tuple(map(operator.ne, logs, outputs)))


def is_linear(expr: sp.Expr, random: Iterable[sp.Symbol]) -> bool:
    own = symbols_in(expr) & set(random)
    return not switches(expr, own) and not any(symbols_in(expr.diff(x)) & own for x in own)


def _logarithm(output: sp.Expr, random: Sequence[sp.Symbol]) -> sp.Expr:
    """Of a product of exponentials and known factors. Any other output is left as it is."""
    known, rest = output.as_independent(*random, as_Add=False)
    factors = sp.Mul.make_args(rest)
    if known.is_negative or not all(each.func is sp.exp for each in factors):
        return output
    return sp.log(known) + sp.Add(*(each.args[0] for each in factors))


def _gaussian(
    values: Sequence[sp.Expr], hidden: Sequence[sp.Symbol], inputs: Sequence[Input]
) -> GaussianStep | None:
    noises = [each.standard for each in inputs]
    random, positive = {*hidden, *noises}, tuple(dict.fromkeys(requirements(inputs, inputs).values()))
    if not all(is_linear(each, random) for each in values) or symbols_in(*positive) & random:
        return None
    slopes, loadings = (
        [{j: value.diff(x) for j, x in enumerate(symbols) if value.has(x)} for value in values]
        for symbols in (hidden, noises)
    )
    covariance = {
        (i, j): sp.Add(*(own[k] * other[k] for k in sorted(own.keys() & other.keys())))
        for i, own in enumerate(loadings)
        for j, other in enumerate(loadings[: i + 1])
    }
    zero = dict.fromkeys([*hidden, *noises], sp.S.Zero)
    return GaussianStep(
        tuple(each.xreplace(zero) for each in values),
        {(i, j): x for i, row in enumerate(slopes) for j, x in row.items() if x != 0},
        {place: x for place, x in covariance.items() if x != 0},
        positive,
    )
