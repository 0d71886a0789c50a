"""Reads `prior`: the product of its laws' densities, cut to the bounds."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from graphlib import CycleError, TopologicalSorter

import numpy as np
import sympy as sp

from glrsim.distributions.law import Law
from glrsim.errors import InputError, at_key, listing
from glrsim.inference.ties import Tie
from glrsim.models.process.inputs import read_inputs
from glrsim.numerics.box import Box
from glrsim.symbolic.elements import elements
from glrsim.symbolic.expressions import Scope
from glrsim.symbolic.nodes import replaced, symbol, symbols_in
from glrsim.symbolic.switches import Larger, Smaller
from glrsim.symbolic.syntax import parse
from glrsim.symbolic.vectors import flattened

FLAT = "flat"


@dataclass(frozen=True)
class Unknown:
    """A parameter, or a draw behind a vector such as a Dirichlet's. Its limits hold earlier ones alone."""

    symbol: sp.Symbol
    law: Law | None  # None is flat
    low: sp.Expr | None = None
    high: sp.Expr | None = None

    @property
    def is_improper(self) -> bool:
        return self.law is None and (self.low is None or self.high is None)


@dataclass(frozen=True)
class Prior:
    unknowns: tuple[Unknown, ...]  # each after those that it rests on
    values: tuple[sp.Expr, ...]  # of the free parameters, in the box's order
    margins: tuple[sp.Expr, ...]  # further bounds, as what must not be negative

    @property
    def is_proper(self) -> bool:
        return not any(each.is_improper for each in self.unknowns)


def read_prior(
    texts: Mapping[str, str], box: Box, ties: Sequence[Tie], scope: Scope, parameters: Mapping[str, float]
) -> Prior:
    """`box` has the parameters that `texts` names. Raises InputError with the key."""
    fixed = {name: x for name, x in parameters.items() if name not in box.names}
    laws, values = dict[sp.Symbol, Law | None](), dict[sp.Symbol, sp.Expr]()
    entry_of = {x: name for name in sorted(texts, key=len) for x in elements([name], box.names)}
    for name, text in texts.items():
        with at_key("prior", name):
            own = [x for x in box.names if entry_of[x] == name]
            for drawn, given in _entry(name, text, own, elements([name], parameters), scope, fixed):
                laws |= drawn
                values |= given
    change = {x: y for x, y in values.items() if x != y} | {symbol(x): sp.Float(y) for x, y in fixed.items()}

    def plain(expr: sp.Expr) -> sp.Expr:
        return replaced(replaced(expr, change), change)

    laws = {x: law and Law(law.family, tuple(map(plain, law.arguments))) for x, law in laws.items()}
    limits = [
        Tie(symbol(name), side, sp.S(int(end) if end % 1 == 0 else end))
        for side, ends in ((-1, box.low), (1, box.high))
        for name, end in zip(box.names, ends.tolist(), strict=True)
        if np.isfinite(end)
    ]
    limits += [Tie(x.parameter, x.side, plain(x.limit)) for x in ties]
    unknowns, used = _in_order(laws, limits)
    margins = [plain(each.margin) for each in limits if each not in used]
    margins += [x for law in filter(None, laws.values()) for x in law.positive.values() if not x.is_number]
    return Prior(unknowns, tuple(plain(values[symbol(x)]) for x in box.names), tuple(dict.fromkeys(margins)))


def _entry(
    name: str, text: str, own: Sequence[str], every: Sequence[str], scope: Scope, fixed: Mapping[str, float]
) -> Iterator[tuple[dict[sp.Symbol, Law | None], dict[sp.Symbol, sp.Expr]]]:
    """The laws and the parameters' values. Of `every` element, the `own` have no entry to themselves."""
    if text.replace(" ", "") in (FLAT, f"{FLAT}()"):
        yield dict.fromkeys(map(symbol, own)), {x: x for x in map(symbol, own)}
        return
    inputs, value = read_inputs(name, parse(text), scope, fixed)
    if not isinstance(value, tuple) and list(every) != [name]:
        for each in own:
            yield from _entry(each, text, [each], [each], scope, fixed)
        return
    for law in (each.law for each in inputs if not each.law.is_continuous):
        raise InputError(
            f"a prior needs a density, and {law.name} has none. Give a continuous law, and write "
            f"floor({name}) in the model."
        )
    if len(given := list(flattened(value))) != len(every):
        raise InputError(
            f"this law has {len(given)} elements, and '{name}' has {len(every)}. Make them agree."
        )
    if len(own) < len(every):
        raise InputError(f"this law is of all of '{name}'. Remove the entries for its single elements.")
    names = {
        x: symbol(y)
        for x, y in zip(given, every, strict=True)
        if x.is_Symbol and x.name.startswith(f"{name}[")
    }
    drawn = (each.substituted(names) for each in inputs)
    yield (
        {names.get(each.symbol, each.symbol): each.law for each in drawn},
        {symbol(x): replaced(y, names) for x, y in zip(every, given, strict=True)},
    )


def _in_order(
    laws: Mapping[sp.Symbol, Law | None], limits: Sequence[Tie]
) -> tuple[tuple[Unknown, ...], set[Tie]]:
    """With the limits that they hold. Of two that bound each other, as a < b and b > a, one is left over."""
    parents = {x: sorted(law.free_symbols if law else (), key=str) for x, law in laws.items()}
    own = {x: [each for each in limits if each.parameter == x] for x in laws}
    bounding = {x: sorted(symbols_in(*(each.limit for each in own[x])), key=str) for x in laws}
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        circle = listing(dict.fromkeys(error.args[1]))
        raise InputError(
            f"the laws of {circle} rest on each other. Give one a law without them.", ("prior",)
        ) from None
    with suppress(CycleError):
        order = list(TopologicalSorter({x: parents[x] + bounding[x] for x in laws}).static_order())
    unknowns, used, earlier = [], set[Tie](), set[sp.Symbol]()
    for x in order:
        used.update(held := [each for each in own[x] if symbols_in(each.limit) <= earlier])
        low, high = (
            reduce(pick, ends) if (ends := [each.limit for each in held if each.side == side]) else None
            for side, pick in ((-1, Larger), (1, Smaller))
        )
        unknowns.append(Unknown(x, laws[x], low, high))
        earlier.add(x)
    return tuple(unknowns), used
