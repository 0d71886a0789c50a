"""Random chains: births and deaths, which join all the states, with jumps and a second variable."""

from dataclasses import replace

import numpy as np

from hunting.arithmetic import position, tie
from hunting.case import Case
from hunting.chain import Chain, ChainFit, ChainMean, Move
from hunting.grammar import PILOT, Grammar, require
from hunting.tree import Tree, call, name, number

WEIGHTS = {"ctmc": (0.4, 1.5), "dtmc": (0.1, 0.22)}  # four probabilities leave room to stay
LONGEST_PASSAGE = 60


def _chain(g: Grammar, kind: str, timed: bool = False) -> Chain:
    top = g.pick((2, 3, 4, 6, 10))
    sizes = {"state": top + 1} if g.chance(0.7) else {"queue": top + 1, "mode": 2}
    g.pilot |= {
        key: g.rng.integers(size, size=2 * PILOT) * 1.0 for key, size in {**sizes, "time": 12}.items()
    }
    k, *modes = map(name, sizes)

    def weight() -> Tree:
        """At most its parameter."""
        value = g.rng.uniform(*WEIGHTS[kind])
        if "m" not in g.pilot and g.chance(0.15):
            return call("at", g.vector(g.rng.uniform(*WEIGHTS[kind], 2)), position(g, k, 2))
        base = g.parameter(value)
        factors = {
            lambda: base: 3,
            lambda: base * call("min", k + 1, 3) / 3: 1,
            lambda: base * call("exp", -k / top): 1,
            lambda: call("if", tie(g, k), base, base / 3): 2,
            lambda: call("if", g.pick(modes), base, base / 2): 3 * len(modes),
            lambda: call("if", tie(g, name("time")), base, base / 4): 6 * timed,
        }
        return g.weighted(factors)()

    moves = [
        Move(k.value, k + 1, weight(), call("<", k, top)),
        Move(k.value, k - 1, weight(), call(">", k, 0)),
    ]
    if g.chance(0.5):
        to = g.pick((number(0), call("floor", k / 3), (k + 2) % (top + 1)))
        moves.append(Move(k.value, to, weight(), call("and", call("!=", to, k), tie(g, k))))
        require(g.values(moves[-1].when).any())
    moves += [Move("mode", number(1) - mode, weight()) for mode in modes]
    if kind == "dtmc":
        stay = number(1)
        for move in moves:
            stay -= move.weight * move.when if move.when else move.weight
        moves.append(Move(k.value, k, stay))
    return Chain(kind, g.parameters, g.settings, sizes, tuple(moves))


def _pruned(chain: Chain, *formulas: Tree) -> Chain:
    """Without the settings of the comparisons that were rejected."""
    trees = [*formulas, *(tree for move in chain.moves for tree in move[1:] if tree)]
    used = set().union(*(tree.names() for tree in trees))
    return replace(chain, settings={key: value for key, value in chain.settings.items() if key in used})


def _mean(g: Grammar, kind: str) -> Case:
    aggregate = g.pick(("final", "integral", "first_passage", "steady"))
    is_endless = aggregate == "steady" or (aggregate == "first_passage" and g.chance(0.5))
    chain = _chain(g, kind, timed=kind == "dtmc" and not is_endless and g.chance(0.4))
    k = name(next(iter(chain.sizes)))
    if aggregate == "first_passage":
        formula = g.pick((tie(g, k), call(">=", k, 2)))
        require(not chain.by_state(formula, {})[0])
    else:
        formula = g.pick((lambda: k, lambda: tie(g, k), lambda: g.coefficient() * k * k + tie(g, k)))()
    chain = _pruned(chain, formula)
    steps = 0 if is_endless else int(g.rng.integers(3, 13))
    case = ChainMean("sensitivity", chain, tuple(chain.parameters), steps, aggregate, formula=formula)
    # A sample must see what the parameters change.
    mean = case.mean()
    require(aggregate != "first_passage" or mean < LONGEST_PASSAGE)
    key = case.wrt[0]
    require(abs(case.mean(**{key: chain.parameters[key] * 0.9}) - mean) > 0.003)
    return replace(case, is_sampled=aggregate != "steady" and g.chance(0.4))


def _fit(g: Grammar, kind: str) -> Case:
    chain, steps = _pruned(_chain(g, kind)), g.pick((6, 20))
    starts = {key: value * g.rng.uniform(0.4, 1.1) for key, value in chain.parameters.items()}
    gaps = g.pick(((1,), (1, 2)) if kind == "dtmc" else ((0.5,), (0.25, 1, 0.5)))
    case = ChainFit("fit", chain, tuple(starts), steps, subjects=600 // steps, starts=starts, gaps=gaps)
    generator = chain.generator({})
    require(not any(np.array_equal(chain.generator({key: starts[key] / 2}), generator) for key in starts))
    return case


def dtmc_mean(g: Grammar) -> Case:
    return _mean(g, "dtmc")


def ctmc_mean(g: Grammar) -> Case:
    return _mean(g, "ctmc")


def dtmc_fit(g: Grammar) -> Case:
    return _fit(g, "dtmc")


def ctmc_fit(g: Grammar) -> Case:
    return _fit(g, "ctmc")


KINDS = {dtmc_mean: 2, ctmc_mean: 2, dtmc_fit: 1, ctmc_fit: 1}
