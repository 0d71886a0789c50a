"""Evaluates an expression on the data's columns.

A missing or unreadable cell is NaN, and so is whatever depends on it: `0 and NaN` is 0, but `1 and NaN`
is NaN (Kleene's logic). So a cell matters only in the rows that it decides.
"""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.data.columns import Columns
from glrsim.errors import InputError, suggest
from glrsim.symbolic.syntax import (
    COMPARISONS,
    Call,
    Infix,
    ListLiteral,
    Literal,
    Name,
    Node,
    Prefix,
    Subscript,
    Text,
    parse,
)

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_AS_IN_NUMPY = "abs exp expm1 log log1p log2 log10 sqrt sin cos tan sinh cosh tanh sign floor ceil"
_UNARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _AS_IN_NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "ln": np.log,
    "erf": special.erf,
    "lgamma": special.gammaln,
    "normal_cdf": special.ndtr,
    "normal_quantile": special.ndtri,
    "logistic": special.expit,
    "round": lambda x: np.floor(x + 0.5),
}
_ARGUMENTS = {**dict.fromkeys((*_UNARY, "missing"), 1), "pow": 2, "if": 3, "where": 3, "min": 0, "max": 0}


def evaluate(node: Node, columns: Columns, needed: np.ndarray | None = None) -> Floats:
    """One value for each row. Raises InputError if an unreadable cell leaves a `needed` row without one."""
    evaluator = _Evaluator(columns)
    with np.errstate(all="ignore"):
        values = np.broadcast_to(evaluator.value(node), len(columns))
    for row in sorted(evaluator.errors):
        if np.isnan(values[row]) and (needed is None or needed[row]):
            raise evaluator.errors[row]
    return values


def decide(condition: str | None, columns: Columns, needed: np.ndarray) -> np.ndarray:
    """Where the condition holds among the `needed` rows, each of which must decide it."""
    if condition is None:
        return np.zeros_like(needed)
    values = evaluate(parse(condition), columns, needed)
    for row in np.flatnonzero(np.isnan(values) & needed)[:1]:
        raise InputError(
            f'a missing value leaves "{condition}" undecided. {columns.how_to_drop([condition])}',
            place=columns.place(row),
        )
    return (values != 0) & needed


class _Evaluator:
    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.errors: dict[int, InputError] = {}  # by row
        self.read: dict[str, tuple[Floats, dict[int, InputError]]] = {}

    def value(self, node: Node) -> Any:
        match node:
            case Literal(text):
                return np.float64(text)
            case Name("pi") if not self.columns.has("pi"):
                return np.pi
            case Name(name):
                values, errors = self.numbers(name)
                self.errors = errors | self.errors
                return values
            case Text(text):
                raise InputError(f"text can only be compared with a column, as in type == '{text}'.")
            case Prefix("-", operand):
                return -self.value(operand)
            case Prefix(_, operand):
                return 1 - self.truth(operand)
            case Infix(first, rest):
                return self.chain([operator for operator, _ in rest], [first, *(each for _, each in rest)])
            case Call():
                return self.call(node)
            case Subscript(Name(name), Literal(position)) if self.columns.has(f"{name}[{position}]"):
                return self.value(Name(f"{name}[{position}]"))
            case ListLiteral() | Subscript():
                raise InputError(
                    "a condition on rows cannot hold a list or a [ ]. Name one column at a time."
                )
        raise TypeError(node)

    def column(self, name: str) -> str:
        if not self.columns.has(name):
            hint = suggest(name, self.columns.names)
            raise InputError(f"there is no column '{name}'. {hint} (A label needs quotes: '{name}'.)")
        return name

    def numbers(self, name: str) -> tuple[Floats, dict[int, InputError]]:
        if name not in self.read:
            self.read[name] = self.columns.lenient(self.column(name))
        return self.read[name]

    def truth(self, node: Node) -> Any:
        return np.abs(np.sign(self.value(node)))

    def chain(self, operators: list[str], operands: list[Node]) -> Any:
        if operators[0] == "and":
            return _all([self.truth(each) for each in operands])
        if operators[0] == "or":
            return 1 - _all([1 - self.truth(each) for each in operands])
        if operators[0] in COMPARISONS:
            pairs = zip(operators, pairwise(operands), strict=True)
            return _all([self.compare(operator, *pair) for operator, pair in pairs])
        result = self.value(operands[0])
        for operator, operand in zip(operators, operands[1:], strict=True):
            result = _OPERATORS[operator](result, self.value(operand))
        return result

    def compare(self, operator: str, left: Node, right: Node) -> Any:
        same = self.same_label(left, right) if operator in ("==", "!=") else None
        if same is not None:
            return same if operator == "==" else 1 - same
        if isinstance(left, Text) or isinstance(right, Text):
            raise InputError("text can only be compared with a column, by '==' or '!='.")
        a, b = self.value(left), self.value(right)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, _OPERATORS[operator](a, b))

    def same_label(self, left: Node, right: Node) -> Floats | None:
        """None if the two are to be compared as numbers."""
        match left, right:
            case (Name(name), Text(label)) | (Text(label), Name(name)):
                return self.columns.is_label(self.column(name), label)
            case Name(a), Name(b) if "pi" not in (a, b) and self.numbers(a)[1] and self.numbers(b)[1]:
                same = np.array(self.columns.texts(a)) == np.array(self.columns.texts(b))
                return np.where(self.is_missing(a) | self.is_missing(b), np.nan, same)
        return None

    def is_missing(self, name: str) -> np.ndarray:
        values, errors = self.numbers(name)
        missing = np.isnan(values)
        if errors:  # a column of text, in which "none" is a label
            absent = self.columns.no_label(name)
            missing &= np.array([text in absent for text in self.columns.texts(name)])
        return missing

    def call(self, node: Call) -> Any:
        name, count = node.name, len(node.arguments)
        if name not in _ARGUMENTS:
            raise InputError(f"unknown function '{name}'. {suggest(name, _ARGUMENTS)}")
        wanted = _ARGUMENTS[name] or max(count, 2)
        if count != wanted or node.keywords:
            raise InputError(f"{name}() takes {wanted} unnamed argument{'s' * (wanted > 1)}.")
        if name == "missing":
            (each,) = node.arguments
            return 1.0 * (
                self.is_missing(each.name) if isinstance(each, Name) else np.isnan(self.value(each))
            )
        values = [self.value(each) for each in node.arguments]
        if name in _UNARY:
            return _UNARY[name](*values)
        if name in ("if", "where"):
            return np.where(np.isnan(values[0]), np.nan, np.where(values[0] != 0, *values[1:]))
        return reduce({"pow": np.power, "min": np.minimum, "max": np.maximum}[name], values)


def _all(truths: list[Any]) -> Any:
    return reduce(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), truths)
