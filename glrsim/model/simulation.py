"""Simulates one series from a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.model.codegen import scalar_source, vectorised
from glrsim.model.definition import PREVIOUS, Input, Model, shape_values, standardised
from glrsim.streams import Stream

_RECURSION = """
@kernel
def recurse(p, x, out):
    for t in range(x.shape[1]):
        {body}
"""


@dataclass(frozen=True)
class Series:
    output: Floats
    inputs: dict[str, Floats] = field(default_factory=dict)
    states: dict[str, Floats] = field(default_factory=dict)  # after each step's move


class Simulator:
    """Derives once what every series needs."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.carried = (PREVIOUS, *(state.symbol for state in model.states))
        self.is_recursive = model.is_markov or bool(model.states)
        moves = {state.symbol: standardised(state.next, model.inputs) for state in model.states}
        # An input's law sees the moved state, unless the move itself uses that input.
        moving = {s for move in moves.values() for s in move.free_symbols}
        self.inputs = [
            standardised(each.symbol, model.inputs).xreplace({} if each.standard in moving else moves)
            for each in model.inputs
        ]
        drawn = {each.symbol: expr for each, expr in zip(model.inputs, self.inputs, strict=True)}
        self.step = [model.output.xreplace({**moves, **drawn}), *moves.values()]
        self.positive = {
            f"'{argument}' of the input '{each.name}'": expr.xreplace(
                {**({} if each.standard in moving else moves), **drawn}
            )
            for each in model.inputs
            for argument, expr in each.law.positive.items()
            if not expr.free_symbols <= set(model.parameter_symbols)
        }
        self.standards = [each.standard for each in model.inputs]
        self.source = self._source() if self.is_recursive else ""

    def _source(self) -> str:
        from glrsim.model.compilation import indented

        names = {s: f"p[{i}]" for i, s in enumerate(self.model.parameter_symbols)}
        names |= {s: f"x[{i}, t]" for i, s in enumerate(self.standards)}
        names |= {s: f"out[{i}, t]" for i, s in enumerate(self.carried)}
        lines, results = scalar_source(self.step, names, "v")
        lines += [f"out[{i}, t + 1] = {result}" for i, result in enumerate(results)]
        return _RECURSION.format(body=indented(lines, 2))

    def run(self, steps: int, stream: Stream) -> Series:
        model, values = self.model, self.model.values
        draws = draw_standards(model.inputs, model, steps, stream)
        carried = np.zeros((len(self.carried), steps + 1))
        starts = [model.initial, *(state.initial for state in model.states)]
        carried[:, 0] = [self._start(start, stream) for start in starts]
        if self.is_recursive:
            from glrsim.model.compilation import compiled  # Numba is slow to import

            compiled(self.source).recurse(values, draws, carried)
        exprs = [self.step[0], *self.inputs, *self.positive.values()]
        evaluate = vectorised(exprs, model.parameter_symbols, self.standards, self.carried)
        output, *rest = (np.broadcast_to(x, steps) for x in evaluate(values, draws, carried[:, :-1]))
        if self.is_recursive:
            output = carried[0, 1:]
        for what, column in zip(self.positive, rest[len(self.inputs) :], strict=True):
            _require(column > 0, f"{what} is not above 0")
        _require(np.isfinite(output) & np.isfinite(carried[:, 1:]).all(0), "the model's value is not finite")
        return Series(
            np.array(output),
            {each.name: column for each, column in zip(model.inputs, rest, strict=False)},
            {state.name: column for state, column in zip(model.states, carried[1:, 1:], strict=True)},
        )

    def _start(self, start: Input | sp.Expr | None, stream: Stream) -> float:
        model = self.model
        if isinstance(start, Input):
            draw = draw_standards([start], model, 1, stream)[:, 0]
            expr = standardised(start.symbol, [start])
            return vectorised([expr], model.parameter_symbols, [start.standard])(model.values, draw)[0]
        return 0.0 if start is None else vectorised([start], model.parameter_symbols)(model.values)[0]


def draw_standards(inputs: Sequence[Input], model: Model, size: int, stream: Stream) -> Floats:
    """(inputs, size). Each input has its own stream, so a longer series extends a shorter one."""
    shapes = shape_values(inputs, model.parameter_symbols, model.values)
    draws = [
        each.law.standard.draw(stream.child(each.name).generator(), size, *shape)
        for each, shape in zip(inputs, shapes, strict=True)
    ]
    return np.reshape(draws, (len(inputs), size))


def _require(holds: np.ndarray, otherwise: str) -> None:
    if not holds.all():
        raise RunError(
            f"{otherwise} at step {np.argmin(holds) + 1} of the simulation. Look for a log or root of a "
            "negative number, a division by zero, a recursion that explodes, or a missing 'initial'."
        )
