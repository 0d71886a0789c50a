"""Reads the law under one name as scalar inputs: one, or one for each element of a vector."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace

from glrsim.distributions.inputs import Input
from glrsim.distributions.reading import checked, is_law, read_joint, read_law
from glrsim.distributions.totals.varying import count_and_sum
from glrsim.errors import InputError
from glrsim.symbolic.elements import MAX_ELEMENTS, element_name
from glrsim.symbolic.expressions import Scope, translate_value, whole_number
from glrsim.symbolic.nodes import symbol
from glrsim.symbolic.syntax import Call, ListLiteral, Name, Node
from glrsim.symbolic.vectors import Value, element, length_of

Drawn = tuple[list[Input], Value]  # the inputs in order, and what the name stands for


def read_inputs(name: str, node: Node, scope: Scope, parameters: Mapping[str, float]) -> Drawn:
    def side_by_side(parts: list[tuple[Node, Scope]]) -> Drawn:
        read = [read_inputs(element_name(name, k), *part, parameters) for k, part in enumerate(parts, 1)]
        return [each for inputs, _ in read for each in inputs], tuple(value for _, value in read)

    if isinstance(node, ListLiteral):
        return side_by_side([(item, scope) for item in node.items])
    if isinstance(node, Call):
        node, copies = _without_copies(node, scope)
        if joint := read_joint(name, node, scope):
            if copies:
                return side_by_side([(node, scope)] * copies)
            return [Input(each, checked(law, parameters)) for each, law in joint[0]], joint[1]
        vectors: dict[str, Value] = {}
        node = _with_vectors_named(node, scope, vectors)
        length = length_of(vectors.values())
        if copies and length and copies != length:
            raise InputError(
                f"'copies' is {copies}, but an argument is a vector of {length}. Remove 'copies'."
            )
        if length := length or copies:
            scopes = ({key: element(value, k) for key, value in vectors.items()} for k in range(length))
            return side_by_side([(node, _Beside(each, scope)) for each in scopes])
    law = read_law(node, scope)
    if law.parts and law.free_symbols - set(map(symbol, parameters)):
        inputs, value = count_and_sum(name, law)
        return [Input(each.name, checked(each.law, parameters)) for each in inputs], value
    return [Input(name, checked(law, parameters))], symbol(name)


class _Beside(ChainMap[str, Value]):
    """Some more names for a scope, whose columns and labels stay in reach."""

    def __init__(self, names: dict[str, Value], scope: Scope) -> None:
        super().__init__(names, scope)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> object:
        return getattr(self.maps[1], name)


def _without_copies(node: Call, scope: Scope) -> tuple[Call, int | None]:
    given = [value for keyword, value in node.keywords if keyword == "copies"]
    if given[1:]:
        raise InputError("'copies' is given twice. Remove one.")
    plain = replace(node, keywords=tuple(pair for pair in node.keywords if pair[0] != "copies"))
    return plain, whole_number(given[0], scope, "'copies'", MAX_ELEMENTS) if given else None


def _with_vectors_named(node: Call, scope: Scope, vectors: dict[str, Value]) -> Call:
    """Each argument that is a vector joins `vectors`, under a name that takes its place."""

    def named(argument: Node) -> Node:
        if isinstance(argument, Call) and is_law(argument):
            return _with_vectors_named(argument, scope, vectors)
        try:
            value = translate_value(argument, scope)
        except InputError:
            return argument  # the law knows best what is wrong with it
        if not isinstance(value, tuple):
            return argument
        vectors[name := f"`argument {len(vectors)}"] = value
        return Name(name)

    keywords = tuple((keyword, named(value)) for keyword, value in node.keywords)
    return Call(node.name, tuple(map(named, node.arguments)), keywords)
