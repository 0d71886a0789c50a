"""The statistics that people write under a column: their names, and whether a number is one of them."""

import math
import re

import numpy as np

from glrsim.arrays import Floats

_RELATIVE = 1e-9  # what adding in another order can change
_ROUNDING_SDS = 4  # of the sum of the values' own rounding errors
# Words that hardly anything else is called, and then those that may be a patient, a state or a group.
_WORDS = {
    "standard error": (r"(std?|standard)[. _]*err(or)?", "sem?"),
    "standard deviation": (r"(std?|standard)[. _]*dev(iation)?", "sd|std"),
    "variance": ("variance", "var"),
    "sum": ("(grand |sub-?)?(totals?|totale|totaal|summe|somme|gesamt)|sum", "suma|all|overall"),
    "mean": ("mean|average|avg|mittelwert|moyenne", "all|overall"),
    "median": ("median", "med"),
    "least": ("minimum", "min"),
    "greatest": ("maximum", "max"),
    "count": ("number of observations", "count|^n$"),
}
_NAMING = {name: re.compile(rf"\b({'|'.join(words)})\b", re.I) for name, words in _WORDS.items()}
_UNMISTAKABLE = re.compile(rf"\b({'|'.join(words[0] for words in _WORDS.values())})\b", re.I)


def named_by(label: str) -> set[str]:
    return {name for name, pattern in _NAMING.items() if pattern.search(label)}


def is_unmistakable(label: str) -> bool:
    """True of "Total time", and false of "Max" and "SD"."""
    return bool(_UNMISTAKABLE.search(label))


@np.errstate(all="ignore")
def equal_statistics(
    value: float, digit: float, above: Floats, their_digit: float, of_order: bool
) -> list[str]:
    """The statistics of `above` that `value` equals to within rounding.

    `digit` and `their_digit` are the worth of the last digit to which it and they were written. Those
    `of_order`, such as the median, take most of the time, and ordinary values often equal them.
    """
    if (count := len(above := above[~np.isnan(above)])) < 2:
        return []
    spread = float(above.std(ddof=1))
    # A sheet may compute from more digits than it shows. Whole numbers show all of theirs.
    drift = _ROUNDING_SDS * their_digit / math.sqrt(12 * count) * bool((above % 1).any())
    exact = [
        ("sum", above.sum(), drift * count),
        ("mean", above.mean(), drift),
        ("standard deviation", spread, drift),
        ("standard deviation", spread * math.sqrt(1 - 1 / count), drift),
        ("variance", spread**2, 2 * spread * drift),
        ("variance", spread**2 * (1 - 1 / count), 2 * spread * drift),
        ("standard error", spread / math.sqrt(count), drift / math.sqrt(count)),
    ]
    if of_order:
        exact += [("least", above.min(), 0), ("greatest", above.max(), 0), ("count", count, 0)]
        exact.append(("median", np.median(above), drift))
    return [
        name
        for name, x, slack in exact
        if abs(value - x) <= digit / 2 + slack + _RELATIVE * abs(value) < np.inf
    ]
