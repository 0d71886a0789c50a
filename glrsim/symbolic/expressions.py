"""Turns a parsed expression into SymPy, through a whitelist of names and functions."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise, product
from operator import mul, truediv

import sympy as sp

from glrsim.errors import InputError, Key, suggest
from glrsim.symbolic.arithmetic import (
    ELEMENTARY,
    Addition,
    Multiplication,
    Power,
    Quotient,
    decimal,
    elementary,
    remainder,
)
from glrsim.symbolic.elements import MAX_ELEMENTS
from glrsim.symbolic.indexing import Index
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.special import SPECIAL_FUNCTIONS, Expm1, Log1p
from glrsim.symbolic.switches import Floor, Larger, Magnitude, Select, Smaller, Step, switches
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
    indicated,
    indicator_name,
    names_in,
    parse,
)
from glrsim.symbolic.vectors import Value, elementwise, flattened, grouped, in_pairs

Scope = Mapping[str, Value]
# A model's scope holds these under names that no expression has, so that a ChainMap keeps them.
LAG_RULE, POSITION_RULE = "`lag", "`position"
_MOST_TIE_COUNTS = 8  # a comparison with more has a sum of them, which no single one decides
LEVEL_RULES = "`groups"  # for each parameter with `each`, the function that gives a label's own
LETS, DENSITIES = "`let", "`densities"  # the text of each `let`; a function that gives the `Densities`

MAX_NODES = 20_000
MAX_EXPONENT = 1_000
TOO_DEEP = "with every 'let' written out, the model is nested too deeply. Write a recursion with 'state'."
_MOST_EXACT_BITS = 1_100  # enough for any power of ten in floating point
_LARGEST = sp.Float(1e308)
CONSTANTS = {"pi": sp.pi, "inf": sp.oo}
UNARY: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    "abs": Magnitude,
    "exp": lambda x: sp.exp(_inexact(x)),
    "expm1": Expm1,
    "log": sp.log,
    "ln": sp.log,
    "log1p": Log1p,
    "log2": lambda x: sp.log(x) / sp.log(2),
    "log10": lambda x: sp.log(x) / sp.log(10),
    "sqrt": sp.sqrt,
    "sin": sp.sin,
    "cos": sp.cos,
    "tan": sp.tan,
    "asin": sp.asin,
    "acos": sp.acos,
    "atan": sp.atan,
    "sinh": sp.sinh,
    "cosh": sp.cosh,
    "tanh": sp.tanh,
    "asinh": sp.asinh,
    "atanh": sp.atanh,
    "erf": sp.erf,
    "logistic": lambda x: 1 / (1 + sp.exp(-_inexact(x))),
    "sign": lambda x: Step(x) - Step(-x),
    "floor": Floor,
    "round": lambda x: Floor(x + sp.S.Half),
    "ceil": lambda x: -Floor(-x),
    **SPECIAL_FUNCTIONS,
}
_JUMPS = ("sign", "floor", "round", "ceil")
_AS_WRITTEN = UNARY | {ufunc.__name__: elementary(ufunc, UNARY[ufunc.__name__]) for ufunc in ELEMENTARY}
_AS_WRITTEN["ln"] = _AS_WRITTEN["log"]
_REDUCTIONS: dict[str, Callable[[list[sp.Expr]], sp.Expr]] = {
    "sum": lambda parts: sp.Add(*parts),
    "mean": lambda parts: sp.Add(*parts) / len(parts),
    "min": partial(in_pairs, Smaller),
    "max": partial(in_pairs, Larger),
}
FUNCTIONS = (*UNARY, *_REDUCTIONS, "pow", "if", "where", "lag")


def parameter_scope(names: Iterable[str]) -> dict[str, Value]:
    """The parameters alone, with m for the vector of m[1], m[2] and so on."""
    return grouped(names, symbol)


class TextScope(dict[str, Value]):
    """A scope in which expressions may hold quoted text. Use it in place of a plain dict.

    `offer(reader.covariates_on_offer())` adds the data's columns, after the model's own names. Then
    `sex == 'F'` becomes a symbol of its own, which is 1 or 0 in each row. Any other quoted text is looked
    up in `labels`, such as a chain's states. `covariates_in` finds the symbols whose names the
    DataReader takes as `covariates`; it is the reader that refuses a label which never occurs.
    """

    def __init__(self, labels: Mapping[str, float] | None = None) -> None:
        super().__init__()
        self.labels = {} if labels is None else labels
        self.columns: list[sp.Symbol] = []

    def offer(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self and name not in CONSTANTS and not name.startswith("["):
                self[name] = symbol(name)
                self.columns.append(self[name])

    def covariates_in(self, used: Collection[sp.Symbol]) -> tuple[sp.Symbol, ...]:
        """Those of the symbols that the data supply, in a fixed order."""
        indicators = sorted((each for each in used if indicated(each.name)), key=str)
        return (*(each for each in self.columns if each in used), *indicators)


def read_expression(text: str, scope: Scope, as_written: bool = False) -> sp.Expr:
    """Raises InputError for text that is no expression of the names in `scope`."""
    return single(translate_value(parse(text), scope, as_written))


def translate(node: Node, scope: Scope) -> sp.Expr:
    return single(translate_value(node, scope))


def single(value: Value) -> sp.Expr:
    if isinstance(value, tuple):
        raise InputError(
            f"this is a vector of {len(value)}, where one number is needed. Pick an element, as in x[1], "
            "or reduce it with sum, mean, min or max."
        )
    return value


@dataclass(frozen=True)
class _Reader:
    """One translation. A part is read in algebraic form, and `as_written` too if it feeds a jump."""

    scope: Scope
    as_written: bool
    done: dict[tuple[Node, bool], Value]

    def __call__(self, node: Node) -> Value:
        if (key := (node, self.as_written)) not in self.done:
            plain = self.algebraic(node) if self.as_written else None
            self.done[key] = plain if self.as_written and self.has_density(plain) else _translate(node, self)
        return self.done[key]

    @property
    def algebraic(self) -> "_Reader":
        return replace(self, as_written=False)

    @property
    def written(self) -> "_Reader":
        return replace(self, as_written=True)

    def has_density(self, value: Value) -> bool:
        densities = self.scope.get(DENSITIES)
        return densities is not None and all(map(densities(), flattened(value)))


def translate_value(node: Node, scope: Scope, as_written: bool = False) -> Value:
    """An expression, or a tuple of them for a vector. `as_written` is for one that a jump will see."""
    sizes: dict[int, int] = {}

    def finished(expr: sp.Expr) -> sp.Expr:
        if _size(expr, sizes) > MAX_NODES:
            raise InputError(
                f"written out in full, the expression has over {MAX_NODES:,} parts. Simplify it."
            )
        return expr.replace(sp.Abs, Magnitude)  # SymPy turns sqrt(x^2) into its own Abs

    try:
        return elementwise(finished, _Reader(scope, as_written, {})(node))
    except RecursionError:
        raise InputError(TOO_DEEP) from None


def _size(expr: sp.Expr, known: dict[int, int]) -> int:
    if id(expr) not in known:
        known[id(expr)] = 1 + sum(_size(part, known) for part in expr.args)
    return known[id(expr)]


def _translate(node: Node, read: _Reader) -> Value:
    match node:
        case Literal(text):
            return _number(text)
        case Name(name):
            return _named(name, read)
        case Text(label):
            return _label(label, read.scope)
        case Prefix("-", operand):
            return elementwise(lambda x: -x, read(operand))
        case Prefix(_, operand):
            return elementwise(lambda x: 1 - x, _truth(operand, read))
        case Infix():
            return elementwise(_checked, _chain(node, read))
        case Call():
            return elementwise(_checked, _call(node, read))
        case ListLiteral(items):
            return _list(tuple(map(read, items)))
        case Subscript(Name(name), Text(label) | Literal(label)) if name in read.scope.get(LEVEL_RULES, ()):
            return read.scope[LEVEL_RULES][name](label)
        case Subscript(vector, position):
            name = f"'{vector.name}'" if isinstance(vector, Name) else "what comes before the '['"
            return elementwise(partial(_pick, name, read(vector), read.scope), read.written(position))
    raise TypeError(node)


def _named(name: str, read: _Reader) -> Value:
    scope = read.scope
    if name not in scope:
        if name not in CONSTANTS:
            raise InputError(f"unknown name '{name}'. {suggest(name, (x for x in scope if x[0] != '`'))}")
        return decimal(float(CONSTANTS[name])) if read.as_written else CONSTANTS[name]
    lets = scope[LETS] if read.as_written and LETS in scope else {}
    if name not in lets:
        return scope[name]

    def needs(each: str) -> Iterator[str]:
        used = () if read.has_density(scope[each]) else names_in(parse(lets[each]))
        return (x for x in used if x in lets and (Name(x), True) not in read.done)

    for each in in_order_of_need(name, needs, lambda x: ("let", x), known=()):
        read.done[Name(each), True] = read(parse(lets[each]))
    return read.done[Name(name), True]


def _list(items: tuple[Value, ...]) -> Value:
    """A list of vectors that have one length is a matrix. Any other list joins its parts end to end."""
    if len({len(item) if isinstance(item, tuple) else None for item in items}) > 1:
        items = tuple(flattened(items))
    if sum(1 for _ in flattened(items)) > MAX_ELEMENTS:
        raise InputError(f"a vector may have {MAX_ELEMENTS:,} elements at most. Shorten it.")
    return items


def _pick(name: str, vector: Value, scope: Scope, position: sp.Expr) -> Value:
    if POSITION_RULE in scope and (found := scope[POSITION_RULE](name, vector, position)) is not None:
        return found
    if not isinstance(vector, tuple):
        raise InputError(f"{name} is one number and has no elements. Remove the [ ], or make it a list.")
    if position.is_number:
        if position not in range(1, len(vector) + 1):
            raise InputError(
                f"{name} has no element {float(position):g}. Its positions run from 1 to {len(vector)}."
            )
        return vector[int(position) - 1]
    if POSITION_RULE not in scope:
        raise InputError(f"here a position in {name} must be a fixed number. Choose with if(...) instead.")
    return _chosen(vector, position)


def _chosen(vector: tuple[Value, ...], position: sp.Expr) -> Value:
    index = Index(len(vector), position)

    def among(low: int, high: int) -> Value:
        if high - low == 1:
            return vector[low]
        half = (low + high) // 2
        return elementwise(partial(Select, index - half - sp.S.Half), among(half, high), among(low, half))

    # Equal elements leave no choice, but the position must still be one of theirs.
    return elementwise(lambda x: x if x.has(index) else x * Step(index), among(0, len(vector)))


def whole_number(node: Node, scope: Scope, what: str, most: int) -> int:
    """A size, which is fixed when the model is built."""
    value = translate(node, scope)
    if not value.is_number:
        raise InputError(f"{what} must be a fixed number. Write it in place, or name it under 'let'.")
    if value not in range(1, most + 1):
        raise InputError(f"{what} must be a whole number from 1 to {most:,}, and is {float(value):g}.")
    return int(value)


def _label(label: str, scope: Scope) -> sp.Expr:
    labels = getattr(scope, "labels", None)
    if not labels:
        raise InputError(f"text can only be compared with a column of the data, as in type == '{label}'.")
    if label not in labels:
        raise InputError(f"'{label}' is not the label of a state. {suggest(label, labels)}")
    return _number(str(labels[label]))


def _indicator(operator: str, left: Node, right: Node, read: _Reader) -> sp.Expr | None:
    """None unless a column is compared with text."""
    text, other = (left, right) if isinstance(left, Text) else (right, left)
    if not isinstance(text, Text) or (column := read(other)) not in getattr(read.scope, "columns", ()):
        return None
    if operator not in ("==", "!="):
        raise InputError("text has no order. Compare it by '==' or '!='.")
    same = symbol(indicator_name(column.name, text.text))
    return same if operator == "==" else 1 - same


def _number(text: str) -> sp.Expr:
    value = float(text)
    if not math.isfinite(value):
        raise InputError(f"the number {text[:30]} is too large for floating point.")
    return decimal(value)


def _checked(expr: sp.Expr) -> sp.Expr:
    """Catch a bad constant where it arises, before anything is built on it."""
    for part in (expr, *expr.args):
        if not part.is_number or part in (sp.oo, -sp.oo):
            continue
        value = complex(part.evalf()) if part.is_finite else complex("nan")
        if value.imag or not math.isfinite(value.real):
            raise InputError(
                "a constant in the expression is not a finite real number, as in 1/0 or log(-1)."
            )
    # An exact fraction doubles in length each time it is squared.
    long = [x for x in (expr, *expr.args) if x.is_Rational and max(abs(x.p), x.q) >> _MOST_EXACT_BITS]
    return expr.xreplace({x: sp.Float(x, 17) for x in long}) if long else expr


def _inexact(exponent: sp.Expr) -> sp.Expr:
    """With large factors as floats, or SymPy would work out exp(1e12 * log(2)) digit by digit."""
    terms = [term.as_coeff_Mul() for term in sp.Add.make_args(exponent)]
    if not exponent.has(sp.log) or not any(c.is_Rational and abs(c) > MAX_EXPONENT for c, _ in terms):
        return exponent
    return sp.Add(*((sp.Float(c, 17) if abs(c) > MAX_EXPONENT else c) * rest for c, rest in terms))


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    # SymPy works out powers of numbers exactly, which for 9^9^9 never ends.
    if exponent.is_number and abs(exponent) > MAX_EXPONENT:
        raise InputError(f"a constant exponent is over {MAX_EXPONENT:,}. Use exp(n * log(x)) instead.")
    if base.is_Rational and (not exponent.is_Integer or max(abs(base.p), base.q).bit_length() > 64):
        return sp.Float(base, 17) ** exponent if exponent.is_number else base**exponent
    return base**exponent


def _truth(node: Node, read: _Reader) -> Value:
    """0 or 1; any number but 0 counts as true."""
    is_logical = (isinstance(node, Prefix) and node.operator == "not") or (
        isinstance(node, Infix) and node.rest[0][0] in (*COMPARISONS, "and", "or")
    )

    def truth(value: sp.Expr) -> sp.Expr:
        is_step = isinstance(value, Step) or isinstance(1 - value, Step)
        return value if is_logical or is_step else _compare("!=", value, sp.S.Zero)

    return elementwise(truth, read.written(node))


def _is_below(left: sp.Expr, right: sp.Expr) -> sp.Expr:
    """An infinite side is not subtracted from, as SymPy takes inf - x for inf, even where x is inf."""
    if left == sp.oo or right == -sp.oo:
        return sp.S.Zero
    return Step((_LARGEST if right == sp.oo else right) - (-_LARGEST if left == -sp.oo else left))


def _compare(operator: str, left: sp.Expr, right: sp.Expr) -> sp.Expr:
    sides = sp.Tuple(left, right)
    if sides.has(sp.oo, -sp.oo):  # then both may be infinite, and have no difference
        choices = (x for x in switches(sides, sides.free_symbols) if isinstance(x, Select))
        if node := next((x for x in choices if {sp.oo, -sp.oo} & {*x.args[1:]}), None):
            arms = (_compare(operator, *sides.xreplace({node: arm})) for arm in node.args[1:])
            return Select(node.surface, *arms)
    less, more = _is_below(left, right), _is_below(right, left)
    outcomes = {
        "<": less,
        ">": more,
        "<=": 1 - more,
        ">=": 1 - less,
        "==": 1 - less - more,
        "!=": less + more,
    }
    return outcomes[operator]


def _chain(node: Infix, read: _Reader) -> Value:
    operators = [operator for operator, _ in node.rest]
    operands = [node.first, *(operand for _, operand in node.rest)]
    if operators[0] == "and":
        return elementwise(sp.Mul, *(_truth(operand, read) for operand in operands))
    if operators[0] == "or":
        truths = (_truth(operand, read) for operand in operands)
        return elementwise(lambda *parts: 1 - sp.Mul(*(1 - x for x in parts)), *truths)
    if operators[0] in COMPARISONS:
        pairs = zip(operators, pairwise(operands), strict=True)
        return elementwise(sp.Mul, *(_comparison(operator, *pair, read) for operator, pair in pairs))
    if "%" in operators[:-1]:  # each remainder is then the last operation of a part
        last = max(k for k, operator in enumerate(operators[:-1]) if operator == "%") + 1
        return read(Infix(Infix(node.first, node.rest[:last]), node.rest[last:]))
    if operators[-1] == "%":
        sides = [Infix(node.first, node.rest[:-1]) if node.rest[1:] else node.first, operands[-1]]
        return elementwise(partial(_remainder, read), *map(read.written, sides))
    return elementwise(partial(_in_order if read.as_written else _combined, operators), *map(read, operands))


def _comparison(operator: str, left: Node, right: Node, read: _Reader) -> Value:
    if (indicator := _indicator(operator, left, right, read.algebraic)) is not None:
        return indicator
    sides = [read.algebraic(left), read.algebraic(right)]
    if not read.has_density(elementwise(lambda a, b: a - b, *sides)):
        return elementwise(partial(_compare, operator), read.written(left), read.written(right))
    return elementwise(partial(_compare_dense, operator, read.scope[DENSITIES]().discrete), *sides)


def _compare_dense(operator: str, counts: Collection[sp.Symbol], left: sp.Expr, right: sp.Expr) -> sp.Expr:
    """A count may make the two sides one, as in n * x >= x. Rounding could then part them."""
    result, gap = _compare(operator, left, right), left - right
    symbols = gap.free_symbols
    whole = [
        *sorted(symbols & set(counts), key=str),
        *(x for x in switches(gap, symbols) if isinstance(x, Step)),
    ]
    for count, value in product(whole[:_MOST_TIE_COUNTS], (sp.S.Zero, sp.S.One)):
        if gap.xreplace({count: value}) == 0:
            result = Select(_compare("!=", count, value), result, int(operator in ("<=", ">=", "==")))
    return result


def _remainder(read: _Reader, x: sp.Expr, y: sp.Expr) -> sp.Expr:
    ratio = _checked(x / y)
    return x - y * Floor(ratio) if read.has_density(ratio) else remainder(x, y)


def _combined(operators: list[str], first: sp.Expr, *rest: sp.Expr) -> sp.Expr:
    if operators[0] in "+-":
        return sp.Add(first, *(x if sign == "+" else -x for sign, x in zip(operators, rest, strict=True)))
    for operator, value in zip(operators, rest, strict=True):
        first = {"^": _power, "*": mul, "/": truediv}[operator](first, value)
    return first


def _in_order(operators: list[str], first: sp.Expr, *rest: sp.Expr) -> sp.Expr:
    if operators[0] in "+-":
        terms = (x if sign == "+" else -x for sign, x in zip(operators, rest, strict=True))
        return Addition(*first.args if isinstance(first, Addition) else [first], *terms)
    for operator, value in zip(operators, rest, strict=True):
        first = {"^": Power, "*": Multiplication, "/": Quotient}[operator](first, value)
    return first


def _call(node: Call, read: _Reader) -> Value:
    name, count = node.name, len(node.arguments)
    if name not in FUNCTIONS:
        raise InputError(
            f"unknown function '{name}'. {suggest(name, FUNCTIONS)} (Distributions belong under 'inputs'.)"
        )
    if name == "lag":
        if LAG_RULE not in read.scope:
            raise InputError("lag() has no meaning here: only a model with 'inputs' and 'output' has steps.")
        return read.scope[LAG_RULE](node, read, read.as_written)
    if node.keywords:
        raise InputError(f"{name}() takes no named arguments. Remove '{node.keywords[0][0]}='.")
    if name in _REDUCTIONS and count == 1:
        return _reduced(name, read(node.arguments[0]), read)
    wanted = {"pow": 2, "if": 3, "where": 3, "min": max(count, 2), "max": max(count, 2)}.get(name, 1)
    if count != wanted:
        hint = f" List several as in {name}([a, b])." * (name in ("sum", "mean"))
        raise InputError(f"{name}() takes {wanted} argument{'s' * (wanted > 1)}, not {count}.{hint}")
    if name in ("if", "where"):
        return elementwise(_either, _truth(node.arguments[0], read), *map(read, node.arguments[1:]))
    values = list(map(read.written if name in _JUMPS else read, node.arguments))
    if name in ("min", "max"):
        return elementwise(lambda *parts: reduce(Smaller if name == "min" else Larger, parts), *values)
    if name == "pow":
        return elementwise(Power if read.as_written else _power, *values)
    return elementwise((_AS_WRITTEN if read.as_written else UNARY)[name], *values)


def _reduced(name: str, value: Value, read: _Reader) -> Value:
    """A matrix is reduced over its rows, so that sum(p * M) is the product of a vector and a matrix."""
    if isinstance(value, tuple) and read.as_written and name in ("sum", "mean"):
        total = elementwise(Addition, *value) if value[1:] else value[0]
        return total if name == "sum" else elementwise(Quotient, total, sp.Integer(len(value)))
    if isinstance(value, tuple):
        return elementwise(lambda *parts: _REDUCTIONS[name](list(parts)), *value)
    if (rule := read.scope.get(POSITION_RULE)) and (found := rule(name, value, sp.S.One)) is not None:
        return found
    if name in ("min", "max"):
        raise InputError(f"{name}() takes 2 arguments, not 1, or else a vector.")
    raise InputError(
        f"{name}() reduces a vector, and this is one number. Over steps, use a 'state' or a 'measure'."
    )


def _either(condition: sp.Expr, then: sp.Expr, otherwise: sp.Expr) -> sp.Expr:
    if isinstance(1 - condition, Step):
        return Select((1 - condition).surface, otherwise, then)
    return Select(condition.surface if isinstance(condition, Step) else condition, then, otherwise)


def in_order_of_need(
    name: str, needs: Callable[[str], Iterator[str]], key: Callable[[str], Key], known: Collection[str]
) -> Iterator[str]:
    """The definitions that `name` rests on, and then itself. The caller adds each to `known`."""
    pending = {} if name in known else {name: needs(name)}  # our own stack, as it may be deeper than Python's
    while pending:
        last = next(reversed(pending))
        needed = next((each for each in pending[last] if each not in known), None)
        if needed is None:
            yield pending.popitem()[0]
        elif needed in pending:
            circle = " -> ".join([*list(pending)[list(pending).index(needed) :], needed])
            raise InputError(f"the definitions go round in a circle: {circle}. Break it.", key(last))
        else:
            pending[needed] = needs(needed)
