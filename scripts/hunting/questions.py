"""Random sensitivities, distributions and simulations."""

from dataclasses import replace

import numpy as np

from hunting.case import Case
from hunting.grammar import TAIL_WIDENING, Grammar, require
from hunting.laws import CONTINUOUS, LAWS
from hunting.model import Model, Points, State
from hunting.tree import Tree, Values, call, number

VETTING_POINTS = 2048
LARGEST_KURTOSIS = 40  # beyond it a sample's variance is itself unreliable
REACH = 0.1  # the share by which a parameter must be free to move
LONGEST_HORIZON = 6


def _vetted(g: Grammar, case: Case) -> Values:
    """A sample of what is measured, which must be defined far out in the tails and have light ones."""
    tails = Points(g.rng, VETTING_POINTS // 4, TAIL_WIDENING, sobol=False)
    for key, value in case.model.parameters.items():
        for factor in (1 - REACH, 1 + REACH):
            require(np.isfinite(case.measured(tails, **{key: value * factor})).all())
    sample = case.measured(Points(g.rng, VETTING_POINTS, sobol=False))
    require(np.shape(sample) == (VETTING_POINTS,))
    require(np.isfinite(sample).all() and sample.std() > 1e-3 * (1 + abs(sample.mean())))
    require(np.mean((sample - sample.mean()) ** 4) < LARGEST_KURTOSIS * sample.var() ** 2)
    return sample


def sensitivity(g: Grammar, model: Model, steps: int = 0) -> Case:
    require(model.parameters)
    case = Case("sensitivity", model, tuple(model.parameters))
    if model.is_recursive:
        steps = steps or int(g.rng.integers(2, LONGEST_HORIZON + 1))
        case = replace(case, steps=steps, aggregate=g.pick(("final", "mean", "total")))
    _vetted(g, case)
    return case


def _depth(g: Grammar) -> int:
    return g.weighted({1: 2, 2: 5, 3: 2})


def expression(g: Grammar) -> Case:
    g.add_inputs(g.pick((1, 2, 2, 3, 4)))
    return sensitivity(g, g.model(g.term(_depth(g))))


def probability(g: Grammar) -> Case:
    g.add_inputs(g.pick((1, 2, 2, 3)))
    return sensitivity(g, g.model(g.condition(g.pick((1, 1, 2)))))


def counts(g: Grammar) -> Case:
    g.add_inputs(g.pick((1, 2)), discrete=1)
    return sensitivity(g, g.model(g.term(g.pick((1, 2)))))


def carried(g: Grammar, key: str) -> Tree:
    """The pilot cannot know where a recursion goes, so it takes the value to be anywhere."""
    return g.register(key, LAWS["normal"](0.5, 1.5))


def move(g: Grammar, old: Tree) -> Tree:
    shock = g.term(g.pick((0, 0, 1)))
    moves = (
        lambda: g.coefficient("probability") * old + shock,
        lambda: call("max", 0, old + shock - g.scalar(g.level(shock))),
        lambda: call("if", call("<", old - shock, g.coefficient("real")), g.coefficient(), old - shock),
        lambda: call(g.pick(("min", "max")), old, shock),
        lambda: g.applied(g.pick(("tanh", "sin", "abs", "sqrt", "atan")), old) + shock,
        lambda: g.offer(old) and g.term(2),
    )
    return g.pick(moves)()


def previous(g: Grammar) -> Case:
    old = carried(g, "previous")
    if g.chance(0.3):
        g.offer(old)  # so that the inputs' laws may use it
    g.add_inputs(g.pick((1, 2)))
    model = g.model(move(g, old), initial=g.coefficient("real") if g.chance(0.5) else number(0))
    require(model.is_recursive)
    return sensitivity(g, model)


def states(g: Grammar) -> Case:
    g.add_inputs(g.pick((1, 2)))
    level = carried(g, "s")
    start = g.draw(g.pick(CONTINUOUS)) if g.chance(0.3) else g.coefficient("real")
    parts = {"s": State(start, move(g, level))}
    g.unused.clear()
    g.offer(level)
    if g.chance(0.3):
        hit = g.offer(g.register("hit", LAWS["bernoulli"](0.5)))
        parts["hit"] = State(number(0), call("or", hit, call(">", parts["s"].next, g.coefficient())))
    if g.chance(0.4):
        g.offer(g.input(g.draw(g.pick(CONTINUOUS), dependent=0.5)))
    model = g.model(g.term(g.pick((0, 1, 1, 2))), states=parts)
    require(model.is_recursive)
    return sensitivity(g, model)


def distribution(g: Grammar) -> Case:
    """Points and levels lie where the output has a density: not on an atom, nor in a gap."""
    g.add_inputs(g.pick((1, 2, 2, 3)))
    model = g.model(g.term(g.pick((1, 2, 2))))
    case = Case("distribution", model, tuple(model.parameters)[:2])
    sample = np.sort(_vetted(g, case))
    near = VETTING_POINTS // 25
    levels = []
    for level in g.rng.uniform(0.08, 0.92, 8).round(2).tolist():
        middle = int(level * VETTING_POINTS)
        gaps = np.diff(sample[middle - near : middle + near])
        if gaps.min() > 0 and gaps.max() < gaps.sum() / 8 and gaps.sum() > sample.std() / 50:
            levels.append(level)
    require(len(levels) >= 3)
    points = {float(f"{np.quantile(sample, level):.6g}") for level in levels[:2]}
    return replace(case, points=tuple(sorted(points)), levels=(levels[2],) if g.chance(0.6) else ())


def simulation(g: Grammar) -> Case:
    g.add_inputs(g.pick((2, 3, 4)), discrete=0.5)
    case = Case("simulate", g.model(g.term(3)))
    _vetted(g, case)
    return case


KINDS = {expression: 21, probability: 8, counts: 4, previous: 7, states: 7, distribution: 17, simulation: 4}
