"""Expressions as a user would write them, or as LaTeX."""

import re
from collections import Counter
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from glrsim.symbolic.arithmetic import loosened
from glrsim.symbolic.elements import vector_name
from glrsim.symbolic.lags import written_name
from glrsim.symbolic.nodes import nodes_of, written_size
from glrsim.symbolic.switches import Cliff, CountQuantile, Floor, Larger, Magnitude, Select, Smaller, Step

_LARGEST_FORMULA = 160  # in parts: about five lines
_SMALLEST_NAMED = 8  # a name would not shorten a smaller part
_MOST_NAMES = 8
_OMITTED = sp.Symbol("[...]")

_TEXT = {
    Step: "({0} > 0)",
    Select: "if({0} > 0, {1}, {2})",
    Larger: "max({0}, {1})",
    Smaller: "min({0}, {1})",
    Magnitude: "abs({0})",
    Floor: "floor({0})",
    CountQuantile: "count({0}, {1}, {2})",
}
_LATEX = {
    Step: r"\mathbf{{1}}\{{{0} > 0\}}",
    Select: r"\begin{{cases}} {1} & {0} > 0 \\ {2} & \text{{otherwise}} \end{{cases}}",
    Larger: r"\max\left({0}, {1}\right)",
    Smaller: r"\min\left({0}, {1}\right)",
    Magnitude: r"\left|{0}\right|",
    Floor: r"\left\lfloor {0} \right\rfloor",
}


class _Text(StrPrinter):
    def _print_Symbol(self, expr: sp.Symbol) -> str:
        return written_name(expr)

    def _print_Function(self, expr: sp.Expr) -> str:
        if expr.func in _TEXT:
            return _TEXT[expr.func].format(*map(self._print, expr.args))
        return super()._print_Function(expr)


class _Latex(LatexPrinter):
    def _print_Function(self, expr: sp.Expr, exp: Any = None) -> str:
        if expr.func not in _LATEX:
            return super()._print_Function(expr, exp)
        text = _LATEX[expr.func].format(*map(self._print, expr.args))
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"

    def _print_Symbol(self, expr: sp.Symbol, style: str = "plain") -> str:
        if (name := written_name(expr)) != expr.name:
            lag = re.fullmatch(r"lag\((.+?)(?:, (\d+))?\)", name)
            return f"{{{self._print(sp.Symbol(lag[1]))}}}_{{t-{lag[2] or 1}}}" if lag else _latex_name(name)
        if (vector := vector_name(name)) != name and vector:
            return f"{{{_latex_name(vector)}}}_{{{name[len(vector) + 1 : -1].replace('][', ',')}}}"
        if expr.name.startswith("["):
            return r"\ldots" if expr == _OMITTED else f"[{_latex_name(expr.name[1:-1])}]"
        letter, bracket, name = expr.name.removesuffix("]").partition("[")
        if bracket:
            return f"{letter}_{{{self._print(sp.Symbol(name))}}}"
        return _latex_name(expr.name)


def _latex_name(name: str) -> str:
    """SymPy's own rules read endings as accents, and would print `alarm` as an upright "ala"."""
    if name in greek_letters_set - {"omicron"}:
        return f"\\{name}"
    if re.fullmatch(r"[A-Za-z]|[0-9]+", name):
        return name
    parts = re.fullmatch(r"([A-Za-z]+)(?:_?([0-9]+)|_([A-Za-z][A-Za-z0-9]*))", name)
    if parts:
        return f"{_latex_name(parts[1])}_{{{_latex_name(parts[2] or parts[3])}}}"
    escaped = re.sub(r"([_$%&#{}])", r"\\\1", name)
    return rf"\mathrm{{{escaped}}}" if name.isascii() else rf"\text{{{escaped}}}"


def show(expr: sp.Expr, latex: bool = False) -> str:
    """In the model language's own notation, or as LaTeX. Every name of glrsim's own holds a bracket.

    In a large formula each part that recurs is named, and what is still too much is left out.
    """
    expr = loosened(sp.S(expr))
    expr = expr.xreplace(dict.fromkeys(nodes_of(expr, Cliff), sp.S.Zero))
    expr = expr.xreplace({x: sp.Float(x, 15) for x in nodes_of(expr, sp.Rational) if _is_decimal(x)})
    if written_size(expr) <= _LARGEST_FORMULA:
        return _written(expr, latex)
    whole, parts = _with_names(expr)
    whole = _shortened(whole, 2 * _LARGEST_FORMULA)
    shown = {name: _shortened(part, _LARGEST_FORMULA // 2) for name, part in parts.items()}
    used = [name for name in parts if sp.Tuple(whole, *shown.values()).has(name)]
    named = [f"{_written(name, latex)} = {_written(shown[name], latex)}" for name in used]
    where = r" \quad\text{where } " if latex else "  where "
    return _written(whole, latex) + (where + "; ".join(named) if named else "")


def _is_decimal(number: sp.Rational) -> bool:
    """Whether it reads better as one."""
    return bool((number.q > 4 and 10**12 % number.q == 0) or abs(number) > 10**15)


def _with_names(expr: sp.Expr) -> tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]:
    """The expression in terms of names for its largest recurring parts, and what each name stands for."""
    texts = [expr]
    names: list[sp.Symbol] = []
    while len(names) < _MOST_NAMES:
        uses = Counter(part for node in nodes_of(sp.Tuple(*texts), sp.Basic) for part in node.args)
        # The parts of a node come before it, so the last is inside no other.
        recurring = [x for x in nodes_of(sp.Tuple(*texts), sp.Basic) if uses[x] > 1 and not x.is_number]
        part = next((x for x in reversed(recurring) if written_size(x) >= _SMALLEST_NAMED), None)
        if part is None:
            break
        names.append(sp.Symbol(f"[{len(names) + 1}]", real=True))
        texts = [*(each.xreplace({part: names[-1]}) for each in texts), part]
    return texts[0], dict(zip(names, texts[1:], strict=True))


def _shortened(expr: sp.Expr, room: int) -> sp.Expr:
    """With about `room` parts, for printing only."""
    if written_size(expr) <= max(room, _SMALLEST_NAMED):
        return expr
    if room < _SMALLEST_NAMED:
        return _OMITTED
    parts = expr.args[: room // _SMALLEST_NAMED + 1] if expr.is_Add or expr.is_Mul else expr.args
    sizes = list(map(written_size, parts))
    kept = [
        _shortened(part, (room - 1) * size // sum(sizes)) for part, size in zip(parts, sizes, strict=True)
    ]
    if expr.is_Add or expr.is_Mul:
        is_cut = _OMITTED in kept or len(parts) < len(expr.args)
        kept = [each for each in kept if each != _OMITTED] + [_OMITTED] * is_cut
    return expr.func(*kept, evaluate=False)


def _written(expr: sp.Expr, latex: bool) -> str:
    if latex:
        return _Latex({"mul_symbol": r"\,"}).doprint(expr)
    return _Text({"full_prec": False}).doprint(expr).replace("**", "^")
