"""Fits whose likelihood has several maxima, from starts that know nothing of the truth."""

from dataclasses import replace

from hunting.case import Case
from hunting.fits import BERNOULLI, NORMAL, exact_fit, regression
from hunting.grammar import Grammar
from hunting.laws import LAWS
from hunting.likelihoods import MovingAverage
from hunting.tree import Tree, call


def _scanned(g: Grammar, mean: Tree, scanned: Tree, span: tuple[float, float], **keys: object) -> Case:
    case = exact_fit(g, *regression(g, mean), scanned=scanned.value, **keys)
    starts = dict.fromkeys(case.wrt, 1.0) | {scanned.value: g.rng.uniform(*span)}
    return replace(case, starts=starts)


def _amplitude(g: Grammar) -> Tree:
    return g.parameter(g.pick((-1, 1)) * g.rng.uniform(1, 2))


def cycle(g: Grammar) -> Case:
    low, high = g.pick(((4.0, 30.0), (3.0, 15.0), (5.0, 60.0)))
    period = g.parameter(g.rng.uniform(1.1 * low, 0.9 * high))
    angle = call("pi") * 2 * g.clock(steps := g.pick((60, 120))) / period
    mean = _amplitude(g) * call("sin", angle)
    for term in (call("cos", angle), 1):
        if g.chance(0.6):
            mean += _amplitude(g) * term
    return _scanned(g, mean, period, (low, high), steps=steps, bounds={period.value: (low, high)})


def _at_a_knot(g: Grammar, is_jump: bool) -> Case:
    x, knot = g.covariate("dose", LAWS["uniform"](0, 10)), g.parameter(g.rng.uniform(2.5, 7.5))
    if is_jump:
        mean = _amplitude(g) * 2 * call(g.pick(("<", ">", ">=")), x, knot)
    else:
        mean = _amplitude(g) * g.pick((call("max", 0, x - knot), call("min", x, knot), call("abs", x - knot)))
    mean += g.parameter(g.typical("real"))
    if g.chance(0.5):
        mean += g.parameter(g.typical("spread")) * x
    bounds = {knot.value: (1.0, 9.0)} if g.chance(0.5) else {}
    return _scanned(
        g, mean, knot, (1.5, 8.5), subjects=g.pick((60, 150)), bounds=bounds, irregular=(knot.value,)
    )


def broken_stick(g: Grammar) -> Case:
    return _at_a_knot(g, is_jump=False)


def threshold(g: Grammar) -> Case:
    return _at_a_knot(g, is_jump=True)


def mixture(g: Grammar) -> Case:
    """The components share their sd, so the likelihood is bounded."""
    levels = [g.parameter(level * g.rng.uniform(0.9, 1.1)) for level in g.pick(((2, 9), (2, 9), (2, 9, 20)))]
    mean, coins = levels[0], []
    for level in levels[1:]:
        coins.append(g.input(BERNOULLI(g.parameter(g.rng.uniform(0.25, 0.6)))))
        mean = call("if", coins[-1], level, mean)
    mixing = tuple(coin.value for coin in coins)
    case = exact_fit(g, *regression(g, mean, counts=0.4), subjects=200, mixing=mixing, restarts=2)
    spacing = g.pick((0, 1, 1, 3))  # equal starts lie on a saddle
    starts = {level.value: 4.0 + spacing * index for index, level in enumerate(levels)}
    return replace(case, starts=case.starts | starts)


def moving_average(g: Grammar) -> Case:
    mean, sd = g.parameter(g.typical("real")), g.parameter(g.typical("positive") * g.pick((1, 3)))
    shock = g.input(NORMAL(0, sd))
    first, second = (g.pick((-1, 1)) * g.rng.uniform(0.4, 0.85) for _ in range(2))
    output = mean + shock
    for steps, value in enumerate([first] if g.chance(0.6) else [first + second / 2, first * second / 2], 1):
        output += g.parameter(value) * g.lag(shock, steps)
    starts = dict.fromkeys(g.parameters, g.pick((0.0, 0.1))) | {sd.value: 1.0}
    return MovingAverage("fit", g.model(output), tuple(starts), g.pick((80, 200)), starts=starts, restarts=2)


KINDS = {cycle: 1, broken_stick: 1, threshold: 1, mixture: 1, moving_average: 1}
