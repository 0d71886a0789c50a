"""Builds a Process from its specification, resolving names in any order."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from glrsim.config.models import ModelSpec
from glrsim.config.syntax import is_name, names_in, parse
from glrsim.errors import InputError, at_key
from glrsim.model.codegen import vectorised
from glrsim.model.expressions import Scope, TextScope, in_order_of_need, read_expression, symbol, translate
from glrsim.model.laws.law import Law
from glrsim.model.laws.reading import is_law, read_law
from glrsim.model.process import PREVIOUS, Input, Process, State, previous_symbols, standardised


def build_model(spec: ModelSpec, covariates: Sequence[str] = ()) -> Process:
    """`covariates` are further names that expressions may use. Errors carry a key within `spec`."""
    _check_names(spec)
    scope = _Scope(spec, covariates)
    for name in (*spec.inputs, *spec.let):
        scope[name]
    outputs = _each(spec.output, "output", lambda _, text: read_expression(text, scope))
    states = []
    for name, state in spec.state.items():
        with at_key("state", name, "initial"):
            initial = _initial(name, state.initial, scope)
        with at_key("state", name, "next"):
            states.append(State(name, initial, read_expression(state.next, scope)))
    firsts = []
    if spec.initial is not None:
        if len(_listed(spec.initial)) != len(outputs):
            raise InputError(f"give one value for each of the {len(outputs)} outputs.", ("initial",))
        firsts = _each(spec.initial, "initial", lambda k, text: _initial(scope.previous[k].name, text, scope))
    used = standardised(sp.Tuple(*outputs, *(state.next for state in states)), scope.inputs).free_symbols
    used = used.union(*(each.law.free_symbols for each in scope.inputs))
    model = Process(
        spec.name,
        dict(spec.parameters),
        tuple(scope.inputs),
        sp.Tuple(*outputs) if outputs[1:] else outputs[0],
        tuple(states),
        tuple(firsts) if firsts[1:] else next(iter(firsts), None),
        scope.known.covariates_in(used),
    )
    if firsts and not model.is_markov:
        raise InputError("nothing mentions 'previous', so this has no effect. Remove it.", ("initial",))
    return model


def _listed(given: str | list[str]) -> list[str]:
    return given if isinstance(given, list) else [given]


def _each(given: str | list[str], key: str, read: Callable[[int, str], Any]) -> list[Any]:
    if not given and isinstance(given, list):
        raise InputError("the list is empty. Give an expression.", (key,))
    found = []
    for index, text in enumerate(_listed(given)):
        with at_key(key, *[index] * isinstance(given, list)):
            found.append(read(index, text))
    return found


def model_scope(spec: ModelSpec) -> Scope:
    """What each name stands for, in an expression that is written outside the model."""
    return _Scope(spec)


def _check_names(spec: ModelSpec) -> None:
    sections: dict[str, Mapping[str, object]] = {
        "parameters": spec.parameters,
        "inputs": spec.inputs,
        "let": spec.let,
        "state": spec.state,
    }
    seen: dict[str, str] = {}
    for section, names in sections.items():
        for name in names:
            if not is_name(name) or symbol(name) in (PREVIOUS, *previous_symbols(len(_listed(spec.output)))):
                raise InputError(
                    "a name is letters, digits and '_', starts with no digit, and is not "
                    "'previous', 'and', 'or' or 'not'. Rename it.",
                    (section, name),
                )
            if name in seen:
                raise InputError(f"'{name}' is already under '{seen[name]}'. Rename one.", (section, name))
            seen[name] = section


class _Scope(Mapping[str, sp.Expr]):
    """Defines an input or a `let` name when it is first looked up."""

    def __init__(self, spec: ModelSpec, covariates: Sequence[str] = ()) -> None:
        self.spec = spec
        self.parameters = {name: symbol(name) for name in spec.parameters}
        self.previous = previous_symbols(len(_listed(spec.output)))
        own = {
            *spec.parameters,
            *spec.inputs,
            *spec.let,
            *spec.state,
            PREVIOUS.name,
            *map(str, self.previous),
        }
        self.known = TextScope()
        self.known |= self.parameters | {x.name: x for x in (*map(symbol, spec.state), *self.previous)}
        self.known.offer(name for name in covariates if name not in own)
        self.columns = self.known.columns
        self.inputs: list[Input] = []

    def __iter__(self) -> Iterator[str]:
        return iter({**self.known, **self.spec.inputs, **self.spec.let})

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __getitem__(self, name: str) -> sp.Expr:
        if name in self.known:
            return self.known[name]
        if name not in self.spec.inputs and name not in self.spec.let:
            raise KeyError(name)
        for each in in_order_of_need(name, self._needs, self._key, self.known):
            with at_key(*self._key(each)):
                self.known[each] = self._define(each)
        return self.known[name]

    def _key(self, name: str) -> tuple[str, str]:
        return "inputs" if name in self.spec.inputs else "let", name

    def _needs(self, name: str) -> Iterator[str]:
        with at_key(*self._key(name)):
            node = parse(self.spec.inputs[name] if name in self.spec.inputs else self.spec.let[name])
        return (each for each in names_in(node) if each in self.spec.inputs or each in self.spec.let)

    def _define(self, name: str) -> sp.Expr:
        if name in self.spec.let:
            return read_expression(self.spec.let[name], self)
        law = read_law(parse(self.spec.inputs[name]), self)
        if law.family.unshaped and law.free_symbols - set(self.parameters.values()):
            law = Law(law.family.unshaped, law.arguments)
        self.check_law(law)
        self.inputs.append(Input(name, law))
        return symbol(name)

    def check_law(self, law: Law) -> None:
        parameters, name = set(self.parameters.values()), law.name.split()[0]
        for argument, expr in zip(law.family.shape, law.shape, strict=True):
            if expr.free_symbols - parameters:
                raise InputError(f"'{argument}' of {name} may depend on parameters only.")
        for argument in law.family.whole:
            value = law.named_arguments[argument].xreplace(
                {symbol(k): sp.S(x) for k, x in self.spec.parameters.items()}
            )
            if value.is_number and float(value) % 1:
                raise InputError(f"'{argument}' of {name} must be a whole number, and is {float(value):g}.")
        for argument, expr in law.positive.items():
            if expr.free_symbols <= parameters:
                (value,) = vectorised([expr], self.parameters.values())(list(self.spec.parameters.values()))
                if not 0 < value < float("inf"):
                    raise InputError(f"'{argument}' of {name} must be above 0, and is {value:g}.")


def _initial(name: str, text: str, scope: _Scope) -> Input | sp.Expr:
    node = parse(text)
    value = read_law(node, scope) if is_law(node) else translate(node, scope)
    others = value.free_symbols - set(scope.parameters.values())
    if others:
        raise InputError(
            f"this comes before '{min(map(str, others))}' has a value. "
            "Use a number, an expression of the parameters, or a distribution."
        )
    if isinstance(value, Law):
        scope.check_law(value)
        return Input(f"initial[{name}]", value)
    return value
