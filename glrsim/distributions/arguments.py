"""Matches the arguments of a call to those of its family, by whatever names they are given."""

import inspect
from collections.abc import Callable, Mapping

import sympy as sp

from glrsim.distributions.families import FAMILIES, signature
from glrsim.errors import InputError, suggest
from glrsim.symbolic.syntax import Call, Node


def usage(name: str) -> str:
    """How to write the law, as a sentence."""
    forms = (f"{name}({', '.join(_names_of(form))})" for form in FAMILIES[name].naming.forms)
    return f"Write {' or '.join([signature(name), *forms])}."


def _names_of(form: Callable[..., object]) -> list[str]:
    return list(inspect.signature(form).parameters)


def named_nodes(call: Call) -> dict[str, Node]:
    """Each argument under its usual name, or under that of an alternative or of another form."""
    family = FAMILIES[call.name]
    naming = family.naming
    if len(call.arguments) > min(naming.unnamed, len(family.defaults)):
        raise InputError(f"name the arguments of {call.name}. {usage(call.name)}")
    known = [*family.defaults, *naming.alternatives, *(x for form in naming.forms for x in _names_of(form))]
    meanings = {word: name for name, words in naming.synonyms.items() for word in words.split()}
    given: dict[str, Node] = {}
    for keyword, argument in (*zip(family.defaults, call.arguments, strict=False), *call.keywords):
        if keyword in naming.ambiguous:
            raise InputError(
                f"'{keyword}' of {call.name} could mean {naming.ambiguous[keyword]}. {usage(call.name)}"
            )
        if (name := meanings.get(keyword, keyword)) not in known:
            raise InputError(
                f"{call.name} has no argument '{keyword}'. {suggest(keyword, dict.fromkeys(known))}"
            )
        if name in given:
            raise InputError(f"'{name}' is given twice. {usage(call.name)}")
        given[name] = argument
    return given


def require(name: str, given: Mapping[str, object], *needed: str) -> None:
    for argument in needed:
        if argument not in given:
            raise InputError(f"{name} needs '{argument}'. {usage(name)}")


def in_order(name: str, given: Mapping[str, sp.Expr]) -> tuple[sp.Expr, ...]:
    """The family's own arguments, from those that `named_nodes` names."""
    family, found = FAMILIES[name], dict[str, sp.Expr]()
    for keyword, value in given.items():
        target, convert = family.naming.alternatives.get(keyword, (keyword, sp.S))
        if target in found:
            raise InputError(f"'{target}' is given twice. {usage(name)}")
        found[target] = convert(value)
    for form in family.naming.forms:
        if set(_names_of(form)) == set(found):
            return form(**found)
    for other in found.keys() - family.defaults.keys():
        raise InputError(f"'{other}' does not go with these arguments of {name}. {usage(name)}")
    require(name, found, *(each for each, default in family.defaults.items() if default is None))
    return tuple(sp.S(found.get(each, default)) for each, default in family.defaults.items())
