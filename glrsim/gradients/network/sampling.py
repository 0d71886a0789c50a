"""Independent paths of a network at fixed values, with the score that goes with each value of a measure.

Up to a horizon that is the whole path's (Glynn 1990). In the long run it is a window's before the value.
"""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.errors import InputError, NotApplicableError
from glrsim.gradients.laws.tally import Outcomes
from glrsim.gradients.network.measures import Measure, Reader, Values, noting
from glrsim.gradients.network.memory import memory_of
from glrsim.models.network.definition import Network, moves_jump
from glrsim.models.network.simulation import Design, Paths, Simulator
from glrsim.models.network.supplies import why_no_score
from glrsim.models.network.traffic import Traffic
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbol, symbols_in

_WINDOWS = (24, 6)  # in a path after its warm-up; few for a search, which also tries slow networks
SEARCH_STEPS = 256  # events that one of a search's paths stands for, whatever the values
_BINS = 8  # in a window
_MOST_PATH_EVENTS = 10**9
CHUNK_EVENTS = 2**19


def why_not_scored(network: Network, measures: Sequence[Measure], name: str, values: Floats) -> str | None:
    """Raises NotApplicableError for a parameter that has no derivative at all."""
    if (parameter := symbol(name)) in symbols_in(*network.counts):
        raise NotApplicableError(
            f"'{name}' sets a whole number, and so has no derivative. Compare its values with 'sweep'."
        )
    if any(moves_jump(each.exprs, parameter) for each in measures):
        return "it moves a jump of the measure"
    return next(
        filter(None, (why_no_score(each, parameter, network, values) for each in network.sources)), None
    )


class Sampler:
    """Raises InputError and RunError."""

    def __init__(
        self,
        network: Network,
        measures: Sequence[Measure],
        horizon: float | None,
        values: Floats,
        is_search: bool = False,
    ) -> None:
        self.network, self.measures, self.horizon, self.simulator = (
            network,
            measures,
            horizon,
            Simulator(network, values, horizon),
        )
        self.traffic, self.first, self.windows, self.window = (
            Traffic(self.simulator, horizon),
            0,
            1,
            horizon or 0.0,
        )
        if horizon:
            design = Design(horizon, any(each.is_of_customers for each in measures))
            self.events = self.traffic.event_rate * horizon + len(self.simulator.shifts)
        else:
            memory, windows = memory_of(self.simulator, self.traffic, is_search), _WINDOWS[is_search]
            self.first, self.windows, self.window = (
                int(np.ceil(memory.warm_up / memory.window * _BINS)),
                windows,
                memory.window,
            )
            bins = self.first + windows * _BINS
            design = Design(bins * memory.window / _BINS, False, bins)
            self.events = memory.event_rate * design.end
        if self.events > _MOST_PATH_EVENTS:
            raise InputError(
                f"one path would have about {self.events:.0e} events, and may have {_MOST_PATH_EVENTS:.0e}. "
                "Shorten it.",
                ("horizon",),
            )
        self.design, self.chunk = noting(design, measures), max(int(CHUNK_EVENTS / self.events), 1)

    def paths_for(self, search_paths: int) -> int:
        return int(np.ceil(search_paths * SEARCH_STEPS / self.events))

    def beside(self, values: Floats) -> "Sampler":
        """With paths of the same length, on which the numbers stay in step."""
        other = copy(self)
        other.simulator = Simulator(self.network, values, self.horizon)
        return other

    def _values(
        self, paths: Paths, wrt: Sequence[sp.Symbol], count: int
    ) -> Iterator[tuple[int, list[int], Values]]:
        readers = [
            Reader(x, self.network, self.simulator.values, self.design, self.first, wrt, count)
            for x in self.measures
        ]
        for block in paths:
            yield from ((k, each.own, found) for k, each in enumerate(readers) if (found := each.read(block)))
        yield from ((k, each.own, found) for k, each in enumerate(readers) if (found := each.of_paths()))

    def _windowed(self, scores: Floats, count: int) -> Floats:
        sums = scores.reshape(len(scores), count, self.design.bins).cumsum(2)
        sums[..., _BINS + 1 :] -= sums[..., : -_BINS - 1].copy()
        return sums.reshape(scores.shape)

    def sums(self, count: int, names: Sequence[str], stream: Stream) -> Floats:
        """(paths, measures, 2, 1 + P): of the measure and of its weights, each with its derivatives."""
        wrt, size = list(map(symbol, names)), count * self.design.bins
        paths = Paths(self.simulator, self.design, count, stream, wrt, count * self.events)
        by_bin, direct = (
            np.zeros((len(self.measures), 2, size)),
            np.zeros((count, len(self.measures), len(wrt))),
        )
        for k, own, (bins, weights, levels, slopes) in self._values(paths, wrt, count):
            by_bin[k] += np.bincount(bins, weights * levels, size), np.bincount(bins, weights, size)
            for j, each in zip(own, slopes, strict=True):
                direct[:, k, j] += np.bincount(bins // self.design.bins, weights * each, count)
        factors = np.vstack([np.ones(size), self._windowed(paths.scores, count)]).reshape(
            1 + len(wrt), count, -1
        )
        found = by_bin.reshape(-1, count, self.design.bins).swapaxes(0, 1) @ factors.transpose(1, 2, 0)
        found = found.reshape(count, len(self.measures), 2, -1)
        found[:, :, 0, 1:] += direct
        return found

    def outcomes(self, count: int, names: Sequence[str], stream: Stream) -> Outcomes:
        """Of the first measure."""
        wrt = list(map(symbol, names))
        paths = Paths(self.simulator, self.design, count, stream, wrt, count * self.events)
        parts, is_steady = [], self.measures[0].kind == "steady"
        for _, own, (bins, weights, levels, slopes) in self._values(paths, wrt, count):
            flows = np.zeros((len(wrt), len(bins)))
            flows[own] = np.reshape(slopes, (len(own), len(bins)))
            parts.append((bins, levels, np.vstack([weights, weights * flows])))
        bins, levels, rows = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
        rows = np.vstack([rows[0], rows[0] * self._windowed(paths.scores, count)[:, bins], rows[1:]])
        if is_steady:
            levels, places = np.unique(levels, return_inverse=True)
            rows = np.array([np.bincount(places, each, len(levels)) for each in rows])
        return Outcomes(levels, rows)


@np.errstate(all="ignore")
def ratios(sums: Floats) -> Floats:
    """From `Sampler.sums`, added up in any way, to each mean and its derivatives."""
    totals, weights = sums[..., 0, :] / sums[..., 1, :1], sums[..., 1, :] / sums[..., 1, :1]
    totals[..., 1:] -= totals[..., :1] * weights[..., 1:]
    return totals
