"""The kernel that draws a clock with its score, generated from the laws themselves."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, stacked
from glrsim.compile.codegen import compiled, hoist, indented, scalar_source, vectorised
from glrsim.distributions.families import FAMILIES, signature
from glrsim.distributions.family import Family
from glrsim.distributions.law import Law
from glrsim.errors import InputError, listing
from glrsim.models.chain.definition import Chain, Clock
from glrsim.models.chain.space import Space, with_slopes
from glrsim.models.chain.tables import Symbols

_SOURCE = """
from glrsim.distributions.kernel_draws import *
{samples}

@kernel
def draw(key, family, c, state, event, is_tilted):
    {families}
    return c[state, event, 0], 0.0, {no_slopes}
"""
# Chains with no other law share one compilation.
_COMMON = tuple(
    FAMILIES[name] for name in ("lognormal", "exponential", "uniform", "gamma", "weibull", "beta")
)
_STANDARD, _REST, _VALUE = sp.symbols("s rest x", real=True)


class ClockTable(NamedTuple):
    """What `draw_clock` and its caller need, for each state and event."""

    copies: Ints
    family: Ints  # a position in `clock_families`; past its end for a fixed duration
    arguments: Floats  # (states, events, arguments, 1 + P): each argument and its slopes


def _by_logarithms(expr: sp.Expr) -> sp.Expr:
    """With powers as exponentials, so that one logarithm of the draw serves them all."""
    powers = expr.replace(lambda x: x.is_Pow and not x.exp.is_number, lambda x: _Exp(x.exp * sp.log(x.base)))
    return sp.expand_log(powers, force=True).replace(_Exp, sp.exp)


_Exp = sp.Function("_Exp", positive=True)  # SymPy would turn exp(a log x) straight back into a power


def _arguments(width: int) -> list[tuple[sp.Symbol, ...]]:
    """Those under which a duration is scored, and those with which it is drawn."""
    return [sp.symbols(f"{letter}:{width}", real=True) for letter in "ab"]


@cache
def _family_source(family: Family, width: int) -> tuple[list[str], list[sp.Expr]]:
    """The lines that draw one family, and the constants that they read."""
    own, sampled = (Law(family, symbols[: len(family.defaults)]) for symbols in _arguments(width))
    density = own.log_density(_VALUE)
    formulas = [
        _VALUE,
        density - sampled.log_density(_VALUE),
        *(density.diff(each) for each in _arguments(width)[0]),
    ]
    drawn = [each.xreplace({_VALUE: sampled.transform(_STANDARD)}) for each in formulas]
    if "rest" in family.standard.in_kernel:
        drawn = [each.xreplace({1 - _STANDARD: _REST}) for each in drawn]
    inner, constants = hoist(
        [*sampled.shape, *drawn[:1], *map(_by_logarithms, drawn[1:])], [_STANDARD, _REST], "c"
    )
    names = {each: f"c[state, event, {i}]" for i, each in enumerate(constants)}
    shape, (value, log_ratio, *slopes) = inner[: len(sampled.shape)], inner[len(sampled.shape) :]
    lines = [family.standard.in_kernel.format(*(names[each] for each in shape))]
    names |= {_STANDARD: "s", _REST: "rest"}
    body, (x, *results) = scalar_source([value, *slopes], names, "v")
    tilted, (ratio,) = scalar_source([log_ratio], names, "w")
    returned = f"return {x}, {{}}, ({', '.join(results)},)"
    tilted = [f"    {line}" for line in (*tilted, returned.format(ratio))]
    return [*lines, *body, "if is_tilted:", *tilted, returned.format(0.0)], list(constants.values())


def clock_families(chain: Chain) -> tuple[Family, ...]:
    """Those that the chain's kernel can draw."""
    return tuple(dict.fromkeys([*_COMMON, *(clock.law.family for clock in chain.clocks if clock.law)]))


def _width(families: Sequence[Family]) -> int:
    return max(len(family.defaults) for family in families)


@cache
def clock_kernel(families: tuple[Family, ...] = _COMMON) -> Any:
    """(key, family, constants, state, event, is_tilted) -> the duration, log f / g, and log f's slopes."""
    width, samples, branches = _width(families), [], []
    for code, family in enumerate(families):
        lines = _family_source(family, width)[0]
        if family.sample is not None:
            samples.append(f"sample{code} = np.frombuffer(bytes.fromhex('{family.sample.tobytes().hex()}'))")
            lines = [f"s = sample{code}[int(uniform(key, 0) * {len(family.sample)})]", *lines]
        branches.append(f"if family == {code}:\n        {indented(lines, 2)}")
    parts = {"samples": indented(samples, 0), "families": indented(branches, 1), "no_slopes": (0.0,) * width}
    return compiled(_SOURCE.format(**parts)).draw


def clock_constants(families: Sequence[Family], own: ClockTable, sampled: ClockTable) -> Floats:
    """(states, events, constants), for durations that are drawn from `sampled` and scored under `own`."""
    width = _width(families)
    every = [_family_source(family, width)[1] for family in families]
    table = np.zeros((*own.family.shape, max(map(len, every))))
    table[..., 0] = own.arguments[..., 0, 0]
    for code, constants in enumerate(every):
        if constants and (used := own.family == code).any():
            found = vectorised(constants, *_arguments(width))(
                *(each.arguments[used, :, 0].T for each in (own, sampled))
            )
            table[used, : len(constants)] = stacked(found, used.sum()).T
    return table


def clock_table(space: Space, values: Floats, wrt: Symbols = ()) -> ClockTable:
    """Raises InputError where a clock's arguments are invalid."""
    chain, copies = space.chain, space.copies()
    if chain.kind == "semi_markov":
        moves_on = np.diff(space.first) > 0
        for state in np.flatnonzero(moves_on & (copies[:, 0] != 1))[:1]:
            message = f"state {space.show(state)} has {copies[state, 0]} holding times. Give it one."
            raise InputError(message, ("model", "holding"))
        copies[~moves_on] = 0
    families = clock_families(chain)
    family, arguments = np.zeros_like(copies), np.zeros((*copies.shape, _width(families), 1 + len(wrt)))
    for clock in chain.clocks:
        states = np.flatnonzero((space.evaluate([clock.copies])[0, :, 0] > 0) & (copies[:, clock.event] > 0))
        family[states, clock.event] = families.index(clock.law.family) if clock.law else len(families)
        for slot, argument in enumerate(clock.arguments):
            found = space.evaluate(with_slopes(argument, wrt), states, values)
            arguments[states, clock.event, slot] = found[:, :, 0].T
        _check_clock(space, clock, states, values, arguments[states, clock.event])
    return ClockTable(copies, family, arguments)


def _check_clock(space: Space, clock: Clock, states: Ints, values: Floats, arguments: Floats) -> None:
    law = clock.law
    rules: dict[str, tuple[sp.Expr, Any]] = {
        f"{name} must be above 0": (expr, np.greater) for name, expr in (law.positive if law else {}).items()
    }
    rules["a duration cannot be negative"] = (law.support[0] if law else clock.arguments[0], np.greater_equal)
    for rule, (expr, compare) in rules.items():
        is_valid = compare(space.evaluate([expr], states, values)[0, :, 0], 0) & np.isfinite(arguments).all(
            (1, 2)
        )
        for row in np.flatnonzero(~is_valid)[:1]:
            found = listing(f"{x:g}" for x in arguments[row, : len(clock.arguments), 0])
            given = _given(law, found)
            raise InputError(
                f"in state {space.show(states[row])}, {given}, but {rule}. Change it; 'when' "
                "switches an event off.",
                clock.key,
            )


def _given(law: Law | None, arguments: str) -> str:
    if law is None:
        return f"the duration is {arguments}"
    if law.family.sample is not None:
        return f"the resampled column holds {law.family.sample[0]:g}"
    return f"{signature(law.name) if law.name in FAMILIES else law.name} is given {arguments}"
