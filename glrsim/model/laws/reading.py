"""Reads a law from its parsed call."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from glrsim.config.syntax import Call, Node
from glrsim.errors import InputError, listing, suggest
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import Scope, symbol, translate
from glrsim.model.laws.compound import compound_family
from glrsim.model.laws.families import FAMILIES, signature
from glrsim.model.laws.law import Law

_COUNTS = [name for name, family in FAMILIES.items() if family.log_mass]


def is_law(node: Node) -> bool:
    """Whether the expression is a call of a distribution."""
    return isinstance(node, Call) and node.name in FAMILIES


def read_law(node: Node, scope: Scope) -> Law:
    """Raises InputError with the law's signature if the call is wrong."""
    if not isinstance(node, Call):
        raise InputError(
            "expected a distribution, such as normal(mean=0, sd=1). Formulas belong under 'let'."
        )
    if node.name not in FAMILIES:
        raise InputError(f"unknown distribution '{node.name}'. {suggest(node.name, FAMILIES)}")
    family, usage = FAMILIES[node.name], f"Write {signature(node.name)}."
    if len(node.arguments) > min(family.unnamed, len(family.defaults)):
        raise InputError(f"name the arguments of {node.name}. {usage}")
    given: dict[str, Any] = {}
    for keyword, argument in (*zip(family.defaults, node.arguments, strict=False), *node.keywords):
        if keyword not in family.defaults and keyword not in family.alternatives:
            hint = suggest(keyword, [*family.defaults, *family.alternatives])
            raise InputError(f"{node.name} has no argument '{keyword}'. {hint}")
        target, convert = family.alternatives.get(keyword, (keyword, sp.S))
        if target in given:
            raise InputError(f"'{target}' is given twice. {usage}")
        given[target] = argument if node.name == "compound" else convert(translate(argument, scope))
    for name, default in family.defaults.items():
        if name not in given and default is None:
            raise InputError(f"{node.name} needs '{name}'. {usage}")
    if node.name == "compound":
        return _read_compound(given["count"], given["size"], scope)
    return Law(family, tuple(sp.S(given.get(name, default)) for name, default in family.defaults.items()))


def _read_compound(count_node: Node, size_node: Node, scope: Scope) -> Law:
    if not isinstance(count_node, Call) or not isinstance(size_node, Call):
        raise InputError(
            "write both laws in place, as in compound(count=poisson(mean=3), size=exponential(rate=1))."
        )
    count, size = read_law(count_node, scope), read_law(size_node, scope)
    if count.name not in _COUNTS:
        raise InputError(f"the count of a compound must be a whole number. Choose from: {listing(_COUNTS)}.")
    if size.parts:
        raise InputError("the size of a compound cannot be a compound. Choose another distribution.")
    return Law(compound_family(count.family, size.family), (*count.arguments, *size.arguments))


def read_joint(name: str, node: Node, scope: Scope) -> tuple[list[tuple[str, Law]], Any] | None:
    """For a law that takes whole vectors: the inputs to draw, and what `name` stands for."""
    return None


def checked(law: Law, parameters: Mapping[str, float]) -> Law:
    """The law in the form that an input draws. Raises InputError for an invalid argument."""
    symbols, name = [symbol(each) for each in parameters], law.name.split()[0]
    if law.family.unshaped and law.free_symbols - set(symbols):
        law = Law(law.family.unshaped, law.arguments)
    for argument, expr in zip(law.family.shape, law.shape, strict=True):
        if expr.free_symbols - set(symbols):
            raise InputError(f"'{argument}' of {name} may depend on parameters only.")

    def at_start(expr: sp.Expr) -> float | None:
        is_known = expr.free_symbols <= set(symbols)
        return vectorised([expr], symbols)(list(parameters.values()))[0] if is_known else None

    for argument in law.family.whole:
        if (value := at_start(law.named_arguments[argument])) is not None and round(value, 9) % 1:
            raise InputError(f"'{argument}' of {name} must be a whole number, and is {value:g}.")
    for argument, expr in law.positive.items():
        if (value := at_start(expr)) is not None and not 0 < value < float("inf"):
            raise InputError(f"'{argument}' of {name} must be above 0, and is {value:g}.")
    return law
