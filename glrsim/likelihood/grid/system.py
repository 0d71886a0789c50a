"""A model with one continuous state, as three densities: of its start, its move, and a row given it."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.distributions.inputs import Input, draw_each, standardised
from glrsim.errors import Refusal
from glrsim.likelihood.rows.copies import given_hidden
from glrsim.models.process.definition import Process, State
from glrsim.numerics.box import Box
from glrsim.streams import Stream
from glrsim.symbolic.nodes import replaced, symbol, symbols_in

_TARGET = symbol("[state reached]")
_PATHS, _STEPS = 256, 50  # simulated, to see where the state lies
_FARTHEST = 1e6  # times the spread of its first move, beyond which a state has exploded
_TAIL = 0.005


@dataclass(frozen=True)
class OneState:
    """`first` and `move` have the density at 0 that the state has at a target."""

    model: Process
    state: State
    first: Process  # of the start if that is random, and else of the first move
    move: Process
    rows: Process
    is_positive: bool  # then the grid is even in its logarithm

    @property
    def has_random_start(self) -> bool:
        return isinstance(self.state.initial, Input)

    @property
    def ends(self) -> tuple[sp.Symbol, sp.Symbol]:
        """The covariates of `first` and `move`."""
        return self.state.symbol, _TARGET

    @np.errstate(all="ignore")
    def usual_range(self, values: Floats) -> tuple[float, float]:
        """On the grid's scale, whatever the data. NaN where the model is undefined."""
        generator, parameters = Stream(0).generator(), self.model.parameter_symbols
        paths = [np.zeros(_PATHS)]
        for step, count in ((self.first, 1), (self.move, _STEPS)):
            standards = [each.standard for each in step.inputs]
            moved = vectorised([standardised(step.output, step.inputs)], parameters, self.ends, standards)
            for _ in range(count):
                draws = draw_each(step.inputs, parameters, values, generator, _PATHS)
                paths += moved(values, [paths[-1], 0.0], draws)
        found = np.log(paths[1:]) if self.is_positive else np.array(paths[1:])
        is_near = np.abs(found - np.median(found[0])) <= _FARTHEST * np.ptp(found[:2])
        low, high = np.quantile(found[is_near], [_TAIL, 1 - _TAIL]) if is_near.any() else (np.nan, np.nan)
        return 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low


def one_state(model: Process, box: Box) -> OneState | Refusal:
    if (
        len(model.states) != 1
        or model.per_subject
        or model.substeps > 1
        or any(x.symbol not in model.recalled for x in model.lags)
    ):
        return Refusal("more is hidden than one state that moves once for each row")
    (state,), parameters = model.states, set(model.parameter_symbols)
    start, moves, x = state.initial, model.move_inputs, state.symbol
    own = [each for each in model.inputs if each not in moves]
    if symbols_in(standardised(sp.Tuple(*model.outputs), own)) & {each.symbol for each in moves}:
        return Refusal("the output uses an input of the state's move")
    firsts = [start] if isinstance(start, Input) else [each.substituted({x: start}) for each in moves]
    first = start.symbol if isinstance(start, Input) else replaced(state.next, {x: start})
    steps = []
    for value, inputs in ((first, firsts), (state.next, moves)):
        if not inputs or not all(each.law.is_continuous for each in inputs):
            return Refusal("the state is not continuous")
        if not symbols_in(standardised(value, inputs)) <= {
            *parameters,
            x,
            *(each.standard for each in inputs),
        }:
            return Refusal("the state's move differs between rows")
        steps.append(
            Process(model.name, model.parameters, tuple(inputs), value - _TARGET, covariates=(x, _TARGET))
        )
    positive = [symbol(name) for name, low in zip(box.names, box.low, strict=True) if low >= 0]
    positive += [
        symbol(name) for name, value in model.parameters.items() if name not in box.names and value > 0
    ]
    positive += [x, *(each.symbol for each in (*firsts, *moves) if each.law.support[0] == 0)]
    signs = {each: sp.Dummy(positive=True) for each in positive}
    is_positive = all(replaced(each, signs).is_positive for each in (first, state.next))
    return OneState(
        model, state, steps[0], steps[1], given_hidden(model, model.outputs, own, [x]), is_positive
    )
