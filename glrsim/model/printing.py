"""Expressions and models as a user would write them, or as LaTeX."""

import re
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from glrsim.model.laws.law import Law
from glrsim.model.process import OBSERVED, Input, Process
from glrsim.model.switches import CountQuantile, Floor, Larger, Magnitude, Select, Smaller, Step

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
    """In the model language's own notation, or as LaTeX."""
    expr = sp.S(expr).xreplace({OBSERVED: sp.Symbol("z")})
    decimals = {x: sp.Float(x, 15) for x in expr.atoms(sp.Rational) if x.q > 4 and 10**12 % x.q == 0}
    expr = expr.xreplace(decimals)
    if latex:
        return _Latex({"mul_symbol": r"\,"}).doprint(expr)
    return _Text({"full_prec": False}).doprint(expr).replace("**", "^")


def show_law(law: Law) -> str:
    return f"{law.name}({', '.join(f'{name}={show(x)}' for name, x in law.named_arguments.items())})"


def describe_model(model: Process, latex: bool = False) -> list[str]:
    """Its parameters, inputs, states and output."""

    def start(value: Input | sp.Expr) -> str:
        return show_law(value.law) if isinstance(value, Input) else show(value, latex)

    lines = [f"Model: {model.name}"]
    lines += [f"  {name} = {value:g}" for name, value in model.parameters.items()]
    for each in model.inputs:
        written = f" = {show(each.law.transform(each.standard), latex)}" * (each.standard != each.symbol)
        lines.append(f"  {each.name} ~ {show_law(each.law)}{written}")
    for state in model.states:
        lines.append(
            f"  {state.name} starts at {start(state.initial)} and moves to {show(state.next, latex)}"
        )
    for previous, initial in zip(model.previous, model.initials, strict=True):
        if initial is not None:
            lines.append(f"  {previous} starts at {start(initial)}")
    lines += [f"  {each} is a covariate" for each in model.covariates]
    return [*lines, f"  output = {show(model.output, latex)}"]
