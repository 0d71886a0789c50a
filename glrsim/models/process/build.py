"""Builds a Process from its specification, resolving names in any order."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from glrsim.distributions.inputs import Input, standardised, user_name
from glrsim.distributions.reading import is_law
from glrsim.errors import InputError, at_key
from glrsim.models.groups import Group
from glrsim.models.process.definition import PREVIOUS, Process, State, previous_symbols
from glrsim.models.process.inputs import read_inputs
from glrsim.models.process.positions import check_positions
from glrsim.models.process.program import Payoff
from glrsim.models.process.scope import ModelScope
from glrsim.models.process.spec import MAX_NAMES, ModelSpec, sections_of
from glrsim.symbolic.elements import vector_name
from glrsim.symbolic.expressions import translate_value
from glrsim.symbolic.lags import TIME, as_lag
from glrsim.symbolic.nodes import nodes_of, symbol, symbols_in
from glrsim.symbolic.switches import CountQuantile, Floor, Switch
from glrsim.symbolic.syntax import Call, ListLiteral, Literal, Name, Node, is_name, names_in, parse, parts_of
from glrsim.symbolic.vectors import Value, element, flattened, length_of

MAX_CARRIED = 2_000
_MOST_READINGS = 8  # each settles the lengths of the vectors that rest on those settled before


def build_model(
    spec: ModelSpec, covariates: Sequence[str] | None = None, groups: tuple[Group, ...] = ()
) -> Process:
    """`covariates` are the names that data supply; TIME is then one too. Errors carry a key within `spec`."""
    reading = _read(spec, covariates or (), groups)
    scope = reading.scope
    states = tuple(state for name in spec.state for state in reading.states(name))
    firsts = reading.firsts()
    outputs = list(flattened(reading.output))
    model = Process(
        spec.name,
        scope.parameters,
        tuple(scope.inputs),
        sp.Tuple(*outputs) if outputs[1:] else outputs[0],
        states,
        tuple(firsts) if firsts[1:] else next(iter(firsts), None),
        per_subject=tuple(scope.per_subject),
        factors=() if covariates is None else tuple(scope.factors.items()),
        substeps=spec.substeps,
        positions=tuple(scope.positions),
        groups=groups,
    )
    model = rounded_as_written(model, scope)
    model = replace(model, covariates=_covariates(model, scope, has_data=covariates is not None))
    if firsts and not model.is_markov:
        raise InputError("nothing mentions 'previous', so this has no effect. Remove it.", ("initial",))
    if spec.substeps > 1 and not states:
        raise InputError("only a 'state' moves within a step. Add one, or remove this.", ("substeps",))
    if (count := len(states) + len(model.lags)) > MAX_CARRIED:
        raise InputError(
            f"the states and lags are {count:,} values to carry, over the limit of {MAX_CARRIED:,}. "
            "Shorten the lags, or keep what is lagged in one 'state'."
        )
    if covariates is None:
        check_positions(model, steps=1)
    return model


def rounded_as_written(model: Process, scope: ModelScope) -> Process:
    """With each state and output that feeds a jump, in any step, computed as it was written."""
    laws = (x for each in model.inputs for x in each.law.arguments)
    exprs = sp.Tuple(*model.outputs, *(state.next for state in model.states), *laws, *model.watched)
    jumps = (node for node in nodes_of(exprs, (Switch, Floor)) if node.jumps)
    pending = [node.surface for node in jumps if not isinstance(node, CountQuantile)]
    states, outputs = {state.symbol: state for state in model.states}, list(model.outputs)
    fed: set[sp.Symbol] = set()
    while pending:
        ties = [each for each in pending if not scope.densities()(each)]
        names, pending = {as_lag(each).of for each in symbols_in(*ties)} - fed, []
        fed |= names
        for name, symbols in scope.states.items():
            if names.intersection(flattened(symbols)):
                moves = translate_value(parse(scope.spec.state[name].next), scope, as_written=True)
                for k, each in enumerate(flattened(symbols)):
                    states[each] = replace(states[each], next=element(moves, k))
                    pending.append(states[each].next)
        if names.intersection((*scope.previous, *scope.current)) and not model.output.has(Payoff):
            pending += (outputs := scope.written_outputs())
    output = sp.Tuple(*outputs) if outputs[1:] else outputs[0]
    return replace(model, output=output, states=tuple(states.values()))


def model_scope(spec: ModelSpec) -> ModelScope:
    """What each name stands for, in an expression that is written outside the model."""
    reading = _read(spec, ())
    scope, outputs = reading.scope, list(flattened(reading.output))
    laws = (x for each in scope.inputs for x in each.law.arguments)
    used = {as_lag(x).of for x in symbols_in(*outputs, *flattened(tuple(reading.moves.values())), *laws)}
    # Such a model carries no `previous`. A constant output stands in for a Python function.
    if used.isdisjoint(scope.previous) and symbols_in(*outputs):
        scope.outputs = dict(zip(scope.current, outputs, strict=False))
    return scope


def _read(spec: ModelSpec, covariates: Sequence[str], groups: Sequence[Group] = ()) -> "_Reading":
    """Reads again until the lengths that were assumed are those that come out."""
    count = len(spec.output if isinstance(spec.output, list) else _listed(spec.initial or ""))
    lengths = {**dict.fromkeys(spec.state), PREVIOUS.name: count if count > 1 else None}
    is_trial = True
    for _ in range(_MOST_READINGS):
        _check_names(spec, lengths[PREVIOUS.name] or 1)
        reading, failure = _Reading(spec, ModelScope(spec, covariates, lengths, is_trial, groups)), None
        try:
            reading.read()
        except InputError as error:
            failure = error
        if changed := {name: n for name, n in reading.found.items() if n != lengths[name]}:
            lengths |= changed
        elif reading.scope.has_guessed:
            is_trial = False
        elif failure:
            raise failure
        else:
            reading.scope.is_trial = False
            return reading
    if failure:
        raise failure
    if changed.keys() == {PREVIOUS.name}:
        raise InputError(
            "with several outputs, 'previous' is the vector of them all. Did you mean 'previous_1', or "
            "another element?",
            ("output",),
        )
    raise InputError(
        "the length of a vector rests on itself. Give each vector state a list as its 'initial'."
    )


class _Reading:
    """A model's expressions, on one assumption about the lengths of its states and its output."""

    def __init__(self, spec: ModelSpec, scope: ModelScope) -> None:
        self.spec, self.scope = spec, scope
        self.found: dict[str, int] = {}
        self.moves: dict[str, Value] = {}
        self.output: Value = ()

    def read(self) -> None:
        spec, scope = self.spec, self.scope
        for name, state in spec.state.items():
            with at_key("state", name, "initial"):
                node = parse(state.initial)
            for used in names_in(node):
                scope.get(used)  # here, so that a mistake in it gets its own key
            with at_key("state", name, "initial"):
                self._note_length(name, self._start(name, node))
        for name in scope.written:
            scope[name]
        for name, state in spec.state.items():
            with at_key("state", name, "next"):
                self.moves[name] = self._value(state.next)
                _refuse_doubled_state(parse(state.next), spec.state)
                self._note_length(name, self.moves[name])
        parts = _each(spec.output, "output", self._value)
        self.output = tuple(flattened(tuple(parts))) if parts[1:] or isinstance(parts[0], tuple) else parts[0]
        with at_key("output"):
            self._note_length(PREVIOUS.name, self.output)
        for each in scope.inputs:
            with at_key("inputs", vector_name(user_name(each))):
                self._refuse_own_output(*each.law.arguments)

    def _note_length(self, name: str, value: Value) -> None:
        if not isinstance(value, tuple):
            return
        if any(isinstance(each, tuple) for each in value):
            raise InputError("a state may be a vector, but not a matrix. Give each row a state of its own.")
        if self.found.get(name, len(value)) != len(value):
            raise InputError(
                f"this has {len(value)} elements, and 'initial' {self.found[name]}. Make them equal."
            )
        self.found[name] = len(value)
        if sum(self.found.values()) > MAX_NAMES:
            raise InputError(f"the states and outputs have over {MAX_NAMES:,} elements. Use fewer.")

    def _value(self, text: str) -> Value:
        value = translate_value(parse(text), self.scope)
        self._refuse_own_output(*flattened(value))
        return value

    def _refuse_own_output(self, *exprs: sp.Expr) -> None:
        if not symbols_in(*exprs).isdisjoint(self.scope.current):
            raise InputError("this step's 'output' is not known yet. Write 'previous', or lag(output, k).")

    def _start(self, name: str, node: Node) -> Any:
        """An Input or an expression, or a tuple of those."""
        if isinstance(node, ListLiteral) and any(map(is_law, node.items)):
            return tuple(self._start(f"{name}[{k}]", item) for k, item in enumerate(node.items, 1))
        if not is_law(node):
            value = translate_value(node, self.scope)
            self.scope.require_lasting(*flattened(value))
            return value
        inputs, value = read_inputs(name, node, self.scope, self.scope.parameters)
        own = [each.symbol for each in inputs]
        if own != list(flattened(value)) or (
            own[1:] and any(each.law.free_symbols & {*own} for each in inputs)
        ):
            raise InputError("draw this under 'per_subject', and write its name here.")
        self.scope.require_lasting(*(x for each in inputs for x in each.law.arguments))
        return tuple(inputs) if isinstance(value, tuple) else inputs[0]

    def _starts(self, text: str, names: Sequence[sp.Symbol], whole: str) -> list[Input | sp.Expr]:
        """One for each name. A single law is drawn anew for each."""
        start = self._start(whole, parse(text))
        starts = [element(start, k) for k in range(length_of([start]) or len(names))]
        return [
            Input(f"initial[{name}]", each.law) if isinstance(each, Input) else each
            for name, each in zip(names, starts, strict=False)
        ] + starts[len(names) :]

    def states(self, name: str) -> list[State]:
        symbols = list(flattened(self.scope.states[name]))
        starts = self._starts(self.spec.state[name].initial, symbols, name)
        return [State(x.name, starts[k], element(self.moves[name], k)) for k, x in enumerate(symbols)]

    def firsts(self) -> list[Input | sp.Expr]:
        """What `initial` gives for each component of `previous`."""
        given, previous = self.spec.initial, self.scope.previous
        if given is None:
            return []
        if len(previous) > len(list(flattened(self.output))):
            raise InputError("the output is one number, so give one value.", ("initial",))
        if isinstance(given, list) and len(given) == len(previous):
            names = iter(previous)
            parts = _each(given, "initial", lambda text: self._starts(text, [x := next(names)], x.name))
            firsts = [first for part in parts for first in part]
        elif isinstance(given, list):
            firsts = []
        else:
            with at_key("initial"):
                firsts = self._starts(given, previous, PREVIOUS.name)
        if len(firsts) != len(previous):
            raise InputError(f"give one value for each of the {len(previous)} outputs.", ("initial",))
        return firsts


def _refuse_doubled_state(move: Node, states: Collection[str]) -> None:
    """Whoever writes a * x + b * lag(x) for a move means two different values."""
    plain = {name for name in names_in(move, skipping="lag") if name in states}
    for node in parts_of(move):
        match node:
            case Call("lag", (Name(name),) | (Name(name), Literal("1")), ()) if name in plain:
                raise InputError(
                    f"in 'next', {name} is already the value one step ago, and the same as lag({name}). "
                    f"For the one before it, write lag({name}, 2)."
                )


def _covariates(model: Process, scope: ModelScope, has_data: bool) -> tuple[sp.Symbol, ...]:
    step = standardised(sp.Tuple(*model.outputs, *(state.next for state in model.states)), model.inputs)
    starts = [*model.per_subject, *model.initials, *(state.initial for state in model.states)]
    laws = (x for each in (*model.inputs, *starts) if isinstance(each, Input) for x in each.law.arguments)
    fixed = (each for each in starts if isinstance(each, sp.Expr))
    used = {as_lag(each).of for each in symbols_in(step, *laws, *fixed)}
    return (*scope.known.covariates_in(used), *[TIME] * (has_data and TIME in used))


def _listed(given: str | list[str]) -> list[str]:
    return given if isinstance(given, list) else [given]


def _each(given: str | list[str], key: str, read: Callable[[str], Any]) -> list[Any]:
    if not given and isinstance(given, list):
        raise InputError("the list is empty. Give an expression.", (key,))
    found = []
    for index, text in enumerate(_listed(given)):
        with at_key(key, *[index] * isinstance(given, list)):
            found.append(read(text))
    return found


def _check_names(spec: ModelSpec, outputs: int) -> None:
    sections: dict[tuple[str, ...], Mapping[str, object]] = {
        ("parameters",): dict.fromkeys(map(vector_name, spec.parameters)),
        **sections_of(spec),
        ("state",): spec.state,
    }
    seen: dict[str, str] = {}
    reserved = {PREVIOUS, *previous_symbols(outputs)}
    for section, names in sections.items():
        for name in names:
            if not is_name(name) or symbol(name) in reserved:
                raise InputError(
                    "a name is letters, digits and '_', starts with no digit, and is not "
                    "'previous', 'and', 'or' or 'not'. Rename it.",
                    (*section, name),
                )
            if name in seen:
                raise InputError(f"'{name}' is already under '{seen[name]}'. Rename one.", (*section, name))
            seen[name] = ".".join(section)
