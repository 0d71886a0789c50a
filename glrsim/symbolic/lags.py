"""Symbols for earlier values. Each name says what it recalls, so an expression needs nothing beside it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import sympy as sp

from glrsim.symbolic.nodes import symbol

TIME = symbol("[time]")


class Lag(NamedTuple):
    """An input, a state after its move, a covariate or `previous`, as it was some steps ago."""

    of: sp.Symbol
    steps: int

    @property
    def symbol(self) -> sp.Symbol:
        return symbol(f"[lag {self.steps} of {self.of.name}]") if self.steps else self.of

    @property
    def newer(self) -> sp.Symbol:
        """What hands its value on to this one at the end of a step."""
        return Lag(self.of, self.steps - 1).symbol


def as_lag(name: sp.Symbol) -> Lag:
    """Any other symbol is a lag of 0 steps."""
    match = re.fullmatch(r"\[lag (\d+) of (.+)\]", name.name, re.DOTALL)
    return Lag(symbol(match[2]), int(match[1])) if match else Lag(name, 0)


def lags_behind(used: Iterable[sp.Symbol]) -> tuple[Lag, ...]:
    """All that must be carried for these symbols: each lag among them, and the shorter ones."""
    longest: dict[sp.Symbol, int] = {}
    for of, steps in map(as_lag, used):
        longest[of] = max(steps, longest.get(of, 0))
    return tuple(Lag(of, k + 1) for of in sorted(longest, key=str) for k in range(longest[of]))


def written_name(name: sp.Symbol) -> str:
    """As a config has it."""
    of, steps = as_lag(name)
    text = of.name[1:-1] if re.fullmatch(r"\[(time|output(_\d+)?)\]", of.name) else of.name
    if steps and re.fullmatch(r"previous(_\d+)?", text):
        text, steps = text.replace("previous", "output"), steps + 1
    return text if not steps else f"lag({text})" if steps == 1 else f"lag({text}, {steps})"
