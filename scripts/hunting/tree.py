"""Expressions as trees, which can be written in the model language and evaluated in NumPy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

Values = Any  # a number, or an array with one for each path. A vector has a row for each element


def _logarithm(name: str) -> Callable[[Values], Values]:
    """Python's own wherever the last digit could decide a `floor`. NumPy's depends on the processor."""

    def logarithm(x: Values) -> Values:
        result = np.array(getattr(np, name)(x))
        near = np.abs(result - np.rint(result)) < 1e-12
        distinct, places = np.unique(np.asarray(x)[near], return_inverse=True)
        result[near] = np.array([getattr(math, name)(each) for each in distinct])[places]
        return result

    return logarithm


def _at(vector: Values, position: Values) -> Values:
    picked = np.take_along_axis(vector, np.atleast_2d(position).astype(int) - 1, axis=0)
    return picked if np.ndim(position) == 2 else picked[0]


UNARY: dict[str, Callable[..., Values]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "sqrt", "exp", "expm1")},
    **{name: getattr(np, name) for name in ("log", "log1p")},
    **{name: _logarithm(name) for name in ("log2", "log10")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "ln": np.log,
    "round": lambda x: np.floor(x + 0.5),
    "logistic": special.expit,
    "erf": special.erf,
}
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
REDUCTIONS: dict[str, Callable[..., Values]] = {
    "sum": sum,
    "mean": lambda vector: sum(vector) / len(vector),
    "min of": lambda vector: vector.min(axis=0),
    "max of": lambda vector: vector.max(axis=0),
}
FUNCTIONS: dict[str, Callable[..., Values]] = {
    **UNARY,
    **COMPARISONS,
    **REDUCTIONS,
    **dict.fromkeys(("^", "**", "pow"), np.power),
    **dict.fromkeys(("if", "where"), lambda condition, a, b: np.where(condition != 0, a, b)),
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "negate": np.negative,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "between": lambda low, x, high: (low < x) & (x < high),
    "min": lambda *parts: reduce(np.minimum, parts),
    "max": lambda *parts: reduce(np.maximum, parts),
    "pi": lambda: np.pi,
    "vector": lambda *parts: np.stack(np.broadcast_arrays(*map(np.atleast_1d, parts))),
    "at": _at,
}
_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
_INFIX = {
    **dict.fromkeys(("and", "or"), _LOGIC),
    **dict.fromkeys(COMPARISONS, _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/%", _PRODUCT),
    **dict.fromkeys(("^", "**"), _POWER),
}


@dataclass(frozen=True)
class Tree:
    """A function of its `parts`, or a leaf: the head "name" or "number" with a `value`."""

    head: str
    parts: tuple[Tree, ...] = ()
    value: Any = None

    def __add__(self, other: Tree | float) -> Tree:
        return call("+", self, other)

    def __sub__(self, other: Tree | float) -> Tree:
        return call("-", self, other)

    def __mul__(self, other: Tree | float) -> Tree:
        return call("*", self, other)

    def __truediv__(self, other: Tree | float) -> Tree:
        return call("/", self, other)

    def __mod__(self, other: Tree | float) -> Tree:
        return call("%", self, other)

    def __neg__(self) -> Tree:
        return call("negate", self)

    def __str__(self) -> str:
        return self._written(_LOGIC)

    def evaluate(self, scope: Mapping[str, Values]) -> Values:
        if self.head == "name":
            return scope[self.value]
        if self.head == "number":
            return self.value
        with np.errstate(all="ignore"):
            return np.asarray(FUNCTIONS[self.head](*(part.evaluate(scope) for part in self.parts)), float)

    def walk(self) -> Iterator[Tree]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def names(self) -> set[str]:
        return {each.value for each in self.walk() if each.head == "name"}

    def rebuilt(self, change: Callable[[Tree], Tree]) -> Tree:
        """With `change` applied to every node, from the leaves up."""
        return change(Tree(self.head, tuple(part.rebuilt(change) for part in self.parts), self.value))

    def substituted(self, trees: Mapping[str, Tree]) -> Tree:
        return self.rebuilt(lambda node: trees.get(node.value, node) if node.head == "name" else node)

    def _written(self, least: int) -> str:
        """In brackets, if it binds less tightly than `least`."""
        head, parts, binding = self.head, self.parts, _ATOM
        if head == "name":
            text = self.value
        elif head == "number":
            text, binding = f"{self.value:.15g}", _SUM if self.value < 0 else _ATOM
        elif head == "negate":
            text, binding = f"-{parts[0]._written(_POWER)}", _SUM
        elif head == "not":
            text, binding = f"not {parts[0]._written(_ATOM)}", _LOGIC
        elif head == "between":
            text, binding = " < ".join(part._written(_SUM) for part in parts), _COMPARISON
        elif head == "vector":
            text = f"[{', '.join(map(str, parts))}]"
        elif head == "at":
            text = f"{parts[0]._written(_ATOM)}[{parts[1]}]"
        elif head in _INFIX:
            binding = _INFIX[head]
            left = binding if binding in (_SUM, _PRODUCT) else binding + 1
            text = f"{parts[0]._written(left)} {head} {parts[1]._written(binding + 1)}"
        else:
            text = f"{head.removesuffix(' of')}({', '.join(map(str, parts))})" if parts else head
        return f"({text})" if binding < least else text


def name(text: str) -> Tree:
    return Tree("name", value=text)


def number(value: float) -> Tree:
    return Tree("number", value=float(value))


def as_tree(part: Tree | float) -> Tree:
    return part if isinstance(part, Tree) else number(part)


def call(head: str, *parts: Tree | float) -> Tree:
    return Tree(head, tuple(map(as_tree, parts)))
