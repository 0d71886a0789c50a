"""A model in the expression language, and what one step of it does."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import Input, fresh_copies, inputs_behind, standardised, start_value
from glrsim.errors import InputError
from glrsim.models.base import Model
from glrsim.symbolic.expressions import MAX_NODES
from glrsim.symbolic.lags import TIME, Lag, lags_behind
from glrsim.symbolic.nodes import nodes_of, reached_from, replaced, symbol, symbols_in

PREVIOUS = symbol("previous")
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
class Process(Model):
    """`let` names are already substituted. An input comes after those that its law mentions."""

    inputs: tuple[Input, ...]
    output: sp.Expr  # of the states after the move; a Tuple for a vector
    states: tuple[State, ...] = ()
    initial: Input | sp.Expr | None = None  # the first `previous`; a tuple of them for a vector
    covariates: tuple[sp.Symbol, ...] = ()  # TIME is one where the model was built for data
    per_subject: tuple[Input, ...] = ()
    factors: tuple[tuple[str, str], ...] = ()  # of those under `per`: each one's name and column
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
            fresh = fresh_copies(self.move_inputs, f"move{number}", reached)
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
        lasting = fresh_copies(self.per_subject, "initial", {})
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
            copies = fresh_copies(needed, f"before{steps}", values)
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
        return frozenset(each for each in sources if reached_from(sources[each], sources) & random)

    @cached_property
    def effect_values(self) -> dict[sp.Symbol, sp.Expr]:
        """Of `per_subject`, in their standard variables."""
        return {each.symbol: standardised(each.symbol, self.per_subject) for each in self.per_subject}

    def substituted(self, change: Mapping[sp.Symbol, sp.Expr]) -> "Process":
        def new(part: Any) -> Any:
            if isinstance(part, tuple):
                return tuple(map(new, part))
            if isinstance(part, Input):
                return part.substituted(change)
            return None if part is None else replaced(part, change)

        return replace(
            self,
            inputs=new(self.inputs),
            output=new(self.output),
            states=tuple(State(each.name, new(each.initial), new(each.next)) for each in self.states),
            initial=new(self.initial),
            per_subject=new(self.per_subject),
        )

    @cached_property
    def given_effects(self) -> "Process":
        """With the standard variables of `per_subject` as further covariates."""
        covariates = (*self.covariates, *(each.standard for each in self.per_subject))
        return replace(self, covariates=covariates, per_subject=(), factors=()).substituted(
            self.effect_values
        )

    def levels(self, effect: Input, data: Dataset) -> Ints:
        """For each row, which of the effect's draws it gets."""
        return data.levels_of(dict(self.factors).get(effect.name))

    def with_values(self, values: Floats) -> "Process":
        return replace(self, parameters=dict(zip(self.parameters, values.tolist(), strict=True)))
