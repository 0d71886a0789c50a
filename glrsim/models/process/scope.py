"""What each name of a model stands for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from glrsim.distributions.inputs import Input, densities_of
from glrsim.errors import InputError, at_key
from glrsim.models.groups import Group, by_level, enter_groups
from glrsim.models.process.definition import PREVIOUS, Position, output_symbols, previous_symbols
from glrsim.models.process.inputs import read_inputs
from glrsim.models.process.spec import MAX_LAG, MAX_NAMES, ModelSpec, sections_of
from glrsim.symbolic.arithmetic import Densities
from glrsim.symbolic.elements import element_name, vector_name
from glrsim.symbolic.expressions import (
    DENSITIES,
    LAG_RULE,
    LETS,
    POSITION_RULE,
    TextScope,
    in_order_of_need,
    parameter_scope,
    translate_value,
    whole_number,
)
from glrsim.symbolic.lags import TIME, Lag, as_lag, written_name
from glrsim.symbolic.nodes import replaced, symbol, symbols_in
from glrsim.symbolic.syntax import Call, Name, Node, names_in, parse
from glrsim.symbolic.vectors import Value, elementwise, flattened

Lengths = Mapping[str, int | None]  # of each state and of `previous`; None for one number


class ModelScope(Mapping[str, Value]):
    """Defines an input or a `let` name when it is first looked up.

    The lengths of the states and of the output depend on expressions that use them. So a first reading
    `is_trial`: it lets a single number pass for a vector, and notes in `has_guessed` that it did.
    """

    def __init__(
        self,
        spec: ModelSpec,
        covariates: Sequence[str],
        lengths: Lengths,
        is_trial: bool,
        groups: Sequence[Group],
    ) -> None:
        self.parameters = by_level(spec.parameters, groups)
        self.spec, self.is_trial, self.has_guessed = spec, is_trial, False
        sections = sections_of(spec)
        self.written = {name: (key, text) for key, each in sections.items() for name, text in each.items()}
        self.states = {name: _symbols(name, lengths[name]) for name in spec.state}
        count = lengths[PREVIOUS.name]
        self.previous, self.current = previous_symbols(count or 1), output_symbols(count or 1)
        self.known = TextScope()
        self.known |= parameter_scope(spec.parameters) | self.states | {x.name: x for x in self.previous}
        self.known[PREVIOUS.name] = self.previous if count else PREVIOUS
        enter_groups(self.known, groups)
        own = {*self.known, *self.written}
        self.known.offer(name for name in covariates if vector_name(name) not in own)
        self.columns = self.known.columns
        self.built_in: dict[str, Any] = {"time": TIME, "output": self.current if count else self.current[0]}
        self.built_in |= {f"output_{k}": each for k, each in enumerate(self.current, 1) if count}
        self.built_in |= {LAG_RULE: self._lag, POSITION_RULE: self._position, LETS: spec.let}
        self.built_in[DENSITIES] = self.densities
        self.inputs: list[Input] = []
        self.per_subject: list[Input] = []
        self.factors: dict[str, str] = {}  # the column of each of those that is under `per`
        self.outputs: dict[sp.Symbol, sp.Expr] = {}  # where lag(output) is the lag of their expressions
        self._densities = 0, densities_of([])
        self.positions: dict[Position, None] = {}
        self._lets_of_moves = self._lets_in([state.next for state in spec.state.values()])
        self._lets_of_moves -= self._lets_in(spec.output if isinstance(spec.output, list) else [spec.output])

    def __iter__(self) -> Iterator[str]:
        return iter({**self.known, **self.written})

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __getitem__(self, name: str) -> Value:
        if name in self.known:
            return self.known[name]
        if name not in self.written:
            return self.built_in[name]
        for each in in_order_of_need(name, self._needs, self._key, self.known):
            with at_key(*self._key(each)):
                self.known[each] = self._define(each)
        return self.known[name]

    def _key(self, name: str) -> tuple[str, ...]:
        return *self.written[name][0], name

    def _needs(self, name: str) -> Iterator[str]:
        with at_key(*self._key(name)):
            node = parse(self.written[name][1])
            if name in names_in(node) and name not in names_in(node, skipping="lag"):
                raise InputError(
                    f"'{name}' rests on its own lag, and so needs a start. Write it under 'state', with "
                    f"'initial' and 'next'; in 'next', '{name}' is its value one step ago."
                )
        return (each for each in names_in(node) if each in self.written)

    def _define(self, name: str) -> Value:
        (section, *column), text = self.written[name]
        if section == "let":
            return translate_value(parse(text), self)
        inputs, value = read_inputs(name, parse(text), self, self.parameters)
        drawn = self.inputs if section == "inputs" else self.per_subject
        drawn += inputs
        self.factors |= {each.name: factor for each in inputs for factor in column}
        if section != "inputs":
            self.require_lasting(*(x for each in inputs for x in each.law.arguments))
        if len(drawn) > MAX_NAMES:
            raise InputError(f"with every vector spelled out, there are over {MAX_NAMES:,}. Use fewer.")
        return value

    def densities(self) -> Densities:
        """Of the inputs that are read so far."""
        if self._densities[0] != (count := len(self.inputs) + len(self.per_subject)):
            self._densities = count, densities_of([*self.inputs, *self.per_subject])
        return self._densities[1]

    def written_outputs(self) -> list[sp.Expr]:
        texts = self.spec.output if isinstance(self.spec.output, list) else [self.spec.output]
        return list(flattened(tuple(translate_value(parse(text), self, as_written=True) for text in texts)))

    def require_lasting(self, *exprs: sp.Expr) -> None:
        """Raises InputError for what has no value before the first step."""
        drawn = (each.symbol for each in self.per_subject)
        others = symbols_in(*exprs) - {*drawn, *self.known.covariates_in(symbols_in(*exprs))}
        if names := sorted(written_name(x) for x in others if x.name not in self.parameters):
            raise InputError(
                f"this comes before '{names[0]}' has a value. Use a number, an expression of the parameters, "
                "the covariates and 'per_subject', or a distribution."
            )

    def _lets_in(self, texts: Sequence[str]) -> set[str]:
        """Those that the texts use in this step, directly or through others."""
        found: set[str] = set()
        pending = list(texts)
        while pending:
            try:
                used = set(names_in(parse(pending.pop()), skipping="lag")) & self.spec.let.keys() - found
            except InputError:
                continue  # raised again, with its key, when the text is read
            found |= used
            pending += [self.spec.let[name] for name in used]
        return found

    def _lag(self, call: Call, read: Callable[[Node], Value], as_written: bool) -> Value:
        """The expression with each of its symbols moved back, so that only symbols are ever carried."""
        given = [*call.arguments, *(value for keyword, value in call.keywords if keyword == "k")]
        if not call.arguments or len(given) > 2 or any(keyword != "k" for keyword, _ in call.keywords):
            raise InputError("write lag(x) for x one step ago, or lag(x, k) for k steps ago.")
        steps = whole_number(given[1], self, "the number of steps in lag()", MAX_LAG) if given[1:] else 1
        # A `let` that only the move uses was worked out from the states before it.
        is_of_move = isinstance(given[0], Name) and given[0].name in self._lets_of_moves
        lasting = {*(each.name for each in self.per_subject), *self.parameters}

        def earlier(name: sp.Symbol) -> sp.Expr:
            if name.name in lasting:
                return name
            if name == TIME:
                return TIME - steps
            if name in self.current:
                return Lag(self.previous[self.current.index(name)], steps - 1).symbol
            is_before_move = is_of_move and vector_name(name.name) in self.states
            if is_before_move and self.spec.substeps > 1:
                raise InputError("with 'substeps', this has a value for each move. Keep one in a 'state'.")
            of, back = as_lag(name)
            if back + steps > MAX_LAG:
                raise InputError(f"together the lags go back over {MAX_LAG} steps. Shorten them.")
            return Lag(of, back + steps + is_before_move).symbol

        outputs = self.outputs
        if outputs and as_written:
            outputs = dict(zip(outputs, self.written_outputs(), strict=False))
        value = elementwise(lambda x: replaced(x, outputs), read(given[0]))
        return elementwise(lambda x: replaced(x, {each: earlier(each) for each in symbols_in(x)}), value)

    def _position(self, name: str, vector: Value, position: sp.Expr) -> sp.Expr | None:
        """Notes a position that is not fixed. In a trial, gives a stand-in for an element of one number."""
        if not isinstance(vector, tuple):
            self.has_guessed |= self.is_trial
            return sp.Dummy(real=True) if self.is_trial else None
        if not position.is_number:
            if all(each.name in self.spec.parameters for each in symbols_in(position)):
                raise InputError(f"a parameter cannot be a position in {name}. Name the number under 'let'.")
            self.positions[Position(name, position, len(vector))] = None
        return None


def _symbols(name: str, length: int | None) -> Value:
    return symbol(name) if length is None else tuple(symbol(element_name(name, k + 1)) for k in range(length))
