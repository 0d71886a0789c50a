"""A model in the expression language, and what one step of it does."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import symbol
from glrsim.model.laws.law import Law
from glrsim.model.nodes import replaced

PREVIOUS = symbol("previous")
OBSERVED = symbol("[z]")


def previous_symbols(components: int) -> tuple[sp.Symbol, ...]:
    return (PREVIOUS,) if components == 1 else tuple(symbol(f"previous_{k + 1}") for k in range(components))


@dataclass(frozen=True)
class Input:
    """A random variable that each step draws afresh."""

    name: str
    law: Law

    @property
    def symbol(self) -> sp.Symbol:
        return symbol(self.name)

    def substituted(self, change: Mapping[sp.Symbol, sp.Expr]) -> "Input":
        return Input(self.name, Law(self.law.family, tuple(x.xreplace(change) for x in self.law.arguments)))

    @cached_property
    def standard(self) -> sp.Symbol:
        """The standard variable behind this input; the input itself, if it is one."""
        is_standard = self.law.transform(self.symbol) == self.symbol
        return self.symbol if is_standard else symbol(f"{self.law.standard.letter}[{self.name}]")


@dataclass(frozen=True)
class State:
    name: str
    initial: Input | sp.Expr
    next: sp.Expr  # of the states before the move

    @property
    def symbol(self) -> sp.Symbol:
        return symbol(self.name)


@dataclass(frozen=True)
class Transition:
    """One step, in terms of its inputs and of the values that were carried into it."""

    inputs: tuple[Input, ...]
    outputs: tuple[sp.Expr, ...]
    moved: Mapping[sp.Symbol, sp.Expr]  # each state after the move
    carried: Mapping[sp.Symbol, sp.Expr]  # what the next step gets: `previous`, then the states


@dataclass(frozen=True)
class Model:
    """What a process and a chain share."""

    name: str
    parameters: Mapping[str, float]

    @property
    def parameter_symbols(self) -> tuple[sp.Symbol, ...]:
        return tuple(map(symbol, self.parameters))

    @property
    def values(self) -> Floats:
        return np.array(list(self.parameters.values()), dtype=float)

    def values_with(self, changes: Mapping[str, float]) -> Floats:
        return np.array(list({**self.parameters, **changes}.values()), dtype=float)


@dataclass(frozen=True)
class Process(Model):
    """`let` names are already substituted. An input comes after those that its law mentions."""

    inputs: tuple[Input, ...]
    output: sp.Expr  # of the states after the move; a Tuple for a vector
    states: tuple[State, ...] = ()
    initial: Input | sp.Expr | None = None  # the first `previous`; a tuple of them for a vector
    covariates: tuple[sp.Symbol, ...] = ()

    @property
    def outputs(self) -> tuple[sp.Expr, ...]:
        return tuple(self.output) if isinstance(self.output, sp.Tuple) else (self.output,)

    @property
    def previous(self) -> tuple[sp.Symbol, ...]:
        return previous_symbols(len(self.outputs))

    @property
    def initials(self) -> tuple[Input | sp.Expr | None, ...]:
        return self.initial if isinstance(self.initial, tuple) else (self.initial,) * len(self.outputs)

    @property
    def conditions_on_first_row(self) -> bool:
        """Without a fixed `initial`, the first observation serves only as `previous`."""
        return self.is_markov and not all(isinstance(each, sp.Expr) for each in self.initials)

    @cached_property
    def is_markov(self) -> bool:
        """Whether a step uses the output before it."""
        used = [self.output, *(state.next for state in self.states)]
        return any(standardised(expr, self.inputs).has(*self.previous) for expr in used)

    @property
    def is_recursive(self) -> bool:
        return self.is_markov or bool(self.states)

    @cached_property
    def move_inputs(self) -> tuple[Input, ...]:
        """Those that the states' move uses. Their laws see the states before it, and all others after it."""
        return inputs_behind(sp.Tuple(*(state.next for state in self.states)), self.inputs)

    @cached_property
    def transition(self) -> Transition:
        moved = {state.symbol: state.next for state in self.states}
        later = (each.substituted(moved) for each in self.inputs if each not in self.move_inputs)
        outputs = tuple(output.xreplace(moved) for output in self.outputs)
        carried = {**dict(zip(self.previous, outputs, strict=True)), **moved}
        return Transition((*self.move_inputs, *later), outputs, moved, carried)

    @property
    def starts(self) -> dict[sp.Symbol, Input | sp.Expr | None]:
        """What is carried into the first step."""
        firsts = dict(zip(self.previous, self.initials, strict=True))
        return firsts | {state.symbol: state.initial for state in self.states}

    @cached_property
    def hidden_states(self) -> frozenset[sp.Symbol]:
        """Those that something random reaches. The others are known from the data and the parameters."""
        hidden = {
            s.symbol
            for s in self.states
            if isinstance(s.initial, Input) or inputs_behind(s.next, self.inputs)
        }
        for _ in self.states:
            hidden |= {state.symbol for state in self.states if state.next.free_symbols & hidden}
        return frozenset(hidden)

    def with_values(self, values: Floats) -> "Process":
        return replace(self, parameters=dict(zip(self.parameters, values.tolist(), strict=True)))


@dataclass(frozen=True)
class Observation:
    """Z = output(inputs; context, parameters): all that a density estimator needs of a model.

    `context` holds what is known for each row and differs between rows, such as `previous`. Of a
    vector, `output` is the last component; each other one is a companion, whose value is in the context.
    """

    output: sp.Expr
    inputs: tuple[Input, ...]
    parameters: tuple[sp.Symbol, ...]
    context: tuple[sp.Symbol, ...] = ()
    companions: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()

    @cached_property
    def standard_outputs(self) -> tuple[sp.Expr, ...]:
        return (*(standardised(expr, self.inputs) for _, expr in self.companions), self.standard_output)

    @cached_property
    def standard_output(self) -> sp.Expr:
        return standardised(self.output, self.inputs)

    @property
    def standards(self) -> tuple[sp.Symbol, ...]:
        return tuple(each.standard for each in self.inputs)


def standardised(expr: sp.Expr, inputs: Sequence[Input]) -> sp.Expr:
    """`expr` in terms of the inputs' standard variables."""
    change: dict[sp.Symbol, sp.Expr] = {}
    for each in inputs:
        if each.standard != each.symbol:
            change[each.symbol] = replaced(each.law.transform(each.standard), change)
    return replaced(expr, change)


def inputs_behind(expr: sp.Expr, inputs: Sequence[Input]) -> tuple[Input, ...]:
    """The inputs that `expr` depends on, directly or through another input's law."""
    used = standardised(expr, inputs).free_symbols
    return tuple(each for each in inputs if each.standard in used)


def shape_values(
    inputs: Sequence[Input], parameters: Sequence[sp.Symbol], values: Floats
) -> list[tuple[float, ...]]:
    """The numbers that each input's standard variable takes as its shape."""
    return [
        tuple(map(float, vectorised(each.law.shape, parameters)(values))) if each.law.shape else ()
        for each in inputs
    ]


def draw_each(
    inputs: Sequence[Input],
    parameters: Sequence[sp.Symbol],
    values: Floats,
    generator: np.random.Generator,
    size: int,
) -> list[Floats]:
    """Values of each input's standard variable."""
    shapes = shape_values(inputs, parameters, values)
    return [
        each.law.standard.draw(generator, size, *shape) for each, shape in zip(inputs, shapes, strict=True)
    ]


def requirements(inputs: Iterable[Input], among: Sequence[Input]) -> dict[str, sp.Expr]:
    """The laws' arguments that must be positive, by description, in the standard variables of `among`."""
    return {
        f"'{argument}' of the input '{user_name(each)}'": standardised(expr, among)
        for each in inputs
        for argument, expr in each.law.positive.items()
        if not expr.is_number
    }


def user_name(each: Input) -> str:
    """The name in the config: a compound's parts are called N[name], V[name] and V1[name]."""
    return each.name.rpartition("[")[2].rstrip("]")
