"""Random models with lags of the output, of inputs, of states and of covariates."""

from hunting.case import Case
from hunting.fits import exact_fit, regression, regressor_of
from hunting.grammar import Grammar, require
from hunting.model import State
from hunting.questions import carried, move, sensitivity
from hunting.tree import Tree, call, number


def _lagged(g: Grammar, tree: Tree) -> Tree:
    """Perhaps of an expression."""
    inner = g.pick((tree, tree, tree, call("abs", tree), call("tanh", tree), call(">", tree, 0.45)))
    return g.lag(inner, g.pick((1, 1, 2, 2, 3)))


def _input(g: Grammar) -> Tree:
    g.add_inputs(1)
    return g.leaves[-1]


def of_inputs(g: Grammar) -> Case:
    x = _input(g)
    for _ in range(g.pick((1, 2))):
        g.offer(_lagged(g, x))
    model = g.model(g.term(g.pick((1, 2))) if g.chance(0.7) else g.condition(1))
    require(model.lags)
    return sensitivity(g, model)


def of_the_output(g: Grammar) -> Case:
    x = _input(g)
    if g.chance(0.4):
        g.offer(_lagged(g, x))
    output = move(g, _lagged(g, carried(g, "output")))
    if g.chance(0.5):
        output += g.coefficient("spread") * carried(g, "previous")
    model = g.model(output, initial=g.coefficient("real"))
    require(model.lags and model.initial)
    return sensitivity(g, model)


def of_a_state(g: Grammar) -> Case:
    _input(g)
    level = carried(g, "s")
    state = State(g.coefficient("real"), move(g, g.pick((level, level, _lagged(g, level)))))
    output = call(g.pick(("-", "*", "max")), level, g.constant() * _lagged(g, level))
    return sensitivity(g, g.model(output, states={"s": state}))


def autoregression(g: Grammar) -> Case:
    """Its mean is positive, so that it may be a count's."""
    old, steps = carried(g, "output"), g.pick((10, 200))
    terms = [
        g.lag(call("abs", old) if g.chance(0.3) else old, k) for k in g.pick(((2,), (1, 2), (1, 3), (1, 7)))
    ]
    mean = g.parameter(g.typical("positive"))
    for term in terms:
        mean += g.parameter(g.rng.uniform(0.25, 0.42)) * term
    return exact_fit(g, *regression(g, mean, counts=0.3), steps=steps, subjects=200 // steps)


def distributed_lag(g: Grammar) -> Case:
    regressor, steps = regressor_of(g), g.pick((10, 200))
    mean = g.parameter(g.typical("real")) * g.lag(regressor, g.pick((1, 2, 3)))
    mean += g.parameter(g.typical("real")) * g.pick((regressor, g.clock(steps) / steps, number(1)))
    return exact_fit(g, *regression(g, mean), steps=steps, subjects=200 // steps)


KINDS = {of_inputs: 3, of_the_output: 3, of_a_state: 1.5, autoregression: 1.5, distributed_lag: 1}
