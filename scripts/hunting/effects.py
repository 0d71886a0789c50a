"""Random models with a draw for each subject."""

from hunting.case import Case
from hunting.fits import BERNOULLI, NORMAL, exact_fit, regression, regressor_of
from hunting.grammar import Grammar, require
from hunting.laws import CONTINUOUS, LAWS
from hunting.questions import carried, move, sensitivity
from hunting.tree import call, number


def paths(g: Grammar) -> Case:
    g.offer(g.effect(g.draw(g.pick(CONTINUOUS), free=0.7)))
    g.add_inputs(g.pick((1, 2)))
    output = move(g, carried(g, "previous")) if g.chance(0.5) else g.term(g.pick((1, 2)))
    model = g.model(output, initial=number(0))
    require(model.per_subject and model.inputs)
    return sensitivity(g, model)


def logit(g: Grammar) -> Case:
    """With a wide effect and few rows, most subjects give one answer throughout."""
    sd, steps = g.pick(((1, 6), (2, 4), (4, 3), (6, 2)))
    effect = g.effect(NORMAL(g.parameter(g.typical("real")), g.parameter(sd * g.rng.uniform(0.8, 1.1))))
    response = BERNOULLI(call("logistic", effect + g.parameter(g.typical("positive")) * regressor_of(g)))
    return exact_fit(g, g.input(response), response, steps=steps, subjects=300 // steps)


def frailty(g: Grammar) -> Case:
    shape = g.parameter(g.rng.uniform(2, 4))
    effect = g.effect(LAWS["gamma"](shape, shape) if g.chance(0.5) else LAWS["lognormal"](0, shape / 6))
    mean = g.parameter(g.typical("positive")) * effect
    if g.chance(0.5):
        mean *= call("exp", g.parameter(g.typical("spread")) * regressor_of(g))
    response = LAWS[g.pick(("poisson", "poisson", "exponential by mean"))](mean)
    return exact_fit(g, g.input(response), response, steps=4, subjects=50)


def mixed_regression(g: Grammar) -> Case:
    """The intercept or the slope is random."""
    law = LAWS[g.pick(("normal", "normal", "gumbel"))]
    effect = g.effect(law(g.parameter(g.typical("real")), g.parameter(g.typical("spread"))))
    fixed, regressor = g.parameter(g.typical("real")), regressor_of(g)
    mean = g.pick((effect + fixed * regressor, fixed + effect * regressor))
    return exact_fit(g, *regression(g, mean), steps=4, subjects=50)


KINDS = {paths: 3, logit: 3, frailty: 2, mixed_regression: 2}
