"""Reads what is measured on a chain's paths, and where they end."""

import math

import sympy as sp

from glrsim.config.chain_tasks import ChainMeasureSpec
from glrsim.errors import InputError, at_key
from glrsim.model.chain.definition import TIME, Chain, ChainMeasure


def read_measure(
    chain: Chain, spec: ChainMeasureSpec | None, horizon: float | None, until: str | None
) -> ChainMeasure:
    """Without `spec`, only where paths end."""
    passage = spec and spec.first_passage
    if passage and until:
        raise InputError("'first_passage' is itself the stopping condition. Remove this.", ("until",))
    key, text = (("measure", "first_passage"), passage) if passage else (("until",), until)
    if text is None and horizon is None:
        raise InputError("say where paths end: add a 'horizon', an 'until' condition, or both.")
    if chain.is_discrete and horizon and horizon % 1:
        raise InputError("a dtmc takes a whole number of steps.", ("horizon",))
    with at_key(*key):
        condition = None if text is None else chain.names.condition(text)
        if condition is not None and condition.has(TIME):
            raise InputError("a stopping condition is about the state. Use 'horizon' to stop at a time.")
    parts = {"integral": sp.S.One if passage else sp.S.Zero}
    for name in ("final", "integral"):
        if formula := getattr(spec, name, None):
            with at_key("measure", name):
                parts[name] = chain.names.read(formula)
    return ChainMeasure(**parts, until=condition, horizon=horizon or math.inf, until_key=key)
