"""Model number k of a seed."""

from dataclasses import replace

import numpy as np

from hunting import fits, nasty, questions
from hunting.case import Case, Form
from hunting.disguises import in_other_units, rewritten
from hunting.grammar import Grammar, Unsuitable

KINDS = questions.KINDS | fits.KINDS | nasty.KINDS
NASTY_PERCENT = sum(nasty.KINDS.values())


def _plain(_: Grammar, case: Case) -> Form:
    return Form(case.model)


# How a model is put to glrsim, in percent. Two forms are also compared with each other.
WRITINGS = {(_plain,): 70, (in_other_units,): 13, (_plain, rewritten): 12, (_plain, in_other_units): 5}


def generate(seed: int, index: int) -> Case:
    rng = np.random.default_rng([seed, index])
    kind = Grammar(rng).weighted(KINDS)  # before any rejection, so that the shares hold
    while True:
        g = Grammar(rng)
        try:
            case = kind(g)
        except Unsuitable:
            continue
        return replace(
            case,
            kind="nasty: " * (kind in nasty.KINDS) + kind.__name__.replace("_", " "),
            forms=tuple(write(g, case) for write in g.weighted(WRITINGS)),
            seed=int(rng.integers(2**31)),
        )
