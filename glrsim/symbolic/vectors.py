"""Vectors while a model is read: tuples of expressions, and tuples of those for a matrix."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import sympy as sp

from glrsim.errors import InputError
from glrsim.symbolic.elements import element_name, vector_name

Value: TypeAlias = Any  # an expression, or a tuple of values


def length_of(values: Iterable[Value]) -> int | None:
    """That of the vectors among these; None if all are single numbers."""
    lengths = sorted({len(each) for each in values if isinstance(each, tuple)})
    if lengths[1:]:
        raise InputError(
            f"a vector of {lengths[0]} meets one of {lengths[1]}. They work element by element, so give "
            "them one length."
        )
    return lengths[0] if lengths else None


def element(value: Value, index: int) -> Value:
    """A single number stands for every element."""
    return value[index] if isinstance(value, tuple) else value


def elementwise(function: Callable[..., sp.Expr], *values: Value) -> Value:
    if (length := length_of(values)) is None:
        return function(*values)
    return tuple(elementwise(function, *(element(each, k) for each in values)) for k in range(length))


def flattened(value: Value) -> Iterator[sp.Expr]:
    if isinstance(value, tuple):
        for each in value:
            yield from flattened(each)
    else:
        yield value


def in_pairs(combine: Callable[[sp.Expr, sp.Expr], sp.Expr], parts: Sequence[sp.Expr]) -> sp.Expr:
    """As `reduce`, in a tree that stays shallow however long the vector is."""
    half = (len(parts) + 1) // 2
    return (
        combine(in_pairs(combine, parts[:half]), in_pairs(combine, parts[half:])) if parts[1:] else parts[0]
    )


def grouped(names: Iterable[str], make: Callable[[str], sp.Expr]) -> dict[str, Value]:
    """{m: (m[1], m[2])} from the names of the elements."""
    members: dict[str, set[str]] = {}
    for name in names:
        members.setdefault(vector_name(name), set()).add(name)

    def gather(name: str, among: set[str]) -> Value:
        if among == {name}:
            return make(name)
        rows: dict[str, set[str]] = {}
        for each in among:
            rows.setdefault(name + re.findall(r"^\[[0-9]+\]|$", each[len(name) :])[0], set()).add(each)
        wanted = [element_name(name, k + 1) for k in range(len(rows))]
        if set(wanted) != set(rows):
            key = ("parameters", min(among))
            raise InputError(f"there is no vector '{name}' that has this. Give '{name}' as a list.", key)
        return tuple(gather(each, rows[each]) for each in wanted)

    return {name: gather(name, among) for name, among in members.items()}
