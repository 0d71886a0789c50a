"""A named random variable, and expressions in terms of the standard variables behind it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.families import FAMILIES
from glrsim.distributions.law import Law
from glrsim.symbolic.arithmetic import Densities, Operation, loosened
from glrsim.symbolic.nodes import nodes_of, replaced, symbol, symbols_in


@dataclass(frozen=True)
class Input:
    """A random variable that each step draws afresh."""

    name: str
    law: Law

    @cached_property
    def symbol(self) -> sp.Symbol:
        return symbol(self.name)

    @cached_property
    def mentioned(self) -> frozenset[sp.Symbol]:
        return symbols_in(*self.law.arguments)

    @cached_property
    def transformed(self) -> sp.Expr:
        """Its value, from its standard variable."""
        return self.law.transform(self.standard)

    def substituted(self, change: Mapping[sp.Symbol, sp.Expr]) -> "Input":
        return Input(self.name, Law(self.law.family, tuple(replaced(x, change) for x in self.law.arguments)))

    @cached_property
    def standard(self) -> sp.Symbol:
        """The standard variable behind this input; the input itself, if it is one."""
        is_standard = self.law.transform(self.symbol) == self.symbol
        return self.symbol if is_standard else symbol(f"{self.law.standard.letter}[{self.name}]")


def start_value(start: Input | sp.Expr) -> sp.Expr:
    return start.symbol if isinstance(start, Input) else start


def fresh_copies(
    inputs: Sequence[Input], prefix: str, change: Mapping[sp.Symbol, sp.Expr]
) -> dict[sp.Symbol, Input]:
    """Fresh draws of these inputs, by the symbols of the old ones."""
    renamed = {**change, **{each.symbol: symbol(f"{prefix}[{each.name}]") for each in inputs}}
    return {each.symbol: Input(renamed[each.symbol].name, each.substituted(renamed).law) for each in inputs}


def densities_of(inputs: Sequence[Input]) -> Densities:
    continuous = {each.symbol for each in inputs if each.law.is_continuous}
    return Densities(continuous, {each.symbol for each in inputs} - continuous)


def standardised(expr: sp.Expr, inputs: Sequence[Input]) -> sp.Expr:
    """`expr` in terms of the inputs' standard variables."""
    parts = nodes_of(sp.Tuple(expr), (sp.Symbol, Operation))
    if not all(each.is_Symbol for each in parts):  # a state's move may have given an operation a density
        expr = loosened(expr, densities_of(inputs))
    wanted, needed = set(parts), []
    for each in reversed(inputs):
        if each.symbol in wanted and each.standard != each.symbol:
            needed.append(each)
            wanted |= each.mentioned
    change: dict[sp.Symbol, sp.Expr] = {}
    for each in reversed(needed):
        change[each.symbol] = replaced(each.transformed, change)
    return replaced(expr, change)


def inputs_behind(expr: sp.Expr, inputs: Sequence[Input]) -> tuple[Input, ...]:
    """The inputs that `expr` depends on, directly or through another input's law."""
    used = symbols_in(standardised(expr, inputs))
    return tuple(each for each in inputs if each.standard in used)


def shape_values(
    inputs: Sequence[Input], parameters: Sequence[sp.Symbol], values: Floats
) -> list[tuple[float, ...]]:
    """The numbers that each input's standard variable takes as its shape."""
    return [
        tuple(map(float, vectorised(each.law.shape, parameters)(values))) if each.law.shape else ()
        for each in inputs
    ]


def draw_each(
    inputs: Sequence[Input],
    parameters: Sequence[sp.Symbol],
    values: Floats,
    generator: np.random.Generator,
    size: int,
) -> list[Floats]:
    """Values of each input's standard variable."""
    shapes = shape_values(inputs, parameters, values)
    return [
        each.law.standard.draw(generator, size, *shape) for each, shape in zip(inputs, shapes, strict=True)
    ]


def stratified(each: Input, shape: Sequence[float], scores: Floats, generator: np.random.Generator) -> Floats:
    """The input's standard variable at these normal scores. A compound has no quantiles, and is drawn."""
    standard = each.law.standard
    return (
        standard.draw(generator, len(scores), *shape) if each.law.parts else standard.at_score(scores, *shape)
    )


def even_scores(size: int, generator: np.random.Generator) -> Floats:
    """Of equally likely strata, in a random order: one side of a Latin hypercube."""
    return special.ndtri((generator.permutation(size) + 0.5) / size)


def requirements(inputs: Iterable[Input], among: Sequence[Input]) -> dict[str, sp.Expr]:
    """The laws' arguments that must be positive, by description, in the standard variables of `among`."""
    return {
        f"'{argument}' of the input '{user_name(each)}'": standardised(expr, among)
        for each in inputs
        for argument, expr in each.law.required.items()
        if not expr.is_number
    }


def user_name(each: Input) -> str:
    """The name in the config, such as a[1], which glrsim wraps as N[a[1]] or initial[a[1]]."""
    name = each.name
    while wrapped := re.fullmatch(r"\w+\[(\D.*)\]", name):
        name = wrapped[1]
    return name


def shape_log_density(inputs: Iterable[Input]) -> sp.Expr:
    """The part of the standard variables' log density that a parameter can change. A compound has none."""
    shaped = (each for each in inputs if each.law.shape and not each.law.parts)
    return sp.Add(*(each.law.standard_log_density(each.standard) for each in shaped))


def uniform_input(name: str) -> Input:
    return Input(f"[{name}]", Law(FAMILIES["uniform"], (sp.S.Zero, sp.S.One)))
