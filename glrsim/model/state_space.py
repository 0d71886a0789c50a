"""A model with `state`, split into the state's start, its move and its observation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from glrsim.arrays import Bools, Floats, Ints
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import symbol
from glrsim.model.process import (
    PREVIOUS,
    Input,
    Observation,
    Process,
    inputs_behind,
    requirements,
    standardised,
)


@dataclass(frozen=True)
class StateMove:
    """The state's new components, in the standard variables of `inputs` and the state before.

    A count, such as a Bernoulli input, keeps its own symbol: it is held still while a derivative is
    taken, and its probability is differentiated instead. `counts` says how each is drawn.
    """

    values: tuple[sp.Expr, ...]
    inputs: tuple[Input, ...]
    counts: Mapping[sp.Symbol, sp.Expr]
    log_law: sp.Expr  # of what is held still

    @classmethod
    def of(
        cls, values: Sequence[sp.Expr], inputs: Sequence[Input], renamed: Mapping[sp.Symbol, sp.Symbol]
    ) -> "StateMove":
        counts = [each for each in inputs if each.law.family.log_mass and not each.law.shape]
        others = [each for each in inputs if each not in counts]
        masses = standardised(sp.Add(*(each.law.log_density(each.symbol) for each in counts)), others)
        return cls(
            tuple(standardised(value, others).xreplace(renamed) for value in values),
            tuple(inputs),
            {each.symbol: standardised(each.symbol, inputs).xreplace(renamed) for each in counts},
            masses.xreplace(renamed) + shape_log_density(inputs),
        )

    @property
    def standards(self) -> tuple[sp.Symbol, ...]:
        return tuple(each.standard for each in self.inputs)


@dataclass(frozen=True)
class Steps:
    """The rows that a filter steps through."""

    observed: Floats  # NaN where missing
    given: Floats  # (1 + covariates, T): `previous`, then the covariates
    strides: Ints | None = None  # which formulas each row takes, where there is a choice

    def __len__(self) -> int:
        return len(self.observed)

    @property
    def seen(self) -> Bools:
        return ~np.isnan(self.observed)


class StateSpace:
    """Z[t] = g(X[t]; S[t]), S[t] = h(Y[t]; S[t-1]): Peng et al. (2020), equation 4.

    An input that both h and g use belongs to the move, and is context for the observation. `further`
    names what each row gives beside `previous` and the covariates.
    """

    def __init__(self, model: Process, further: Sequence[sp.Symbol] = ()) -> None:
        self.model, self.parameters = model, model.parameter_symbols
        self.states = tuple(state.symbol for state in model.states)
        self.given = (PREVIOUS, *model.covariates, *further)
        self.before = tuple(symbol(f"before[{state.name}]") for state in model.states)
        self.skipped = model.given_rows
        self.start = _start([state.initial for state in model.states])
        earlier = dict(zip(self.states, self.before, strict=True))
        moves = [state.next for state in model.states]
        driving = model.move_inputs
        self.move = StateMove.of(moves, driving, earlier)
        shared = {each.symbol: standardised(each.symbol, model.inputs).xreplace(earlier) for each in driving}
        own = tuple(
            each.substituted(shared)
            for each in inputs_behind(model.output, model.inputs)
            if each not in driving
        )
        output = model.output.xreplace(shared)
        known = (*self.states, *self.before, *self.move.standards, *self.given)
        used = standardised(output, own).free_symbols
        context = tuple(s for s in known if s in used or s == self.states[0])
        self.observation = Observation(output, own, self.parameters, context)
        required = [
            *(x.xreplace(earlier) for x in requirements(driving, model.inputs).values()),
            *requirements([*own, *self.start.inputs], own).values(),
        ]
        required = [x for x in required if not x.is_positive]
        self.fixed_requirements = tuple(x for x in required if x.free_symbols <= set(self.parameters))
        self.random_requirements = tuple(x for x in required if x not in self.fixed_requirements)

    def is_defined(self, values: Floats) -> bool:
        """Whether the arguments of the inputs' laws are valid, as far as the parameters alone decide."""
        return all(x > 0 for x in vectorised(self.fixed_requirements, self.parameters)(values))

    @property
    def known(self) -> set[sp.Symbol]:
        """All that the parameters and the data decide, with such states before and after their move."""
        pairs = zip(self.before, self.states, strict=True)
        states = (each for pair in pairs if pair[1] not in self.model.hidden_states for each in pair)
        return {*self.parameters, *self.given, *states}

    def steps(self, series: Floats, values: Floats, covariates: Iterable[Floats] = ()) -> Steps:
        """Without a fixed `initial`, the first row of a model that uses `previous` serves only as that."""
        first = 0.0
        if isinstance(self.model.initial, sp.Expr):
            (first,) = vectorised([self.model.initial], self.parameters)(values)
        return Steps(
            series[self.skipped :], np.array([np.append(first, series[:-1]), *covariates])[:, self.skipped :]
        )


def _start(initials: Sequence[Input | sp.Expr]) -> StateMove:
    inputs = tuple(each for each in initials if isinstance(each, Input))
    return StateMove.of([each.symbol if isinstance(each, Input) else each for each in initials], inputs, {})


def shape_log_density(inputs: Iterable[Input]) -> sp.Expr:
    """The part of the standard variables' log density that a parameter can change. A compound has none."""
    shaped = (each for each in inputs if each.law.shape and not each.law.parts)
    return sp.Add(*(each.law.standard_log_density(each.standard) for each in shaped))
