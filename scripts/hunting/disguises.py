"""Other ways to write a model, which must not change the answer."""

from collections.abc import Callable
from dataclasses import replace

from hunting.case import Case, Form
from hunting.grammar import Grammar
from hunting.laws import Draw
from hunting.model import Model
from hunting.tree import COMPARISONS, Tree, call, name, number

UNITS = (1e-9, 1e-6, 1e-3, 1e3, 1e6, 1e9)
OFFSET = 1.7e6  # in the output's units; 15 digits then still hold 9 of the plain value
_TESTS = {*COMPARISONS, "and", "or", "not", "between"}

SYNONYMS: dict[str, Callable[..., Tree]] = {
    "+": lambda a, b: b + a,
    "-": lambda a, b: -(b - a),
    "*": lambda a, b: call("if", b, a, 0) if b.head in _TESTS else b * a,
    "/": lambda a, b: a * call("^", b, -1),
    "%": lambda a, b: a - b * call("floor", a / b),
    "<": lambda a, b: call("not", call(">=", a, b)),
    ">": lambda a, b: call("<", b - a, 0),
    "<=": lambda a, b: number(1) - call(">", a, b),
    ">=": lambda a, b: call("<=", b, a),
    "between": lambda low, x, high: call("<", low, x) * call("<", x, high),
    "and": lambda a, b: call("not", call("or", call("not", a), call("not", b))),
    "if": lambda test, a, b: call("where", call("not", test), b, a),
    "where": lambda test, a, b: test * a + (number(1) - test) * b,
    "max": lambda a, *b: (
        call("if", call(">", a, *b), a, *b) if len(b) == 1 else call("max", call("max", *b), a)
    ),
    "min": lambda *parts: -call("max", *(-part for part in parts)),
    "abs": lambda x: call("max", x, -x),
    "sign": lambda x: call(">", x, 0) - call("<", x, 0),
    "ceil": lambda x: -call("floor", -x),
    "sqrt": lambda x: call("^", x, 0.5),
    "expm1": lambda x: call("exp", x) - 1,
    "log1p": lambda x: call("log", x + 1),
    "logistic": lambda x: (call("tanh", x / 2) + 1) / 2,
    "tan": lambda x: call("sin", x) / call("cos", x),
    "cos": lambda x: call("sin", x + call("pi") / 2),
    "cosh": lambda x: (call("exp", x) + call("exp", -x)) / 2,
}


def rewritten(g: Grammar, case: Case) -> Form:
    """With synonyms, standardised inputs, and a part of the output under `let`."""

    def synonym(node: Tree) -> Tree:
        return SYNONYMS[node.head](*node.parts) if node.head in SYNONYMS and g.chance(0.6) else node

    model = case.model.mapped(lambda tree: tree.rebuilt(synonym))
    for key in model.inputs:
        model = _standardised(model, key)
    part = g.pick(list(model.outputs[0].walk()))
    outputs = tuple(
        tree.rebuilt(lambda node: name("part") if node == part else node) for tree in model.outputs
    )
    return Form(replace(model, outputs=outputs, lets={"part": part}), "rewritten")


def _standardised(model: Model, key: str) -> Model:
    """Moves an input's location and scale out of its law, where they depend on parameters alone."""
    draw, x = model.inputs[key], name(key)
    if draw.count or not draw.law.powers or draw.names() - set(model.parameters):
        return model
    *others, last = draw.arguments
    standard: tuple[Tree | float, ...]
    if draw.law.name == "uniform":
        standard, value = (0, 1), others[0] + (last - others[0]) * x
    elif len(draw.law.powers) == 2:
        standard, value = (*others[:-1], 0, 1), others[-1] + last * x
    else:
        standard, value = (*others, 1), x / last if "rate" in draw.law.powers else last * x
    return _with_input(model, key, draw.law(*standard), value)


def _with_input(model: Model, key: str, draw: Draw, value: Tree) -> Model:
    model = model.mapped(lambda tree: tree.substituted({key: value}))
    return replace(model, inputs={**model.inputs, key: draw})


def in_other_units(g: Grammar, case: Case) -> Form:
    """The output, and some parameters and inputs, on extreme scales."""
    model, unit, offset = case.model, 1.0, 0.0
    for key in model.inputs:
        if (draw := model.inputs[key]).law.powers and g.chance(0.5):
            size = g.pick(UNITS)
            arguments = tuple(
                call("*" if power > 0 else "/", tree, size) if (power := draw.law.powers.get(each)) else tree
                for each, tree in zip(draw.law.arguments, draw.arguments, strict=True)
            )
            model = _with_input(model, key, replace(draw, arguments=arguments), name(key) / size)
    if not case.is_discrete:
        unit = g.pick(UNITS)
        if case.aggregate != "total" and not (case.recording.step or model.initial) and g.chance(0.25):
            offset = float(f"{OFFSET * unit:.15g}")
    units = {key: g.pick(UNITS) for key in model.parameters if g.chance(0.6)}
    plain = {key: name(key) / size for key, size in {**units, "previous": unit}.items() if size != 1}
    model = model.mapped(lambda tree: tree.substituted(plain))

    def converted(tree: Tree) -> Tree:
        scaled = tree if unit == 1 else number(unit) * tree
        return scaled + offset if offset else scaled

    model = replace(
        model,
        parameters={key: float(f"{x * units.get(key, 1):.15g}") for key, x in model.parameters.items()},
        outputs=tuple(map(converted, model.outputs)),
        initial=model.initial and converted(model.initial),
    )
    return Form(model, "units", unit, offset, units)
