"""Paths of a chain whose covariates change at given times."""

import math
from typing import NamedTuple

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.compile.kernels import kernel
from glrsim.distributions.kernel_draws import uniform
from glrsim.errors import RunError
from glrsim.models.chain.kernels import DONE, ENDLESS, TOO_DEEP
from glrsim.models.chain.space import Space
from glrsim.models.chain.tables import edge_weights


class VisitSchedule(NamedTuple):
    """One subject after another, the times from 0 at which a setting of the covariates begins."""

    subject: Ints
    times: Floats
    setting: Ints


def scheduled_paths(
    space: Space, values: Floats, schedule: VisitSchedule, firsts: Floats, keys: np.ndarray, max_events: int
) -> tuple[Space, Floats]:
    """The space, grown to hold the paths, and a row (subject, time, state) for each of their events.

    Each path starts in its column of `firsts`, and ends at its subject's last time.
    """
    bounds = np.searchsorted(schedule.subject, np.arange(len(keys) + 1))
    while True:
        batches = space.batches(len(space.source))
        weights = np.array(
            np.hstack([edge_weights(space, values, settings=each)[0] for each in batches]).T, order="C"
        )
        tables = (bounds, schedule.times, schedule.setting, weights, space.first, space.target)
        arguments = (keys, space.locate(firsts), *tables, max_events, space.chain.is_discrete)
        status, count = _walk(*arguments, np.empty((0, 3)))
        if status == DONE:
            _walk(*arguments, trace := np.empty((count, 3)))
            return space, trace
        if status == ENDLESS:
            raise RunError(f"a path had not ended within {max_events:,} events. Check the rates.", ("model",))
        space = space.deeper()


@kernel
def _walk(
    keys: np.ndarray,
    states: Ints,
    bounds: Ints,
    times: Floats,
    setting: Ints,
    weights: Floats,
    first: Ints,
    target: Ints,
    most: int,
    discrete: bool,
    trace: Floats,
) -> tuple[int, int]:
    """A stay has no memory, so it is drawn afresh whenever the setting may change."""
    events = 0
    for path in range(len(keys)):
        key, state, draws, before = keys[path], states[path], 0, events
        for row in range(bounds[path], bounds[path + 1] - 1):
            time, rates = times[row], weights[setting[row]]
            while True:
                leaving, draws = 0.0, draws + 2
                for edge in range(first[state], first[state + 1]):
                    leaving += rates[edge]
                time += 1.0 if discrete else -math.log(uniform(key, draws)) / leaving
                if leaving == 0 or time > times[row + 1]:
                    break
                edge, left = first[state], leaving * uniform(key, draws + 1)
                while edge < first[state + 1] - 1 and left > rates[edge]:
                    left, edge = left - rates[edge], edge + 1
                state = target[edge]
                if state < 0 or events - before >= most:
                    return TOO_DEEP if state < 0 else ENDLESS, events
                if events < len(trace):
                    trace[events, 0], trace[events, 1], trace[events, 2] = path, time, state
                events += 1
    return DONE, events
