"""Finds the structure that lets one pass over the samples serve all rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from glrsim.models.process.observation import OBSERVED
from glrsim.symbolic.switches import Larger

_MOST_COLUMNS = 12

Products = dict[sp.Expr, sp.Expr]  # the sum of key * value, with samples in keys only
Mixtures = tuple[tuple[sp.Expr, ...], ...]  # (weights, columns)


@dataclass(frozen=True)
class Inequality:
    """level ≤ z, rewritten as key ≤ threshold; or as key ≥ threshold in rows where `scale` is negative."""

    key: sp.Expr  # of the samples
    threshold: sp.Expr  # of the row
    scale: sp.Expr


@dataclass(frozen=True)
class Separated:
    """An event as one or two inequalities, and each weight as a row's mixture of shared columns."""

    inequalities: tuple[Inequality, ...]
    columns: tuple[sp.Expr, ...]
    mixtures: Mixtures


class Line(NamedTuple):
    """u ≤ intercept − slope × v; or ≥ in rows where `scale` is negative."""

    scale: sp.Expr
    intercept: sp.Expr
    slope: sp.Expr


@dataclass(frozen=True)
class Plane:
    """An event as the part of a plane under all of a row's lines, with weights as in `Separated`."""

    u: sp.Expr  # of the samples
    v: sp.Expr
    lines: tuple[Line, ...]
    columns: tuple[sp.Expr, ...]
    mixtures: Mixtures


def separate_event(
    level: sp.Expr, weights: Sequence[sp.Expr], samples: set[sp.Symbol], outer: set[sp.Symbol]
) -> Separated | None:
    """Keys and columns come out free of `outer`. None if the expressions do not separate."""
    inequalities = [_inequality(level, samples, outer)]
    if inequalities[0] is None:
        inequalities = [_inequality(part, samples, outer) for part in _sides_of_maximum(level)]
        if not inequalities or not all(each and each.scale.is_positive for each in inequalities):
            return None
    shared = _shared_columns(weights, samples, outer)
    return Separated(tuple(filter(None, inequalities)), *shared) if shared else None


def separate_plane(
    level: sp.Expr, weights: Sequence[sp.Expr], samples: set[sp.Symbol], outer: set[sp.Symbol]
) -> Plane | None:
    """None unless the level is linear in two functions of the samples, or is a maximum of such levels."""
    forms = [_separate(level, samples, outer)]
    if forms[0] is None:
        forms = [_separate(part, samples, outer) for part in _sides_of_maximum(level)]
    linear = [form for form in forms if form is not None]
    keys = list(dict.fromkeys(key for form in linear for key in form if key != 1))
    if len(linear) < len(forms) or len(keys) != 2:
        return None
    v, u = sorted(keys, key=lambda key: [(key in f, bool(f.get(key, sp.S.Zero).is_positive)) for f in linear])
    shared = _shared_columns(weights, samples, outer)
    if not shared or not all(u in form for form in linear):
        return None
    lines = (Line(f[u], (OBSERVED - f.get(sp.S.One, 0)) / f[u], f.get(v, 0) / f[u]) for f in linear)
    return Plane(u, v, tuple(lines), *shared)


def _shared_columns(
    weights: Sequence[sp.Expr], samples: set[sp.Symbol], outer: set[sp.Symbol]
) -> tuple[tuple[sp.Expr, ...], Mixtures] | None:
    products = [_separate(weight, samples, outer) for weight in weights]
    if any(each is None for each in products):
        return None
    columns = tuple(dict.fromkeys(column for each in products for column in each or ()))
    if len(columns) > max(_MOST_COLUMNS, 2 * len(weights)):
        return None
    return columns, tuple(
        tuple((each or {}).get(column, sp.S.Zero) for column in columns) for each in products
    )


def _sides_of_maximum(level: sp.Expr) -> list[sp.Expr]:
    """rest + max(a, b) ≤ z just when both rest + a ≤ z and rest + b ≤ z, as in Lindley's recursion."""
    for term in sp.Add.make_args(level):
        multiple, node = term.as_coeff_Mul()
        if isinstance(node, Larger) and multiple > 0:
            return [level - term + multiple * side for side in node.args]
    return []


def _inequality(level: sp.Expr, samples: set[sp.Symbol], outer: set[sp.Symbol]) -> Inequality | None:
    products = _separate(level, samples, outer)
    if products is None:
        return None
    shift = products.pop(sp.S.One, sp.S.Zero)
    if len(products) > 1:
        return None
    key, scale = next(iter(products.items()), (sp.S.Zero, sp.S.One))
    return Inequality(key, (OBSERVED - shift) / scale, scale)


def _separate(expr: sp.Expr, samples: set[sp.Symbol], outer: set[sp.Symbol]) -> Products | None:
    symbols = expr.free_symbols
    if not symbols & samples:
        return {sp.S.One: expr}
    if not symbols & outer:
        return {expr: sp.S.One}
    if expr.func is sp.exp:
        shift, rest = sp.expand_mul(expr.args[0]).as_independent(*samples, as_Add=True)
        return None if rest.free_symbols & outer else {sp.exp(rest): sp.exp(shift)}
    if expr.is_Pow and expr.exp.is_Integer and 1 < expr.exp < 5:
        parts = [expr.base] * int(expr.exp)
    elif expr.is_Add or expr.is_Mul:
        parts = list(expr.args)
    else:
        return None
    pairs = [(sp.S.One, sp.S.One)] * (not expr.is_Add)
    for part in parts:
        separated = _separate(part, samples, outer)
        if separated is None or len(pairs) > 4 * _MOST_COLUMNS:
            return None
        if expr.is_Add:
            pairs += separated.items()
        else:
            pairs = [(b * column, a * factor) for b, a in pairs for column, factor in separated.items()]
    return _merged(pairs)


def _merged(pairs: list[tuple[sp.Expr, sp.Expr]]) -> Products:
    """Add up columns that share a row factor, and then factors that share a column."""
    constant = sp.Add(*(factor for column, factor in pairs if column == 1))
    by_factor: dict[sp.Expr, sp.Expr] = {}
    for column, factor in pairs:
        if column != 1:
            number, factor = factor.as_coeff_Mul()
            by_factor[factor] = by_factor.get(factor, 0) + number * column
    products: Products = {sp.S.One: constant} if constant != 0 else {}
    for factor, column in by_factor.items():
        products[column] = products.get(column, 0) + factor
    return products
