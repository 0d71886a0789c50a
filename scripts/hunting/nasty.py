"""Models that are built to mislead. A warning or a refusal is often the right outcome for these."""

from dataclasses import replace

from hunting.case import Case
from hunting.fits import NORMAL, fit_case
from hunting.grammar import Grammar
from hunting.laws import CONTINUOUS, LAWS
from hunting.model import State
from hunting.tree import Tree, call, number


def _case(g: Grammar, output: Tree, **parts: object) -> Case:
    model = g.model(output, **parts)
    return Case("sensitivity", model, tuple(model.parameters))


def _smooth_input(g: Grammar) -> Tree:
    return g.input(g.draw(g.pick(CONTINUOUS), free=0))


def rare_loss(g: Grammar) -> Case:
    """A branch that no sample reaches carries much of the answer."""
    x, size = g.input(NORMAL(0, 1)), g.pick((6, 7, 8, 9))
    far = g.parameter(size * 0.42 + 1.9)  # where the tail is about 10^(1 − size)
    loss = g.pick((call("max", x - far, 0), call(">", x, far)))
    return replace(_case(g, far * (number(0.1) * x + 1) - number(10.0**size) * loss), widening=3)


def steep_ramp(g: Grammar) -> Case:
    x = _smooth_input(g)
    edge = g.parameter(g.level(x) + 0.3)
    steep = (x - edge) * 10.0 ** g.pick((4, 6, 8))
    ramps = (call("min", 1, call("max", 0, steep)), call("tanh", steep), call("atan", steep))
    return _case(g, edge * x + g.pick(ramps))


def pole(g: Grammar) -> Case:
    """A bounded output that jumps where an inner function has a pole."""
    x = _smooth_input(g)
    shifted = x - g.parameter(g.level(x) + 0.3)
    inner = g.pick((call("tan", shifted * 2), number(1) / shifted, number(1) / call("sin", shifted)))
    return _case(g, call(g.pick(("atan", "tanh")), inner))


def cusp(g: Grammar) -> Case:
    """The pathwise derivative has an infinite variance."""
    x = _smooth_input(g)
    distance = call("abs", x - g.parameter(g.level(x) + 0.3))
    return _case(g, g.pick((call("sqrt", distance), call("log", distance), call("^", distance, 0.3))))


def no_derivative(g: Grammar) -> Case:
    """The mean has a kink at the parameter's value."""
    t = g.parameter(1)
    g.parameters[t.value] = 1.0
    x, n = g.input(NORMAL(g.constant(), 1)), g.input(LAWS["poisson"](g.constant()))
    outputs = (call(">", x, t) * call(">", x, call("^", t, 2)), call("min", n, t), x * call("abs", t - 1))
    return replace(_case(g, g.pick(outputs)), has_derivative=False)


def start_on_threshold(g: Grammar) -> Case:
    stock, reorder = g.register("s", NORMAL(1, 1)), g.parameter(g.typical("positive"))
    left = stock - g.input(LAWS["exponential"](g.constant()))
    state = State(reorder, call("if", call("<", left, reorder), 4, left))
    return replace(_case(g, stock, states={"s": state}), steps=g.pick((2, 3, 4)))


def chaos(g: Grammar) -> Case:
    old = g.register("previous", NORMAL(0, 1))
    output = g.parameter(g.rng.uniform(4, 6)) * call("sin", old) + g.input(NORMAL(0.5, 0.6))
    return replace(_case(g, output, initial=number(0.3)), steps=g.pick((15, 25)))


def heavy_tail(g: Grammar) -> Case:
    """The variance is finite, and a sample shows little of it."""
    x = g.input(LAWS["lognormal"](0, g.parameter(g.rng.uniform(1.5, 2.2))))
    return replace(_case(g, x), widening=2)


def support_edge(g: Grammar) -> Case:
    edge = g.parameter(g.typical("positive"))
    output = g.input(LAWS["uniform"](0, edge)) if g.chance(0.5) else edge + g.input(LAWS["exponential"](1))
    return fit_case(g, g.model(output), irregular=(edge.value,))


KINDS = {
    rare_loss: 0.8,
    steep_ramp: 0.8,
    pole: 0.7,
    cusp: 0.6,
    no_derivative: 0.5,
    start_on_threshold: 0.3,
    chaos: 0.4,
    heavy_tail: 0.4,
    support_edge: 0.5,
}
