"""Random models with vectors of parameters, inputs and states."""

from dataclasses import replace

from hunting.case import Case
from hunting.fits import NORMAL, exact_fit, regression
from hunting.grammar import FIXED_KINDS, Grammar, require
from hunting.laws import CONTINUOUS, COUNTS, LAWS
from hunting.model import State
from hunting.questions import sensitivity
from hunting.tree import REDUCTIONS, Tree, call, number

LONG = 16  # from here on, glrsim differentiates a vector's elements together


def _inputs(g: Grammar, size: int) -> Tree:
    """Either their law has the vector parameter, or it multiplies them."""
    law = g.pick([law for law in (COUNTS if g.chance(0.2) else CONTINUOUS) if not law.template])
    draw, kinds = g.draw(law, free=0.2), list(law.arguments.values())
    places = [index for index, kind in enumerate(kinds) if kind not in FIXED_KINDS]
    if places and g.chance(0.6):
        index, arguments = g.pick(places), list(draw.arguments)
        arguments[index] = g.vector([g.typical(kinds[index]) for _ in range(size)])
        return g.input(law(*arguments))
    return g.vector([g.typical("positive") for _ in range(size)]) * g.input(replace(draw, copies=size))


def _reduced(g: Grammar, vector: Tree, size: int) -> Tree:
    require(g.values(vector).ndim == 2)
    forms = {
        lambda: call(g.pick(list(REDUCTIONS)), vector): 6,
        lambda: call("at", vector, 1) - call("at", vector, size): 1,
        lambda: call(
            "at", vector, g.input(LAWS["binomial"](size - 1, g.coefficient("probability"))) + 1
        ): 1.5,
        lambda: call("sum", vector * call("at", vector, call("vector", *range(2, size + 1), 1))): 1,
    }
    return g.weighted(forms)()


def elementwise(g: Grammar) -> Case:
    size = g.weighted({2: 6, 3: 8, 4: 4, LONG: 1})
    g.offer(_inputs(g, size))
    if size < LONG and g.chance(0.3):
        g.offer(g.input(g.draw(g.pick(CONTINUOUS))))
    output = _reduced(g, g.term(g.pick((0, 1, 1)) if size < LONG else 0), size)
    if g.chance(0.3):
        output = call(g.pick((">", "max")), output, g.scalar(g.level(output)))
    return sensitivity(g, g.model(output))


def vector_state(g: Grammar) -> Case:
    size = g.pick((2, 3))
    shock, old = _inputs(g, size), g.register("s", replace(NORMAL(0.5, 1.5), copies=size))
    shifted = call("at", old, call("vector", *range(2, size + 1), 1))
    moves = (
        g.constant("probability") * g.pick((old, shifted, call("mean", old))) + shock,
        call("max", 0, g.pick((old, shifted)) + shock - round(g.level(shock), 2)),
    )
    state = State(call("vector", *(g.constant() for _ in range(size))), g.pick(moves))
    return sensitivity(g, g.model(_reduced(g, old, size), states={"s": state}), steps=g.pick((2, 3)))


def by_group(g: Grammar) -> Case:
    size = g.pick((2, 3, 4))
    m = g.vector([g.typical("count") for _ in range(size)])
    if g.chance(0.6):
        mean = call("at", m, g.covariate("group", LAWS["binomial"](size - 1, 0.5)) + 1)
    else:
        doses = [g.covariate(f"dose{index}", LAWS["exponential"](1)) for index in range(1, size)]
        mean = call("sum", m * call("vector", number(1), *doses))
    return exact_fit(g, *regression(g, mean, counts=0.4), subjects=240)


KINDS = {elementwise: 6, vector_state: 2, by_group: 2}
