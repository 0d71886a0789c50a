"""A part of some series, on which a pilot can try its starts cheaply, and copies of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glrsim.data.dataset import Dataset
from glrsim.inference.likelihood import THINNING, Likelihood
from glrsim.likelihood.series.known import KnownSeries

_FEWEST_SUBJECTS, _FEWEST_STEPS = 50, 20  # to show how subjects differ, and how a state moves


class SeriesLikelihood(Likelihood):
    series: KnownSeries
    on_part: Callable[[int], Likelihood | None] | None = None  # builds the likelihood of so many rows

    def thinned(self, rows: int) -> Likelihood | None:
        return self.on_part(rows) if self.on_part else None


def part_of(data: Dataset, rows: int, stretches: int, given: int) -> Dataset | None:
    """About so many rows, or None if the data are hardly more.

    They are whole subjects from all over the data, or stretches of one series, which each start anew. Of a
    few long series they are the beginnings. Each series has `given` rows that are not explained.
    """
    if len(data) < THINNING * rows:
        return None
    if len(runs := data.runs) > 1:
        count = min(len(runs), max(_FEWEST_SUBJECTS, len(runs) * rows // len(data)))
        kept = [runs[k] for k in np.linspace(0, len(runs) - 1, count).astype(int)]
        kept = [run[: given + max(_FEWEST_STEPS, 2 * rows // count)] for run in kept]
    else:
        length = given + rows // stretches
        firsts = np.linspace(0, len(data) - length, stretches).astype(int)
        kept = [runs[0][first : first + length] for first in firsts]
    part = replace(
        data.excerpt(np.concatenate(kept)), subjects=np.repeat(np.arange(len(kept)), list(map(len, kept)))
    )
    return part if given < max(map(len, kept)) and 2 * len(part) < len(data) else None


def repeated(data: Dataset, copies: int) -> Dataset:
    """One copy after another, each with subjects of its own and without weights."""
    runs = data.runs
    subjects = np.repeat(np.arange(copies * len(runs)), list(map(len, runs)) * copies)
    return replace(data.excerpt(np.tile(data.in_order(0), copies)), subjects=subjects, weights=None)
