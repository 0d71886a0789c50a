"""What every way of fitting a chain starts from, and the search that two of them share."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.errors import InputError
from glrsim.fitting.ascent import Climb, climb
from glrsim.fitting.starts import promising_starts
from glrsim.likelihood.base import Objective, RowEstimates
from glrsim.likelihood.chain.transitions import Transitions
from glrsim.model.chain.space import Space
from glrsim.model.chain.tables import Symbols, edge_weights
from glrsim.streams import Stream

_SCALES = (1.0, 0.1, 10.0, 0.01, 0.001)  # the data's unit of time may be far from that of the start
_FURTHER_STARTS = 2


@dataclass(frozen=True)
class Problem:
    space: Space  # whose varied parameters are those of the box
    data: Transitions
    box: Box

    @property
    def wrt(self) -> Symbols:
        return self.space.varied

    def values(self, theta: Floats) -> Floats:
        return self.space.chain.values_with(dict(zip(self.box.names, theta, strict=True)))

    def is_valid(self, theta: Floats) -> bool:
        try:
            edge_weights(self.space, self.values(theta))
        except InputError:
            return False
        return True

    def with_natural_bounds(self) -> "Problem":
        """A parameter that is plainly a rate or a probability gets the bound 0 or 1 that it lacks."""
        box = self.box
        low, high = box.low.copy(), box.high.copy()
        for index, start in enumerate(box.start):
            for bounds, edge, way in ((low, 0.0, -1), (high, 1.0, 1)):
                on, past = (
                    np.where(np.arange(len(low)) == index, x, box.start) for x in (edge, edge + way * 1e-9)
                )
                is_open = way * start < way * edge < way * bounds[index]
                if is_open and self.is_valid(on) and not self.is_valid(past):
                    bounds[index] = edge
        return replace(self, box=replace(box, low=low, high=high))

    def surface(self, rows: Callable[[Floats, Symbols], tuple[Floats, Floats]]) -> Objective:
        """From a function that gives the rows' terms and scores. Where the model is invalid they are NaN."""

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            wrt = self.wrt if gradient else ()
            try:
                with np.errstate(all="ignore"):
                    return RowEstimates.exact(*rows(self.values(theta), wrt))
            except InputError:
                undefined = np.full((len(self.data), 1 + len(wrt)), np.nan)
                return RowEstimates.exact(undefined[:, 0], undefined[:, 1:])

        return evaluate


def search(surface: Objective, box: Box, is_sound: Callable[[Climb], bool], stream: Stream) -> list[Climb]:
    """Climbs, the best first. Scattered starts are tried only if the first climb ends in doubt."""
    scaled = [box.project(box.start * scale) for scale in _SCALES]
    climbs = [climb(surface, box, max(scaled, key=lambda start: surface(start, False).loglik))]
    if not (climbs[0].settled and is_sound(climbs[0])):
        climbs += [
            climb(surface, box, start) for start in promising_starts(surface, box, _FURTHER_STARTS, stream)
        ]
    top = max(each.estimates.loglik for each in climbs)
    return sorted(climbs, key=lambda each: (each.estimates.loglik < top - 1e-6, not each.settled))
