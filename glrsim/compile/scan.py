"""A loop whose steps hand values on, from expressions alone. A derivative is just more carried values."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.compile.codegen import compiled, indented, scalar_source, vectorised
from glrsim.symbolic.derivative import Rates
from glrsim.symbolic.nodes import reached_from, symbols_in

_SOURCE = """
@kernel
def run(p, x, ends, values, tangents, gradient):
    first = 0
    for last in ends:
        t = np.uint64(first)
        {start}
        for t in range(np.uint64(first), np.uint64(last)):
            for _ in range({repeats}):
                {substep}
            {step}
            if gradient:
                {tangent_step}
            {hand_on}
        first = last
"""


class Recurrence(NamedTuple):
    """A value that one step hands to the next."""

    start: sp.Expr
    next: sp.Expr


class Scan:
    """Gives the `outputs` of each step, and the derivatives in `wrt` of the first `derived` of them.

    Each step begins with `repeats` moves of the carried values to `substep`. Beside s' = h(s; θ), the loop
    carries ds'/dθ = ∂h/∂θ + ∂h/∂s · ds/dθ.
    """

    def __init__(
        self,
        carried: Mapping[sp.Symbol, Recurrence],
        outputs: Sequence[sp.Expr],
        parameters: Sequence[sp.Symbol],
        columns: Sequence[sp.Symbol],
        wrt: Sequence[sp.Symbol] = (),
        derived: int = 0,
        substep: Sequence[sp.Expr] = (),
        repeats: int = 0,
    ) -> None:
        sources = {each: symbols_in(*own) for each, own in carried.items()} if wrt else {}
        slopes = {
            (s, by): sp.Dummy(real=True) for s in carried for by in wrt if by in reached_from([s], sources)
        }
        rates = {
            by: Rates({by: sp.S.One} | {s: x for (s, own), x in slopes.items() if own == by}) for by in wrt
        }

        def with_slopes(values: Iterable[sp.Expr]) -> list[sp.Expr]:
            new = dict(zip(carried, values, strict=True))
            return [*new.values(), *(rates[by](new[s]) for s, by in slopes)]

        self.groups, self.repeats = (parameters, columns, [*carried, *slopes.values()]), repeats
        self.start = with_slopes(each.start for each in carried.values())
        self.next = with_slopes(each.next for each in carried.values())
        self.substep = with_slopes(substep) if repeats else []
        self.outputs, self.plain, self.shape = list(outputs), len(carried), (derived, len(wrt))
        self.tangents = [rates[by](each) for each in outputs[:derived] for by in wrt]

    def __call__(
        self, values: Floats, columns: Floats, ends: Ints, gradient: bool = False, in_kernel: bool = True
    ) -> tuple[Floats, Floats]:
        """(outputs, T) and (derived, wrt, T or 0). Each of the `ends` closes a series."""
        found = np.empty((len(self.outputs), columns.shape[1]))
        tangents = np.empty((len(self.tangents), columns.shape[1] * gradient))
        (self._kernel if in_kernel else self._in_arrays)(values, columns, ends, found, tangents, gradient)
        return found, tangents.reshape(*self.shape, tangents.shape[1])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def _in_arrays(
        self, p: Floats, x: Floats, ends: Ints, values: Floats, tangents: Floats, gradient: bool
    ) -> None:
        start, substep = vectorised(self.start, *self.groups[:2]), vectorised(self.substep, *self.groups)
        step = vectorised([*self.next, *self.outputs, *self.tangents * gradient], *self.groups)
        for first, last in pairwise([0, *ends]):
            state: Any = start(p, x[:, first])
            for t in range(first, last):
                for _ in range(self.repeats):
                    state = substep(p, x[:, t], state)
                state, values[:, t], slopes = np.split(
                    step(p, list(x[:, t]), list(state)), np.cumsum([len(state), len(values)])
                )
                if gradient:
                    tangents[:, t] = slopes

    @cached_property
    def _kernel(self) -> Any:
        patterns = ("p[{}]", "x[{}, t]", "s{}")
        names = {
            x: form.format(k)
            for form, own in zip(patterns, self.groups, strict=True)
            for k, x in enumerate(own)
        }

        def handed_on(results: Sequence[str], first: int = 0) -> list[str]:
            """All at once, as one may be handed on to another."""
            targets = (f"s{first + k}" for k in range(len(results)))
            return [f"{', '.join(targets)} = {', '.join(results)}"] * bool(results)

        def moved(exprs: Sequence[sp.Expr], prefix: str) -> list[str]:
            lines, results = scalar_source(exprs, names, prefix)
            return [*lines, *handed_on(results)]

        plain, count = [*self.outputs, *self.next[: self.plain]], len(self.outputs)
        step, results = scalar_source(plain, names, "v")
        lines, both = scalar_source([*plain, *self.tangents, *self.next[self.plain :]], names, "v")
        tangents, slopes = both[len(plain) :][: len(self.tangents)], both[len(plain) + len(self.tangents) :]
        stores = (f"tangents[{k}, t] = {x}" for k, x in enumerate(tangents))
        source = _SOURCE.format(
            start=indented(moved(self.start, "u"), 2),
            repeats=self.repeats,
            substep=indented(moved(self.substep, "w"), 4),
            step=indented([*step, *(f"values[{k}, t] = {x}" for k, x in enumerate(results[:count]))], 3),
            tangent_step=indented([*lines[len(step) :], *stores, *handed_on(slopes, self.plain)], 4),
            hand_on=indented(handed_on(results[count:]), 3),
        )
        return compiled(source).run
