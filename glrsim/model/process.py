"""A model in the expression language, and what one step of it does."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import InputError
from glrsim.model.arithmetic import Densities, Operation, loosened
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import MAX_NODES, symbol
from glrsim.model.lags import TIME, Lag, lags_behind
from glrsim.model.laws.families import FAMILIES
from glrsim.model.laws.law import Law
from glrsim.model.nodes import nodes_of, replaced

PREVIOUS = symbol("previous")
OBSERVED = symbol("[z]")
MOST_UNROLLED = 12  # substeps: written out, each can double the size of a formula


def previous_symbols(components: int) -> tuple[sp.Symbol, ...]:
    return (PREVIOUS,) if components == 1 else tuple(symbol(f"previous_{k + 1}") for k in range(components))


def output_symbols(components: int) -> tuple[sp.Symbol, ...]:
    """For this step's output, in a measure or inside lag()."""
    return tuple(
        symbol(f"[{each.name.replace('previous', 'output')}]") for each in previous_symbols(components)
    )


@dataclass(frozen=True)
class Position:
    """A position in a vector that changes from step to step, and so has to be checked on values."""

    vector: str  # as a message names it
    value: sp.Expr
    length: int


@dataclass(frozen=True)
class Input:
    """A random variable that each step draws afresh."""

    name: str
    law: Law

    @cached_property
    def symbol(self) -> sp.Symbol:
        return symbol(self.name)

    @cached_property
    def mentioned(self) -> frozenset[sp.Symbol]:
        return symbols_in(*self.law.arguments)

    @cached_property
    def transformed(self) -> sp.Expr:
        """Its value, from its standard variable."""
        return self.law.transform(self.standard)

    def substituted(self, change: Mapping[sp.Symbol, sp.Expr]) -> "Input":
        return Input(self.name, Law(self.law.family, tuple(replaced(x, change) for x in self.law.arguments)))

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
    # What the next step gets: `previous`, the states, then `per_subject`, the lags and the time.
    carried: Mapping[sp.Symbol, sp.Expr]

    def at_end(self, expr: sp.Expr) -> sp.Expr:
        """An expression of the moved states and the outputs, such as a measure, in this step's terms."""
        outputs = dict(zip(output_symbols(len(self.outputs)), self.outputs, strict=True))
        return replaced(expr, {**self.moved, **outputs})


@dataclass(frozen=True)
class Model:
    """What a process and a chain share."""

    name: str
    parameters: Mapping[str, float]

    @cached_property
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
    covariates: tuple[sp.Symbol, ...] = ()  # TIME is one where the model was built for data
    per_subject: tuple[Input, ...] = ()
    substeps: int = 1
    positions: tuple[Position, ...] = ()
    watched: tuple[sp.Expr, ...] = ()  # expressions outside the model, whose lags and time are carried too

    @property
    def outputs(self) -> tuple[sp.Expr, ...]:
        return tuple(self.output) if isinstance(self.output, sp.Tuple) else (self.output,)

    @property
    def previous(self) -> tuple[sp.Symbol, ...]:
        return previous_symbols(len(self.outputs))

    @property
    def initials(self) -> tuple[Input | sp.Expr | None, ...]:
        return self.initial if isinstance(self.initial, tuple) else (self.initial,) * len(self.outputs)

    def watching(self, *exprs: sp.Expr) -> "Process":
        """The same process, which also carries what these need, such as a measure's `lag(output)`."""
        return replace(self, watched=(*self.watched, *exprs))

    @cached_property
    def _mentioned(self) -> frozenset[sp.Symbol]:
        laws = (x for each in self.inputs for x in each.law.arguments)
        return symbols_in(self.output, *(state.next for state in self.states), *laws, *self.watched)

    @cached_property
    def lags(self) -> tuple[Lag, ...]:
        """`lag(output)` is `previous` and not among them; `lag(output, 2)` is a lag of `previous` by 1."""
        return lags_behind(self._mentioned)

    @property
    def counts_time(self) -> bool:
        """Whether TIME is carried, as no data supply it."""
        return TIME in self._mentioned and TIME not in self.covariates

    @cached_property
    def recalled(self) -> dict[sp.Symbol, tuple[int | sp.Symbol, int]]:
        """The carried values that earlier rows hold: an output's index or a covariate, and how far back."""
        found: dict[sp.Symbol, tuple[int | sp.Symbol, int]] = {
            each: (k, 1) for k, each in enumerate(self.previous) if self.is_markov
        }
        for lag in self.lags:
            if lag.of in self.previous:
                found[lag.symbol] = self.previous.index(lag.of), lag.steps + 1
            elif lag.of in self.covariates:
                found[lag.symbol] = lag.of, lag.steps
        return found

    @cached_property
    def given_rows(self) -> int:
        """How many of each subject's first rows a fit does not explain. They only fill `recalled`.

        A fixed `initial` stands for every output before the first row.
        """
        is_fixed = all(isinstance(each, sp.Expr) for each in self.initials)
        if is_fixed and all(isinstance(of, int) for of, _ in self.recalled.values()):
            return 0
        return max((back for _, back in self.recalled.values()), default=0)

    @property
    def conditions_on_first_row(self) -> bool:
        return self.given_rows > 0

    @cached_property
    def is_markov(self) -> bool:
        """Whether a step uses an output before it."""
        lagged = {lag.of for lag in self.lags}
        drawn = (each.symbol for each in self.inputs if each.symbol in lagged)
        used = sp.Tuple(self.output, *(state.next for state in self.states), *drawn)
        return not (symbols_in(standardised(used, self.inputs)) | lagged).isdisjoint(self.previous)

    @property
    def is_recursive(self) -> bool:
        """Whether anything is carried from step to step, so that a subject's rows belong together."""
        return self.is_markov or bool(self.states or self.per_subject or self.lags) or self.counts_time

    @cached_property
    def move_inputs(self) -> tuple[Input, ...]:
        """Those that the states' move uses. Their laws see the states before it, and all others after it."""
        return inputs_behind(sp.Tuple(*(state.next for state in self.states)), self.inputs)

    @cached_property
    def move(self) -> Transition:
        """A substep that is not the last: only the states change. A step is `substeps - 1` of these first."""
        moved = {state.symbol: state.next for state in self.states}
        return Transition(self.move_inputs, (), moved, {each: moved.get(each, each) for each in self.starts})

    @cached_property
    def last_substep(self) -> Transition:
        """The last move, the output, and the handing on of all that is carried."""
        moved = {state.symbol: state.next for state in self.states}
        moving = set(self.move_inputs)
        later = (each.substituted(moved) for each in self.inputs if each not in moving)
        outputs = tuple(replaced(output, moved) for output in self.outputs)
        carried = {**dict(zip(self.previous, outputs, strict=True)), **moved}
        carried |= {each.symbol: each.symbol for each in self.per_subject}
        carried |= {lag.symbol: moved.get(lag.newer, lag.newer) for lag in self.lags}
        if self.counts_time:
            carried[TIME] = TIME + 1
        return Transition((*self.move_inputs, *later), outputs, moved, carried)

    @cached_property
    def unrolled_size(self) -> float:
        """About how many parts the states' formulas have with every substep written out."""
        moves = standardised(sp.Tuple(*self.move.moved.values()), self.move.inputs)
        nodes, sizes = nodes_of(moves, sp.Basic), dict.fromkeys(self.move.moved, 1.0)
        for _ in range(min(self.substeps, MOST_UNROLLED)):
            found = dict(sizes)
            for node in nodes:
                found.setdefault(node, 1 + sum(found[part] for part in node.args))
            sizes = {state: found[move] for state, move in zip(sizes, moves, strict=True)}
        return math.inf if self.substeps > MOST_UNROLLED else max(sizes.values(), default=0)

    @cached_property
    def transition(self) -> Transition:
        """A whole step, with its substeps written out. For many, loop over `move` and `last_substep`."""
        last = self.last_substep
        if self.substeps == 1:
            return last
        if self.unrolled_size > MAX_NODES:
            raise InputError(
                f"this question needs every substep written out, and takes at most {MOST_UNROLLED} of them "
                f"and formulas of {MAX_NODES:,} parts. Use fewer, or in place of 'steady' a long 'horizon'.",
                ("model", "substeps"),
            )
        inputs: list[Input] = []
        reached: dict[sp.Symbol, sp.Expr] = {}
        for number in range(1, self.substeps):
            fresh = _copies(self.move_inputs, f"move{number}", reached)
            inputs += fresh.values()
            change = reached | {old: new.symbol for old, new in fresh.items()}
            reached = {state.symbol: replaced(state.next, change) for state in self.states}
        return Transition(
            (*inputs, *(each.substituted(reached) for each in last.inputs)),
            tuple(replaced(output, reached) for output in last.outputs),
            {each: replaced(value, reached) for each, value in last.moved.items()},
            {each: replaced(value, reached) for each, value in last.carried.items()},
        )

    @property
    def starts(self) -> dict[sp.Symbol, Input | sp.Expr | None]:
        """What is carried into the first step, or into the first that a fit explains. None is unknown.

        An expression or a law here mentions only parameters, that step's covariates, `start_inputs`, and
        carried values whose start is None. Where `given_rows` is not 0, the data replace all `recalled`.
        """
        return dict(self._beginning[1])

    @property
    def start_inputs(self) -> tuple[Input, ...]:
        """All that is drawn before the first step. Each comes after those that its law mentions."""
        return self._beginning[0]

    @cached_property
    def _beginning(self) -> tuple[tuple[Input, ...], dict[sp.Symbol, Input | sp.Expr | None]]:
        lasting = _copies(self.per_subject, "initial", {})
        values: dict[sp.Symbol, sp.Expr] = {old: new.symbol for old, new in lasting.items()}
        firsts = dict(zip(self.previous, self.initials, strict=True))
        starts: dict[sp.Symbol, Input | sp.Expr | None] = {}
        for each, start in (firsts | {state.symbol: state.initial for state in self.states}).items():
            if isinstance(start, Input):
                starts[each] = start.substituted(values)
            else:
                starts[each] = None if start is None else replaced(start, values)
        drawn = [*lasting.values(), *(start for start in starts.values() if isinstance(start, Input))]
        values |= {each: start_value(start) for each, start in starts.items() if start is not None}
        starts |= lasting
        if self.counts_time:
            values[TIME] = sp.S.One
        inputs = {each.symbol for each in self.inputs}
        for lag in self.lags:
            if lag.of not in inputs and starts.get(lag.of, lag.of) is not None:
                values[lag.symbol] = values.get(lag.of, lag.of)
        earlier = self._earlier_inputs(values)
        starts |= {lag.symbol: earlier.get(lag.symbol, values.get(lag.symbol)) for lag in self.lags}
        if self.counts_time:
            starts[TIME] = sp.S.One
        return (*drawn, *earlier.values()), starts

    def _earlier_inputs(self, values: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, Input]:
        """The inputs of the steps before the first, by their lag's symbol. Their laws see these `values`."""
        found: dict[sp.Symbol, Input] = {}
        for steps in range(max((lag.steps for lag in self.lags), default=0), 0, -1):
            wanted = {lag.of for lag in self.lags if lag.steps == steps}
            for each in reversed(self.inputs):
                if each.symbol in wanted:
                    wanted |= each.law.free_symbols
            needed = [each for each in self.inputs if each.symbol in wanted]
            copies = _copies(needed, f"before{steps}", values)
            found |= {Lag(old, steps).symbol: new for old, new in copies.items()}
        return found

    @cached_property
    def hidden_states(self) -> frozenset[sp.Symbol]:
        """The carried values that something random reaches. The data and the parameters decide the others.

        An input counts as random even where the output reveals it, as in ARMA.
        """
        random = {each.symbol for each in (*self.inputs, *self.start_inputs)}
        starts, carried = self.starts, self.last_substep.carried
        sources = {
            each: symbols_in(carried[each], start_value(start))
            for each, start in starts.items()
            if start is not None and each not in self.previous and each not in self.recalled
        }
        hidden: set[sp.Symbol] = set()
        while more := {each for each in sources if each not in hidden and sources[each] & (random | hidden)}:
            hidden |= more
        return frozenset(hidden)

    def with_values(self, values: Floats) -> "Process":
        return replace(self, parameters=dict(zip(self.parameters, values.tolist(), strict=True)))


@dataclass(frozen=True)
class Observation:
    """Z = output(inputs; context, parameters): all that a density estimator needs of a model.

    `context` holds what is known for each row and differs between rows, such as `previous`. Of a
    vector, `output` is the last component; each other one is a companion, whose value is in the context.
    Densities and probabilities are joint with the `events`, which hold where none of them is negative.
    """

    output: sp.Expr
    inputs: tuple[Input, ...]
    parameters: tuple[sp.Symbol, ...]
    context: tuple[sp.Symbol, ...] = ()
    companions: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    events: tuple[sp.Expr, ...] = ()

    @cached_property
    def standard_events(self) -> sp.Tuple:
        return standardised(sp.Tuple(*self.events), self.inputs)

    @cached_property
    def standard_outputs(self) -> tuple[sp.Expr, ...]:
        return (*(standardised(expr, self.inputs) for _, expr in self.companions), self.standard_output)

    @cached_property
    def standard_output(self) -> sp.Expr:
        return standardised(self.output, self.inputs)

    @property
    def standards(self) -> tuple[sp.Symbol, ...]:
        return tuple(each.standard for each in self.inputs)


def start_value(start: Input | sp.Expr) -> sp.Expr:
    return start.symbol if isinstance(start, Input) else start


def symbols_in(*exprs: sp.Basic) -> frozenset[sp.Symbol]:
    """As `free_symbols`, but a part that occurs many times is visited once."""
    return frozenset(nodes_of(sp.Tuple(*exprs), sp.Symbol))


def _copies(
    inputs: Sequence[Input], prefix: str, change: Mapping[sp.Symbol, sp.Expr]
) -> dict[sp.Symbol, Input]:
    """Fresh draws of these inputs, by the symbols of the old ones."""
    renamed = {**change, **{each.symbol: symbol(f"{prefix}[{each.name}]") for each in inputs}}
    return {each.symbol: Input(renamed[each.symbol].name, each.substituted(renamed).law) for each in inputs}


def densities_of(inputs: Sequence[Input]) -> Densities:
    continuous = {each.symbol for each in inputs if each.law.is_continuous}
    return Densities(continuous, {each.symbol for each in inputs} - continuous)


def standardised(expr: sp.Expr, inputs: Sequence[Input]) -> sp.Expr:
    """`expr` in terms of the inputs' standard variables."""
    parts = nodes_of(sp.Tuple(expr), (sp.Symbol, Operation))
    if not all(each.is_Symbol for each in parts):  # a state's move may have given an operation a density
        expr = loosened(expr, densities_of(inputs))
    wanted, needed = set(parts), []
    for each in reversed(inputs):
        if each.symbol in wanted and each.standard != each.symbol:
            needed.append(each)
            wanted |= each.mentioned
    change: dict[sp.Symbol, sp.Expr] = {}
    for each in reversed(needed):
        change[each.symbol] = replaced(each.transformed, change)
    return replaced(expr, change)


def inputs_behind(expr: sp.Expr, inputs: Sequence[Input]) -> tuple[Input, ...]:
    """The inputs that `expr` depends on, directly or through another input's law."""
    used = symbols_in(standardised(expr, inputs))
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
        for argument, expr in each.law.required.items()
        if not expr.is_number
    }


def user_name(each: Input) -> str:
    """The name in the config, such as a[1], which glrsim wraps as N[a[1]] or initial[a[1]]."""
    name = each.name
    while wrapped := re.fullmatch(r"\w+\[(\D.*)\]", name):
        name = wrapped[1]
    return name


def shape_log_density(inputs: Iterable[Input]) -> sp.Expr:
    """The part of the standard variables' log density that a parameter can change. A compound has none."""
    shaped = (each for each in inputs if each.law.shape and not each.law.parts)
    return sp.Add(*(each.law.standard_log_density(each.standard) for each in shaped))


def uniform_input(name: str) -> Input:
    return Input(f"[{name}]", Law(FAMILIES["uniform"], (sp.S.Zero, sp.S.One)))
