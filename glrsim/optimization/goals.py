"""The objective and the constraints, as formulas of the parameters and of statistics of the model."""

import re
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, stacked
from glrsim.compile.codegen import vectorised
from glrsim.errors import InputError, Key, at_key, suggest
from glrsim.numerics.jackknife import pseudo_values
from glrsim.optimization.options import OptimizeKeys
from glrsim.symbolic.expressions import CONSTANTS, parameter_scope, read_expression, translate_value
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.switches import Floor, Select, Step
from glrsim.symbolic.syntax import COMPARISONS, Infix, Node, names_in, parse
from glrsim.symbolic.vectors import elementwise, flattened

_CALL = re.compile(r"(?<![\w.])(mean|quantile|shortfall)\s*\(")
_MOST_EXTREME_LEVEL = 1e-4
# A comparison of a quantile with a limit, as one of the value with it and one of that chance with the level.
_ON_THE_CDF = {"<=": ("<=", ">="), "<": ("<", ">="), ">=": ("<", "<="), ">": ("<=", "<=")}


@dataclass(frozen=True)
class WrittenStatistic:
    """mean(x), quantile(x, level) or shortfall(x, level), as it was written."""

    kind: Any
    of: str
    level: float | None


@dataclass(frozen=True)
class Goal:
    """`way` × (the quantity − `limit`) is minimised, or held at or below 0."""

    text: str
    formula: sp.Expr  # that product
    way: int
    limit: float = 0.0
    is_equality: bool = False


class Goals:
    """Row 0 is the objective, and the others are the constraints."""

    def __init__(self, keys: OptimizeKeys, parameters: Mapping[str, float], decisions: Sequence[str]) -> None:
        self.parameters, self.terms = tuple(map(symbol, parameters)), dict[WrittenStatistic, Key]()
        self._scope = parameter_scope(parameters)
        self._constants = {symbol(k): sp.S(x) for k, x in parameters.items() if k not in decisions}
        key, text = ("minimize", keys.minimize) if keys.maximize is None else ("maximize", keys.maximize)
        assert text is not None
        with at_key(key):
            self.rows = [self._objective(text, key)]
        for index, text in enumerate(dict.fromkeys(keys.subject_to)):
            with at_key("subject_to", index):
                self.rows += self._constraints(text, ("subject_to", index))
        self.statistics = tuple(symbol(f"[statistic {index}]") for index in range(len(self.terms)))
        self.is_equality = np.array([each.is_equality for each in self.rows[1:]], dtype=bool)
        self.has_jumps = any(each.formula.has(Step, Select, Floor) for each in self.rows)

    def formulas(self, wrt: Sequence[str]) -> "GoalFormulas":
        moving = (*map(symbol, wrt), *self.statistics)
        exprs = [x for row in self.rows for x in (row.formula, *map(row.formula.diff, moving))]
        return GoalFormulas(tuple(exprs), self.parameters, self.statistics, len(self.rows))

    def as_probability(self, constraint: str) -> tuple[WrittenStatistic, str] | None:
        """For a limit on one quantile: that quantile, and the same constraint on the cdf."""
        if not (call := _CALL.search(constraint)) or call[1] != "quantile":
            return None
        arguments, end = _arguments(constraint, call.end())
        rest = f"{constraint[: call.start()]}@{constraint[end:]}"
        if _CALL.search(rest) or len(parts := re.split(r"([<>]=?|[=!]=)", rest)) != 3:
            return None
        left, operator, right = map(str.strip, parts)
        if right == "@":
            left, operator, right = right, operator.translate(str.maketrans("<>", "><")), left
        if left != "@" or operator not in _ON_THE_CDF:
            return None
        term, (inner, outer) = self._term("quantile", arguments), _ON_THE_CDF[operator]
        return term, f"mean(({term.of}) {inner} {right}) {outer} {term.level:.15g}"

    def _objective(self, text: str, key: str) -> Goal:
        value, way = self._value(self._parsed(text, (key,))), 1 if key == "minimize" else -1
        if isinstance(value, tuple):
            raise InputError("this is a vector, and an objective is one number. Put sum(...) around it.")
        return Goal(text, way * value, way)

    def _constraints(self, text: str, key: Key) -> Iterator[Goal]:
        node = self._parsed(text, key)
        if not isinstance(node, Infix) or any(x not in COMPARISONS or x == "!=" for x, _ in node.rest):
            raise InputError(
                "a constraint compares two sides by <=, >= or ==, as in 'mean(output > 3) <= 0.05'. "
                "List each constraint on its own."
            )
        sides = [self._value(each) for each in (node.first, *(operand for _, operand in node.rest))]
        for link, ((operator, _), left, right) in enumerate(zip(node.rest, sides, sides[1:], strict=False)):
            pairs = list(flattened(elementwise(sp.Tuple, left, right)))
            for place, pair in enumerate(pairs, 1):
                parts = [f"{('first', 'next')[bool(link)]} comparison"] * (len(sides) > 2)
                parts += [f"element {place}"] * (len(pairs) > 1)
                yield self._compared(text + f" ({', '.join(parts)})" * bool(parts), operator, *pair)

    def _compared(self, text: str, operator: str, left: sp.Expr, right: sp.Expr) -> Goal:
        way = -1 if operator.startswith(">") else 1
        limits = [side.xreplace(self._constants) for side in (left, right)]
        if all(each.is_number for each in limits):
            raise InputError("no decision and no statistic appears in this constraint. Remove it.")
        if limits[0].is_number:
            way, left, right, limits = -way, right, left, limits[::-1]
        limit = float(limits[1]) if limits[1].is_number else 0.0
        return Goal(text, way * (left - right), way, limit, operator == "==")

    def _value(self, node: Node) -> Any:
        statistics = {_stand_in(k): symbol(f"[statistic {k}]") for k in range(len(self.terms))}
        try:
            return translate_value(node, ChainMap(self._scope, statistics))
        except InputError as error:
            if error.message.startswith("unknown name"):
                name = error.message.split("'")[1]
                error.message = (
                    f"unknown name '{name}'. Only parameters may stand outside mean(x), quantile(x, p) and "
                    f"shortfall(x, p). {suggest(name, self._scope)}"
                )
            raise

    def _parsed(self, text: str, key: Key) -> Node:
        """With a name in the place of each statistic."""
        parse(text)  # so that a mistake is shown in the user's own text
        start = 0
        while call := _CALL.search(text, start):
            arguments, end = _arguments(text, call.end())
            if call[1] == "mean" and len(arguments) == 1 and self._is_reduction(arguments[0]):
                start = call.end()
                continue
            term = self._term(call[1], arguments)
            self.terms.setdefault(term, key)
            text = f"{text[: call.start()]} {_stand_in(list(self.terms).index(term))} {text[end:]}"
        return parse(text)

    def _is_reduction(self, argument: str) -> bool:
        """Whether mean(argument) is the average of a vector of parameters."""
        if not argument or not set(names_in(node := parse(argument))) <= {*self._scope, *CONSTANTS}:
            return False
        return isinstance(translate_value(node, self._scope), tuple)

    def _term(self, kind: str, arguments: list[str]) -> WrittenStatistic:
        if len(arguments) != 1 + (kind != "mean") or not all(arguments):
            raise InputError(f"write {kind}(x{', p' * (kind != 'mean')}), where x is random.")
        if re.search(r"(?<![\w.])(quantile|shortfall)\s*\(", arguments[0]):
            raise InputError("one statistic cannot hold another. Write them side by side.")
        if kind == "mean":
            return WrittenStatistic(kind, arguments[0], None)
        level = read_expression(arguments[1], self._scope).xreplace(self._constants)
        if not level.is_number or not _MOST_EXTREME_LEVEL <= level <= 1 - _MOST_EXTREME_LEVEL:
            raise InputError(
                f"the level of a {kind} is a fixed number from {_MOST_EXTREME_LEVEL:g} to "
                f"{1 - _MOST_EXTREME_LEVEL:g}. Write 95% as 0.95."
            )
        return WrittenStatistic(kind, arguments[0], float(level))


@dataclass(frozen=True)
class GoalFormulas:
    """Each row, with its partial derivatives in some parameters and then in the statistics."""

    exprs: tuple[sp.Expr, ...]
    parameters: tuple[sp.Symbol, ...]
    statistics: tuple[sp.Symbol, ...]
    rows: int

    def __call__(self, values: Floats, estimates: Floats) -> Floats:
        """(groups, rows, 1 + wrt) from (groups, statistics, 1 + wrt), by the chain rule.

        The groups become the jackknife's pseudo-values, centred on the formula of the pooled statistics.
        """
        count, pooled = len(estimates), estimates.mean(0)
        trials = np.concatenate([pooled[None], pooled + (pooled - estimates) / (count - 1)])
        function = vectorised(self.exprs, self.parameters, self.statistics)
        parts = stacked(function(values, trials[:, :, 0].T), count + 1).T.reshape(count + 1, self.rows, -1)
        found, width = parts[:, :, : estimates.shape[2]], estimates.shape[2]
        with np.errstate(all="ignore"):
            found[:, :, 1:] += parts[:, :, width:] @ trials[:, :, 1:]
            return found[0] + pseudo_values(found - found[0])


def _stand_in(index: int) -> str:
    return f"statistic__{index}"


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Of the call whose bracket opens just before `start`, and the place after its end."""
    arguments, depth, begins = [], 0, start
    for mark in re.compile(r"""'[^']*'|"[^"]*"|[][(),]""").finditer(text, start):
        if depth == 0 and mark[0] in ",)":
            arguments.append(text[begins : mark.start()].strip())
            begins = mark.end()
            if mark[0] == ")":
                break
        depth += (mark[0] in "([") - (mark[0] in ")]")
    return arguments, begins
