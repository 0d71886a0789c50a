"""Python source from SymPy expressions, for NumPy arrays or for scalars in a Numba loop.

The source is assembled from fixed strings, numbers and positional names.
No name or text from a config can reach it.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache, lru_cache, partial, reduce
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from scipy import special

from glrsim.arrays import Floats
from glrsim.errors import NotApplicableError
from glrsim.symbolic.arithmetic import Operation, Remainder
from glrsim.symbolic.nodes import nodes_of
from glrsim.symbolic.switches import (
    Cliff,
    CountQuantile,
    CountWithin,
    Floor,
    Larger,
    Magnitude,
    Select,
    Smaller,
    Step,
)

_SHARED = {
    **{
        f: f"np.{f.__name__}({{0}})"
        for f in (sp.exp, sp.log, sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh)
    },
    **{f: f"np.arc{f.__name__[1:]}({{0}})" for f in (sp.asin, sp.acos, sp.atan, sp.asinh, sp.atanh)},
    sp.cot: "(1.0 / np.tan({0}))",
    sp.Abs: "np.abs({0})",
    sp.sign: "np.sign({0})",
    Magnitude: "np.abs({0})",
    Floor: "np.floor({0})",
    Cliff: "0.0",
    Larger: "np.maximum({0}, {1})",
    Smaller: "np.minimum({0}, {1})",
}
# A comparison with NaN gives NaN, so that an undefined value cannot pass for "false".
_ARRAY = {
    **_SHARED,
    "log1p": "np.log1p({0})",
    Step: "np.heaviside({0}, 0.0)",
    Select: "select({0}, {1}, {2})",
    CountQuantile: "counts({0}, {1}, {2})",
    CountWithin: "counts({0}, {1}, {2}, {3}, {4})",
    sp.erf: "special.erf({0})",
    sp.erfc: "special.erfc({0})",
    sp.gamma: "special.gamma({0})",
    sp.loggamma: "special.gammaln({0})",
    sp.polygamma: "special.polygamma(int({0}), {1})",
    "scipy": "special.{0}({1})",
    "rounded": "np.{0}({1})",
}
_SCALAR = {
    **_SHARED,
    sp.exp: "exp({0})",
    sp.log: "log({0})",
    "log1p": "log1p({0})",
    Step: "select({0}, 1.0, 0.0)",
    Select: "select({0}, {1}, {2})",
    CountQuantile: "count_quantile({0}, {1}, {2})",
    CountWithin: "count_quantile_within({0}, {1}, {2}, {3}, {4})",
    sp.erf: "math.erf({0})",
    sp.erfc: "math.erfc({0})",
    sp.gamma: "math.gamma({0})",
    sp.loggamma: "math.lgamma({0})",
    sp.polygamma: "kernel_special.polygamma({0}, {1})",
    "scipy": "kernel_special.{0}({1}, 0)",
    "rounded": "ieee.{0}({1})",
}


class _FromScipy(sp.Function):
    is_real = True


@cache
def from_scipy(name: str) -> type[sp.Function]:
    """A function of `scipy.special` that `kernel_special` lists, for use inside a `Formula`."""
    return type(name, (_FromScipy,), {})


class Formula(sp.Function):
    """A continuous function that SymPy and the estimators see whole, and that is computed by `formula`.

    The formula may switch between forms to keep its digits, and serves for arrays and kernels alike. It is
    never differentiated: a subclass gives `fdiff`. The first `labels` arguments are whole numbers that
    select the formula, and all others reach it as symbols.
    """

    is_real = True
    labels: ClassVar[int] = 0
    title: ClassVar[str]

    @classmethod
    def formula(cls, *arguments: Any) -> sp.Expr:
        raise NotImplementedError

    @classmethod
    def eval(cls, *arguments: sp.Expr) -> sp.Expr | None:
        labels, values = arguments[: cls.labels], arguments[cls.labels :]
        if not all(each.is_number and each.is_extended_real for each in values):
            return None
        names = sp.symbols(f"a:{len(values)}", real=True)
        compute = vectorised([_written_out(cls, labels, names)], names)  # type: ignore[arg-type]
        return sp.Float(float(compute(np.array(values, dtype=float))[0]))

    @property
    def complement(self) -> sp.Expr | None:
        """1 − self, if that has a form which keeps more digits."""
        return None

    @property
    def logarithm(self) -> sp.Expr | None:
        """Likewise."""
        return None

    def _sympystr(self, printer: Any) -> str:
        return f"{self.title}({', '.join(map(printer._print, self.args[self.labels :]))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name, arguments = self.title.replace("_", r"\_"), map(printer._print, self.args[self.labels :])
        text = rf"\operatorname{{{name}}}\left({', '.join(arguments)}\right)"
        return text if exp is None else rf"{text}^{{{exp}}}"


@lru_cache(maxsize=1024)
def _written_out(node: type[Formula], labels: tuple[sp.Expr, ...], names: tuple[sp.Symbol, ...]) -> sp.Expr:
    return node.formula(*map(int, labels), *names)


def _with_digits(expr: sp.Expr) -> sp.Expr:
    """An equal form of 1 − f or of log f, where the function f has one."""
    if expr.func is sp.log and isinstance(inner := _with_digits(expr.args[0]), Formula):
        return expr if inner.logarithm is None else inner.logarithm
    if expr.is_Add and len(expr.args) == 2 and expr.args[0] in (1, -1):
        sign, term = expr.args
        factor, node = term.as_coeff_Mul()
        if factor == -sign and isinstance(node, Formula) and node.complement is not None:
            return sign * node.complement
    return expr


class Computed(sp.Function):
    """Computed(k, *arguments) is the k-th result of `compute(*arguments)`, which runs once for all k.

    It is written for NumPy arrays, and no kernel can call it.
    """

    is_real = True
    refusal: ClassVar[str]  # for a kernel

    @staticmethod
    def compute(*arguments: Any) -> Floats:
        raise NotImplementedError


class _Writer:
    """Emits one assignment per distinct subexpression."""

    def __init__(self, names: Mapping[sp.Symbol, str], functions: Mapping[Any, str], prefix: str) -> None:
        self.names: dict[sp.Expr, str] = dict(names)
        self.functions = functions
        self.prefix = prefix
        self.lines: list[str] = []
        self.group_of: dict[sp.Symbol, int] = {}
        self.known_groups: dict[sp.Expr, frozenset[int]] = {}
        self.called: list[Callable[..., Floats]] = []

    def write(self, exprs: Sequence[sp.Expr]) -> list[str]:
        return [self.name(sp.S(expr)) for expr in exprs]

    def name(self, expr: sp.Expr) -> str:
        if expr not in self.names:
            if expr.is_Atom and expr.is_number:
                text = repr(float(expr)) if expr.is_extended_real else "nan"
                return f"({text.replace('inf', 'np.inf').replace('nan', 'np.nan')})"
            self.names[expr] = self.assign(self.source(expr))
        return self.names[expr]

    def assign(self, source: str) -> str:
        name = f"{self.prefix}{len(self.lines)}"
        self.lines.append(f"{name} = {source}")
        return name

    def source(self, expr: sp.Expr) -> str:
        if (better := _with_digits(expr)) is not expr:
            return self.name(better)
        if isinstance(expr, Formula):
            names = tuple(map(self.stand_in, expr.args[expr.labels :]))
            return self.name(_written_out(expr.func, expr.args[: expr.labels], names))
        if expr.func is sp.polygamma and expr.args[0] == 0:
            expr = from_scipy("psi")(expr.args[1])
        if isinstance(expr, _FromScipy):
            return self.functions["scipy"].format(expr.func.__name__, ", ".join(map(self.name, expr.args)))
        if isinstance(expr, Operation):
            return self.rounded(expr)
        if expr.is_Add or expr.is_Mul:
            return self.joined(expr)
        if expr.is_Pow:
            return self.power(expr.base, expr.exp)
        if expr.func is sp.log and expr.args[0].is_Add and expr.args[0].args[0] == 1:
            return self.functions["log1p"].format(self.name(expr.args[0] - 1))
        if isinstance(expr, Computed):
            return f"{self.results_of(expr)}[{int(expr.args[0])}]"
        return self.functions[expr.func].format(*map(self.name, expr.args))

    def rounded(self, node: Operation) -> str:
        call = partial(self.functions["rounded"].format, node.ufunc.__name__)
        first, *rest = map(self.name, node.args[:2] if isinstance(node, Remainder) else node.args)
        return reduce(lambda a, b: self.assign(call(f"{a}, {b}")), rest, first) if rest else call(first)

    def stand_in(self, expr: sp.Expr) -> sp.Symbol:
        """A symbol for a value that is already written."""
        name = self.name(expr)
        symbol = sp.Symbol(f"[written {name}]", real=True)
        self.names[symbol], self.known_groups[symbol] = name, self.groups(expr)
        return symbol

    def results_of(self, node: Computed) -> str:
        if self.functions is _SCALAR:
            raise NotApplicableError(node.refusal)
        call = node.func(-1, *node.args[1:])
        if call not in self.names:
            arguments = ", ".join(map(self.name, node.args[1:]))
            self.names[call] = self.assign(f"called[{len(self.called)}]({arguments})")
            self.called.append(node.compute)
        return self.names[call]

    def joined(self, expr: sp.Expr) -> str:
        # Operands that broadcast alike are combined first, while they are still small.
        alike: dict[frozenset[int], list[sp.Expr]] = {}
        for part in expr.args:
            alike.setdefault(self.groups(part), []).append(part)
        parts = expr.args
        if len(alike) > 1:
            parts = [expr.func(*alike[groups], evaluate=False) for groups in sorted(alike, key=len)]
        return (" + " if expr.is_Add else " * ").join(map(self.name, parts))

    def groups(self, expr: sp.Expr) -> frozenset[int]:
        if expr not in self.known_groups:
            self.known_groups[expr] = frozenset({self.group_of.get(expr, 0)} - {0}).union(
                *map(self.groups, expr.args)
            )
        return self.known_groups[expr]

    def power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        if exponent.is_Number and exponent < 0:
            inverse = base if exponent == -1 else sp.Pow(base, -exponent, evaluate=False)
            return f"np.divide(1.0, {self.name(inverse)})"
        if exponent.is_Integer and 2 <= exponent <= 6:
            return " * ".join([self.name(base)] * int(exponent))
        if exponent == sp.S.Half:
            return f"np.sqrt({self.name(base)})"
        if exponent.is_Rational and exponent.q == 2 and exponent < 4:
            return " * ".join([f"np.sqrt({self.name(base)})", *[self.name(base)] * int(exponent)])
        return f"np.power({self.name(base)}, {self.name(exponent)})"


def scalar_source(
    exprs: Sequence[sp.Expr], names: Mapping[sp.Symbol, str], prefix: str = "t"
) -> tuple[list[str], list[str]]:
    """Assignments for the body of a kernel (see `compiled`), and the name of each result.

    `names` gives the source for each symbol, such as "x[0, m]".
    """
    writer = _Writer(names, _SCALAR, prefix)
    results = writer.write(exprs)
    return writer.lines, results


def has_kernel_form(exprs: Iterable[sp.Expr], given: Collection[sp.Expr] = ()) -> bool:
    """Whether a kernel can compute every function in them, but for the parts that it is `given`."""
    nodes = nodes_of(sp.Tuple(*exprs), sp.Function, leaves=given)
    return all(isinstance(x, Formula | Operation | _FromScipy) or x.func in _SCALAR for x in nodes)


def compiled(source: str) -> ModuleType:
    """The module that `source` defines. It may use the names that `kernels.HEADER` imports."""
    from glrsim.compile.kernels import module_of  # imports Numba, which is slow

    return module_of(source)


def _select(surface: Any, above: Any, below: Any) -> Any:
    chosen = np.where(surface > 0, above, below)
    undefined = np.isnan(surface)
    return np.where(undefined, np.nan, chosen) if undefined.any() else chosen


def _counts(*arguments: Any) -> Any:
    from glrsim.compile.counts import count_quantiles  # imports Numba, which is slow

    return count_quantiles(*arguments)


def vectorised(exprs: Iterable[sp.Expr], *groups: Iterable[sp.Symbol]) -> Callable[..., list[Any]]:
    """A NumPy function that takes one sequence of values per group of symbols.

    Symbols in a group should share a shape, and the first group should hold the scalars. Results are
    not broadcast against each other. Invalid operations give NaN or infinity without a warning.
    """
    return _vectorised(tuple(exprs), tuple(map(tuple, groups)))


@lru_cache(maxsize=512)
def _vectorised(
    exprs: tuple[sp.Expr, ...], groups: tuple[tuple[sp.Symbol, ...], ...]
) -> Callable[..., list[Any]]:
    places = {s: (g, i) for g, group in enumerate(groups) for i, s in enumerate(group)}
    writer = _Writer({s: f"a{g}[{i}]" for s, (g, i) in places.items()}, _ARRAY, "t")
    writer.group_of = {s: g for s, (g, _) in places.items()}
    results = writer.write(exprs)
    lines = [
        f"def function({', '.join(f'a{g}' for g in range(len(groups)))}):",
        "    with np.errstate(all='ignore'):",
        *(f"        {line}" for line in writer.lines),
        f"        return [{', '.join(results)}]",
    ]
    namespace: dict[str, Any] = {"np": np, "special": special, "select": _select, "counts": _counts}
    namespace["called"] = writer.called
    exec("\n".join(lines), namespace)
    return namespace["function"]


def hoist(
    exprs: Sequence[sp.Expr], varying: Iterable[sp.Symbol], label: str
) -> tuple[list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """Replace each largest part that is free of `varying` by a new symbol, to be computed outside a loop.

    Returns the new expressions and what each new symbol stands for.
    """
    inner = set(varying)
    outer: dict[sp.Expr, sp.Symbol] = {}

    def visit(expr: sp.Expr) -> sp.Expr:
        if expr.is_Number or expr in inner:
            return expr
        if not expr.free_symbols & inner:
            return outer.setdefault(expr, sp.Symbol(f"[{label}{len(outer)}]", real=True))
        parts = expr.args
        if expr.is_Add or expr.is_Mul:
            fixed = expr.func(*(part for part in parts if not part.free_symbols & inner))
            parts = (fixed, *(part for part in parts if part.free_symbols & inner))
        return expr.func(*map(visit, parts))

    return [visit(sp.S(expr)) for expr in exprs], {name: expr for expr, name in outer.items()}


def indented(lines: list[str], levels: int) -> str:
    """Lines for a place `levels` deep in a source template, whose own line is already indented."""
    return f"\n{'    ' * levels}".join(lines) or "pass"
