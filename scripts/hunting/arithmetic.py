"""Arithmetic on whole numbers and decimals, whose last digit decides a comparison, a `floor` or a position.

The right value is that of Python's floats, in the order written. `round` takes a half upwards.
"""

from dataclasses import replace

import numpy as np

from hunting.case import Case
from hunting.fits import BERNOULLI, exact_fit, regression
from hunting.grammar import Grammar, Unsuitable, require
from hunting.laws import CONTINUOUS, LAWS
from hunting.model import State
from hunting.questions import sensitivity
from hunting.tree import COMPARISONS, Tree, call, number

DIVISORS = (3, 5, 6, 7, 10, 10, 12, 24, 49, 100)
DECIMALS = (0.1, 0.1, 0.2, 0.3, 0.7, 0.05, 0.01, 1.1, 0.15, 2.5)
ATTEMPTS = 60


def _constant(g: Grammar, value: float) -> Tree:
    """A parameter is a number only at run time, and so takes another way through glrsim."""
    return g.setting(value) if g.chance(0.15) else number(value)


def _worked(g: Grammar, k: Tree) -> Tree:
    """Of a whole number that is not negative."""

    def whole() -> Tree:
        return _constant(g, g.pick(DIVISORS))

    def decimal() -> Tree:
        return _constant(g, g.pick(DECIMALS))

    def shifted() -> Tree:
        return call(g.pick("++-"), k, g.pick((1, 1, 2, 3, 20, 45, 95)))

    forms = {
        lambda: k / whole(): 3,
        lambda: shifted() / whole(): 3,
        lambda: k * decimal(): 2,
        lambda: shifted() * decimal(): 1,
        lambda: k / decimal(): 1,
        lambda: shifted() % whole(): 3,
        lambda: (k * whole()) % whole(): 1,
        lambda: (k * decimal()) % g.pick((1, 0.5)): 1,
        lambda: k / (n := whole()) * n: 1,
        lambda: call(g.pick("+-"), k / whole(), decimal()): 1,
        lambda: decimal() * k + decimal() * k: 1,
        lambda: number(100) * k / whole(): 1,
        lambda: whole() / (k + 1): 1,
        lambda: k / (k + whole()): 1,
        lambda: call("log10", (k + g.pick((1, 5))) * g.pick((1, 100, 200, 1e5))): 1.5,
        lambda: call("log2", (k + 1) * g.pick((1, 2, 2**26))): 0.5,
    }
    return g.weighted(forms)()


def _whole_part(g: Grammar, k: Tree) -> Tree:
    return call(g.pick(("floor", "floor", "ceil", "round")), _worked(g, k))


def _is_fragile(g: Grammar, tree: Tree) -> bool:
    """Whether exact arithmetic, or a reciprocal in place of a division, would give another value."""

    def exact(node: Tree) -> Tree:
        return call("round", node * 1e9) / 1e9 if node.parts else node

    def reciprocal(node: Tree) -> Tree:
        return node.parts[0] * (number(1) / node.parts[1]) if node.head == "/" else node

    return any((g.usual(tree.rebuilt(each)) != g.usual(tree)).mean() > 0.02 for each in (exact, reciprocal))


def tie(g: Grammar, k: Tree) -> Tree:
    """A comparison whose sides are equal, but for rounding, at a likely value of k."""
    is_plain = g.chance(0.5)
    for _ in range(ATTEMPTS):
        left = _whole_part(g, k) if g.chance(0.25) else _worked(g, k)
        value = float(g.pick(g.usual(left)))
        tree = call(g.pick(list(COMPARISONS)), left, _constant(g, round(value, 3) + 0.0))
        is_tie = abs(value - round(value, 3)) < 1e-9 and 0.08 < g.usual(tree).mean() < 0.92
        if is_tie and (is_plain or _is_fragile(g, tree)):
            return tree
    raise Unsuitable


def position(g: Grammar, k: Tree, size: int) -> Tree:
    tree = g.pick((k, k + 1, _whole_part(g, k), _whole_part(g, k))) % size + 1
    require(len(np.unique(g.usual(tree))) == size)
    return tree


def _stepped(g: Grammar, k: Tree) -> Tree:
    size = g.pick((2, 3, 4, 7))
    forms = {
        lambda: tie(g, k): 3,
        lambda: _whole_part(g, k): 1,
        lambda: call("at", call("vector", *(g.constant() for _ in range(size))), position(g, k, size)): 1,
    }
    tree = g.weighted(forms)()
    require(np.ptp(g.usual(tree)) > 0)
    return tree


def _paid(g: Grammar, step: Tree) -> Tree:
    def x() -> Tree:
        return g.input(g.draw(g.pick(CONTINUOUS), free=0.3))

    return g.pick((lambda: g.coefficient() * step, lambda: step * x(), lambda: call(">", step + x(), 1)))()


def of_a_count(g: Grammar) -> Case:
    p = g.parameter(g.typical("probability"))
    draws = (
        LAWS["binomial"](g.pick((10, 10, 20, 50, 100)), p),
        LAWS["poisson"](p * g.pick((10, 20, 100))),
        LAWS["geometric"](p / 2),
    )
    step = _stepped(g, g.input(g.pick(draws)))
    return sensitivity(g, g.model(_paid(g, step) if g.chance(0.5) else step))


def of_a_share(g: Grammar) -> Case:
    size = g.pick((3, 5, 5, 10, 10))
    votes = g.input(replace(BERNOULLI(g.parameter(g.typical("probability"))), copies=size))
    share = call(g.pick(list(COMPARISONS)), call("mean", votes), int(g.rng.integers(1, size)) / size)
    return sensitivity(g, g.model(share if size > 3 and g.chance(0.6) else _stepped(g, call("sum", votes))))


def of_time(g: Grammar) -> Case:
    steps = g.pick((8, 15, 30))
    case = sensitivity(g, g.model(_stepped(g, g.clock(steps)) * g.input(g.draw(g.pick(CONTINUOUS)))), steps)
    require(len(case.wrt) == 1)  # a long path is costly
    return replace(case, aggregate=g.pick(("mean", "total")))


def of_a_state(g: Grammar) -> Case:
    steps, p = g.pick((4, 6, 10)), g.parameter(g.typical("probability"))
    total = g.register("s", LAWS["binomial"](steps, p))
    state = State(number(0), total + g.input(BERNOULLI(p)))
    return sensitivity(g, g.model(_stepped(g, total), states={"s": state}), steps)


def in_a_fit(g: Grammar) -> Case:
    steps = g.pick((1, 60, 200))
    k = g.clock(steps) if steps > 1 else g.covariate("day", LAWS["binomial"](g.pick((10, 20, 100)), 0.5))
    levels = g.rng.uniform(0.5, 1, 3) * (1, 3, 5)
    if g.chance(0.6):
        mean = call("if", tie(g, k), *map(g.parameter, levels[:2]))
    else:
        mean = call("at", g.vector(levels), position(g, k, 3))
    return exact_fit(g, *regression(g, mean, counts=0.5), steps=steps, subjects=max(200 // steps, 1))


KINDS = {of_a_count: 3, of_a_share: 1, of_time: 1, of_a_state: 1, in_a_fit: 2}
