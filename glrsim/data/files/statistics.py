"""Whether a number is a statistic of those above it, and how easily that could be chance."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from glrsim.arrays import Floats

_RELATIVE = 1e-9  # what adding in another order can change
_ROUNDING_SDS = 4  # of the sum of the values' own rounding errors
_RIVALS = 4  # statistics that a value could about as well have met
_ALMOST_SURE = 0.9  # as a match still says more than none
_TELLING = 0.05


class Coincidence(NamedTuple):
    statistic: str
    chance: float  # that one more value like the others would come as close to any


@np.errstate(all="ignore")
def coincidences(
    value: float, digit: float, above: Floats, their_digit: float, of_order: bool = True
) -> list[Coincidence]:
    """The statistics of `above` that `value` equals to within rounding, the most telling first.

    `digit` and `their_digit` are the worth of the last digit to which it and they were written. Those
    `of_order`, such as the median, take most of the time, and ordinary values often equal them.
    """
    if len(above := above[~np.isnan(above)]) < 2 or math.isnan(value):
        return []
    count, spread, median = len(above), float(above.std(ddof=1)), cache(lambda: float(np.median(above)))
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
        exact += [
            ("least", above.min(), 0),
            ("greatest", above.max(), 0),
            ("median", median(), 0),
            *(("quartile", each, 0) for each in np.percentile(above, [25, 75])),
            ("range", np.ptp(above), 0),
            ("count", count, 0),
        ]
    found = []
    for name, statistic, slack in exact:
        reach = digit / 2 + _RELATIVE * abs(statistic)
        reach += slack * (abs(value - statistic) > reach)
        if abs(value - statistic) <= reach:
            centre = median()
            scale = max(spread, their_digit, _RELATIVE * abs(centre)) or 1.0
            # Under a Cauchy law, so that a long tail alone never looks like a total.
            density = 1 / (math.pi * scale * (1 + np.square((statistic - centre) / scale)))
            ties = float(np.mean(np.abs(above - statistic) <= reach))
            found.append(Coincidence(name, min(_RIVALS * max(2 * reach * density, ties), _ALMOST_SURE)))
    return sorted(found, key=lambda each: each.chance)


def joint_chance(chances: Sequence[float]) -> float:
    """Of several coincidences. Likely ones add nothing: among small counts, every row has one."""
    return min([math.prod(each for each in chances if each < _TELLING), *chances])
