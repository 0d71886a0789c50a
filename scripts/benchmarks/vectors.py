"""Deriving a long vector's derivatives together, against one element at a time."""

from collections.abc import Iterator

import glrsim
from benchmarks.harness import Ratio, best_time
from glrsim.gradients.paths.long_vectors import FEWEST_TOGETHER

GROUP = FEWEST_TOGETHER - 1  # the most elements that are still derived one by one
LENGTH = 4 * GROUP


def explain(length: int, wrt: list[str]) -> None:
    inputs = {"a": "exponential(mean=m)"}
    model = {"parameters": {"m": [1] * length}, "inputs": inputs, "output": "max(a)"}
    glrsim.explain({"task": "sensitivity", "model": model, "wrt": wrt})


def measure() -> Iterator[Ratio]:
    def in_groups() -> None:
        for first in range(1, LENGTH, GROUP):
            explain(LENGTH, [f"m[{k}]" for k in range(first, first + GROUP)])

    explain(2, ["m"])  # loads the libraries
    # Once each, as a second derivation comes from a cache.
    together = best_time(lambda: explain(LENGTH, ["m"]), repeats=1, warm_up=False)
    apart = best_time(in_groups, repeats=1, warm_up=False)
    yield Ratio(f"deriving the maximum of {LENGTH} inputs", "one element at a time", together, apart)
